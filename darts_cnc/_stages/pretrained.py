"""Copies of a fitted torch model that share its weights, and what those weights take up."""

import copy
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.memory import check_room
from darts_cnc._stages import deep
from darts_cnc._stages.copies import fresh

# A file and the network that is filled from it are both in memory for a moment.
_COPIES_TO_LOAD = 2
MOST_AT_ONCE = 32  # series in one task, which is a few seconds of work on a CPU
# These mask the padding before a short history. So they can skip it, by whole patches of this size.
_SKIPPING, STRIDE = ("Chronos2Model", "TimesFM2p5Model"), 32
_LOADED: WeakKeyDictionary[ForecastingModel, dict[bool, deep.Weights]] = WeakKeyDictionary()


def is_pretrained(model: ForecastingModel) -> bool:
    module = sys.modules.get("darts.models.forecasting.foundation_model")
    return module is not None and isinstance(model, module.FoundationModel)


def is_frozen(model: ForecastingModel) -> bool:
    """Say whether a model is pretrained, and learns nothing more in ``fit``."""
    return is_pretrained(model) and model.enable_finetuning is False


def weight_bytes(model: ForecastingModel) -> int:
    """Return the size of a torch model's weights, or zero if that is not known yet."""
    if deep.is_torch(model) and model.model is not None:
        return sum(one.nbytes for one in model.model.parameters())
    if is_pretrained(model):
        with suppress(Exception):  # Not all keep one file. The fit reports a failed download.
            return _darts.weights_file(model).stat().st_size
    return 0


def check_weights(model: ForecastingModel, copies: int, way_out: str) -> None:
    """Refuse so many more copies of a model's weights, if they cannot fit in memory."""
    what = f"The weights of {type(model).__name__}"
    check_room(copies * weight_bytes(model), what, way_out)


def loaded(pattern: ForecastingModel, with_quantiles: bool = False) -> deep.Weights:
    """Load a frozen model, once for all fits of this pattern. It sees none of the user's data."""
    kept = _LOADED.setdefault(pattern, {})
    if with_quantiles not in kept:
        parameters = pattern.model_params | {"add_encoders": None}
        model = fresh(pattern, parameters, 0, "frozen")
        if with_quantiles and model.likelihood is None:
            from darts.utils.likelihood_models.torch import QuantileRegression

            deciles = {"likelihood": QuantileRegression([0.1, 0.5, 0.9])}
            with suppress(ValueError), deep.quietly(model):
                model = fresh(pattern, parameters | deciles, 0, "frozen")
        check_weights(model, _COPIES_TO_LOAD, "Choose a smaller model.")
        with deep.quietly(model):
            steps = np.zeros(model.min_train_series_length, deep.input_dtype(model))
            model.fit(TimeSeries.from_values(steps))
        kept[with_quantiles] = deep.Weights(model)
    return kept[with_quantiles]


def fitted_shell(
    weights: deep.Weights, model: ForecastingModel, arguments: Options
) -> ForecastingModel:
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
    model.trainer, model.trainer_params = None, base.trainer_params
    if width is not None:
        sample, model.output_dim = model.train_sample, width
        targets = {"past_target": sample.past_target, "future_target": sample.future_target}
        wide = {name: one[:, :1].repeat(width, 1) for name, one in targets.items()}
        model.train_sample = replace(sample, **wide)
    network = model.model = _network(base)
    network.n_targets, shapes = model.output_dim, model.train_sample.sample_shapes()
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
