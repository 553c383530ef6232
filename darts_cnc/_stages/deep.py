"""What Darts' torch models need beyond the others. Nothing here imports torch unasked."""

import logging
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TypeAlias, TypedDict

from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._runtime.call import Options
from darts_cnc._runtime.threads import Shared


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
    given, stem = model.model_params, f"{model.model_name}_{suffix}"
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
    silenced = logging.root.manager.disable
    logging.disable(max(silenced, logging.WARNING))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning|torch")
            yield sys.modules["torch"].get_num_threads()
    finally:
        logging.disable(silenced)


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
    files name it: see ``_saving/moved.py`` before moving it.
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
