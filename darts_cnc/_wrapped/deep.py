"""Copies of a model that the user has passed, and what torch models need beyond the others."""

import copy
import inspect
import logging
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, TypeAlias, TypedDict
from weakref import WeakKeyDictionary

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel
from sklearn.base import BaseEstimator, clone

from darts_cnc import _darts
from darts_cnc._runtime.call import Options, first_few
from darts_cnc._runtime.memory import check_room
from darts_cnc._runtime.threads import Shared

# These would repeat the same lines for each cluster.
_LOGGERS = "darts", "lightning_fabric", "pytorch_lightning"


def is_torch(model: ForecastingModel) -> bool:
    module = sys.modules.get("darts.models.forecasting.torch_forecasting_model")
    return module is not None and isinstance(model, module.TorchForecastingModel)


def input_dtype(model: ForecastingModel) -> str:
    """Return the type of a model's input.

    A torch model computes in the precision of its input: single, unless it asks for double.
    """
    if is_torch(model) and "64" not in str(model.trainer_params.get("precision")):
        return "float32"
    return "float64"


def copy_parameters(model: ForecastingModel, suffix: str) -> Options:
    """Return the arguments of one copy, with its own folder and no console output."""
    given = model.model_params
    stem = f"{model.model_name}_{suffix}"
    names = (stem if attempt == 1 else f"{stem}_fit_{attempt}" for attempt in count(1))
    # An earlier fit's checkpoints are overwritten only where the user asked for that.
    name = next(
        n for n in names if given.get("force_reset") or not Path(model.work_dir, n).exists()
    )
    trainer = {"enable_progress_bar": False, "enable_model_summary": False}
    return {
        "model_name": name,
        "pl_trainer_kwargs": trainer | (given.get("pl_trainer_kwargs") or {}),
    }


@contextmanager
def _silence() -> Iterator[int]:
    """Silence training, and yield torch's number of threads, as the user left it."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    for logger, level in levels.items():
        logger.setLevel(max(level, logging.ERROR))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning|torch")
            yield sys.modules["torch"].get_num_threads()
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


_SILENCE = Shared(_silence)
# Torch has one random generator, so whatever draws from it takes turns.
DRAWING = threading.RLock()


@contextmanager
def quietly(model: ForecastingModel) -> Iterator[None]:
    """Hold back the logs that each fit and forecast would repeat, and use one thread."""
    if not is_torch(model):
        yield
        return
    with _SILENCE as threads:
        sys.modules["torch"].set_num_threads(1)
        try:
            yield
        finally:
            sys.modules["torch"].set_num_threads(threads)


def with_trainer(model: ForecastingModel) -> ForecastingModel:
    """Give a loaded or copied model the trainer without which Darts saves no weights."""
    if model.trainer is None:
        with quietly(model):
            trainer = sys.modules["pytorch_lightning"].Trainer
            model.trainer = trainer(accelerator="cpu", logger=False, enable_checkpointing=False)
        model.trainer.strategy.connect(model.model)
    return model


_Files = TypedDict("_Files", {"class": type[ForecastingModel], "files": dict[str, bytes]})


class Weights:
    """Carries a fitted torch model through pickle, which would drop its weights.

    Darts' restricted unpickler refuses this class, on purpose: it opens a nested file. Saved
    files name it: see ``_saving/legacy/moved.py`` before moving it.
    """

    def __init__(self, model: ForecastingModel) -> None:
        self.model = model

    def __getstate__(self) -> _Files:
        with tempfile.TemporaryDirectory() as folder, quietly(self.model):
            with_trainer(self.model).save(str(Path(folder, "model")))
            files = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
        return {"class": type(self.model), "files": files}

    def __setstate__(self, state: _Files) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in state["files"].items():
                Path(folder, name).write_bytes(content)
            path = str(Path(folder, "model"))
            self.model = state["class"].load(path, trusted=True, map_location="cpu")


# A fitted model in a form that survives pickle.
Carried: TypeAlias = ForecastingModel | Weights


def carried(model: ForecastingModel) -> Carried:
    return Weights(model) if is_torch(model) else model


def unpacked(held: Carried) -> ForecastingModel:
    return held.model if isinstance(held, Weights) else held


def fresh(
    pattern: ForecastingModel, parameters: Options, seed: int, suffix: str
) -> ForecastingModel:
    """Build a quiet, seeded model of the pattern's class. Its checkpoints get the ``suffix``."""
    parameters = copy.deepcopy(dict(parameters))
    if is_torch(pattern):
        parameters |= copy_parameters(pattern, suffix)
    takes_seed = "random_state" in inspect.signature(type(pattern).__init__).parameters
    if (takes_seed or is_torch(pattern)) and parameters.get("random_state") is None:
        parameters["random_state"] = seed
    if hasattr(parameters.get("model"), "get_params"):
        parameters["model"] = _seeded(clone(parameters["model"]), seed)
    if type(pattern).__name__ == "LightGBMModel":
        parameters = {"verbose": -1, "n_jobs": 1} | parameters
    if "categorical_static_covariates" in parameters:  # It is given none.
        parameters["categorical_static_covariates"] = None
    return type(pattern)(**parameters)


