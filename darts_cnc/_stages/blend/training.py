"""Training the one model of a blend, on a sample of the panel."""

import copy

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._runtime.memory import check_room
from darts_cnc._runtime.threads import one_thread
from darts_cnc._stages import deep, pretrained
from darts_cnc._stages.blend.examples import Examples
from darts_cnc._stages.blend.feed import Feed
from darts_cnc._stages.copies import blaming, fresh
from darts_cnc._stages.exogenous import Source
from darts_cnc._stages.training import Training
from darts_cnc._stages.traits import Traits

_COPIES_TO_TRAIN = 4  # the weights, their gradients, and Adam's two moments
_BYTES_PER_FEATURE = 24  # Darts and the estimator each copy the table.


def usual_covariates(model: ForecastingModel, source: Source, ends: np.ndarray) -> dict:
    """Return each covariate's median, for the kinds that the model has lags for.

    It is a value that occurs, and so also serves for a code.
    """
    found = {}
    for kind in source.covariates.keys() & set(Traits.of(model).lagged if has_lags(model) else ()):
        given = source.covariates[kind]
        columns = given.columns[source.rows].T
        seen = (given.panel.cut(one, given.panel.starts[one], ends).values for one in columns)
        known = (np.sort(values[~np.isnan(values)]) for values in seen)
        found[kind] = np.array([one[len(one) // 2] if len(one) else 0.0 for one in known])
    return found


def has_lags(model: ForecastingModel) -> bool:
    return not deep.is_torch(model)


def frozen(pattern: ForecastingModel, training: Training) -> deep.Weights:
    """Set up a frozen model, with quantiles if it has them. It sees none of the user's values."""
    weights = pretrained.loaded(pattern, with_quantiles=True)
    parameters = pattern.model_params | {"likelihood": weights.model.likelihood}
    model = fresh(pattern, parameters, training.seed % 2**32, "blend")
    feed = Feed(model, Source(training.layout.clock, {}, np.arange(0)), {})
    zeros = feed.series(np.zeros((1, model.min_train_series_length)), training.history.ends.max())
    with blaming("the blend"), deep.quietly(model):
        shell = pretrained.fitted_shell(weights, model, {"series": zeros})
    return deep.Weights(pretrained.twin(weights.model, shell))


def trained(
    pattern: ForecastingModel,
    training: Training,
    examples: tuple[Examples, Examples | None],
    usual: dict[str, np.ndarray],
) -> deep.Carried:
    """Train a copy of the pattern on the first ``examples``. Any others validate it."""
    model = fresh(pattern, pattern.model_params, training.seed % 2**32, "blend")
    (own, validation), sampling = examples, training.sampling
    if not pretrained.is_pretrained(model):
        own = own.stretches(model, sampling, training.seed)
        validation = validation and validation.stretches(model, sampling, training.seed)
    rows = own.series.lengths - sum(Traits.of(model).window_lengths)
    _check_memory(model, int((rows // sampling.stride + 1).sum()), usual)
    arguments = own.arguments(model, usual) | copy.deepcopy(training.options)
    if validation is not None:
        arguments |= {f"val_{k}": one for k, one in validation.arguments(model, usual).items()}
    if not sampling.keeps_all:
        arguments |= {"stride": sampling.stride, "max_samples_per_ts": sampling.most}
    epochs = arguments.get("epochs") or getattr(model, "n_epochs", None)

    def done() -> int:
        return getattr(getattr(model, "trainer", None), "current_epoch", 0)

    watching = training.call.runner.watching(f"Training {type(model).__name__}", epochs, done)
    with blaming("the blend"), deep.DRAWING, deep.quietly(model), one_thread(), watching:
        model.fit(**arguments)
    return deep.Weights(model) if deep.is_torch(model) else _darts.cleaned(model)


def _check_memory(model: ForecastingModel, rows: int, usual: dict[str, np.ndarray]) -> None:
    pretrained.check_weights(model, _COPIES_TO_TRAIN, "Choose a smaller model, or a frozen one.")
    if has_lags(model):
        widths = {"target": 1} | {kind.split("_")[0]: len(one) for kind, one in usual.items()}
        features = sum(len(lags) * widths.get(kind, 1) for kind, lags in model.lags.items())
        needed = _BYTES_PER_FEATURE * rows * (features + model.output_chunk_length)
        check_room(needed, f"Training {type(model).__name__}", "Use fewer lags, or a `stride`.")