@contextmanager
def blaming(what: str, names: list[str] | None = None) -> Iterator[None]:
    """Say where an error of the model inside arose. Darts' own type for bad input is kept."""
    try:
        yield
    except Exception as error:
        if names:
            what += f" (series {first_few(range(len(names)), lambda k: repr(str(names[k])))})"
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        raise kind(f"The model of {what} failed: {type(error).__name__}: {error}") from error


def _seeded(estimator: BaseEstimator, seed: int) -> BaseEstimator:
    unset = [
        k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None
    ]
    return estimator.set_params(**dict.fromkeys(unset, seed))


# A file and the network that is filled from it are both in memory for a moment.
_COPIES_TO_LOAD = 2
MOST_AT_ONCE = 32  # series in one task, which is a few seconds of work on a CPU
# These mask the padding before a short history. So they can skip it, by whole patches of this size.
_SKIPPING = ("Chronos2Model", "TimesFM2p5Model")
STRIDE = 32
_LOADED: WeakKeyDictionary[ForecastingModel, dict[bool, Weights]] = WeakKeyDictionary()


def is_pretrained(model: ForecastingModel) -> bool:
    module = sys.modules.get("darts.models.forecasting.foundation_model")
    return module is not None and isinstance(model, module.FoundationModel)


def is_frozen(model: ForecastingModel) -> bool:
    """Say whether a model is pretrained, and learns nothing more in ``fit``."""
    return is_pretrained(model) and model.enable_finetuning is False


def weight_bytes(model: ForecastingModel) -> int:
    """Return the size of a torch model's weights, or zero if that is not known yet."""
    if is_torch(model) and model.model is not None:
        return sum(one.nbytes for one in model.model.parameters())
    if is_pretrained(model):
        with suppress(Exception):  # Not all keep one file. The fit reports a failed download.
            return _darts.weights_file(model).stat().st_size
    return 0


def check_weights(model: ForecastingModel, copies: int, way_out: str) -> None:
    """Refuse so many more copies of a model's weights, if they cannot fit in memory."""
    what = f"The weights of {type(model).__name__}"
    check_room(copies * weight_bytes(model), what, way_out)


def loaded(pattern: ForecastingModel, with_quantiles: bool = False) -> Weights:
    """Load a frozen model, once for all fits of this pattern. It sees none of the user's data."""
    kept = _LOADED.setdefault(pattern, {})
    if with_quantiles not in kept:
        parameters = pattern.model_params | {"add_encoders": None}
        model = fresh(pattern, parameters, 0, "frozen")
        if with_quantiles and model.likelihood is None:
            from darts.utils.likelihood_models.torch import QuantileRegression

            deciles = {"likelihood": QuantileRegression([0.1, 0.5, 0.9])}
            with suppress(ValueError), quietly(model):
                model = fresh(pattern, parameters | deciles, 0, "frozen")
        check_weights(model, _COPIES_TO_LOAD, "Choose a smaller model.")
        with quietly(model):
            steps = np.zeros(model.min_train_series_length, input_dtype(model))
            model.fit(TimeSeries.from_values(steps))
        kept[with_quantiles] = Weights(model)
    return kept[with_quantiles]


def fitted_shell(weights: Weights, model: ForecastingModel, arguments: Options) -> ForecastingModel:
    """Fit a frozen model without loading it. Only `twin` gives it a network again."""
    _darts.fit_around(model, _network(weights.model), arguments)
    model.model = model.trainer = None
    return model


def twin(
    base: ForecastingModel,
    shell: ForecastingModel | None = None,
    width: int | None = None,
    steps: int | None = None,
) -> ForecastingModel:
    """Return a model that runs on the weights of ``base``, in any thread.

    It forecasts what the ``shell`` was fitted on, or else ``width`` series side by side. Darts ties
    a model to the width of its fit, though a pretrained network takes any. Histories of few
    ``steps`` take less time.
    """
    model = object.__new__(type(base))
    vars(model).update(vars(base if shell is None else shell))
    model.trainer = None
    model.trainer_params = base.trainer_params
    if width is not None:
        sample = model.train_sample
        model.output_dim = width
        targets = {"past_target": sample.past_target, "future_target": sample.future_target}
        wide = {name: one[:, :1].repeat(width, 1) for name, one in targets.items()}
        model.train_sample = replace(sample, **wide)
    network = model.model = _network(base)
    network.n_targets = model.output_dim
    shapes = model.train_sample.sample_shapes()
    network.train_sample_shape = network.hparams["train_sample_shape"] = shapes
    if steps is not None and type(base).__name__ in _SKIPPING:
        network.input_chunk_length -= (network.input_chunk_length - steps) // STRIDE * STRIDE
    return model


def _network(base: ForecastingModel) -> Any:
    """Copy all of a network but the storage of its parameters.

    A forecast moves a network to its device and its precision, and some layers keep state.
    """
    parameter = sys.modules["torch"].nn.Parameter
    shared = {id(one): parameter(one.data) for one in base.model.parameters()}
    return copy.deepcopy(base.model, shared)
