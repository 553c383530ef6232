"""Training the one model of a blend, on a sample of the panel."""

import copy
from dataclasses import dataclass

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.memory import check_room
from darts_cnc._runtime.threads import one_thread
from darts_cnc._stages import deep, pretrained
from darts_cnc._stages.blend.feed import Feed
from darts_cnc._stages.copies import blaming, fresh
from darts_cnc._stages.exogenous import Source
from darts_cnc._stages.training import Training
from darts_cnc._stages.traits import Traits

_COPIES_TO_TRAIN = 4  # the weights, their gradients, and Adam's two moments
_BYTES_PER_FEATURE = 24  # Darts and the estimator each copy the table.


@dataclass(frozen=True)
class Examples:
    """Series without gaps, as the model reads them."""

    series: Panel
    weights: Panel  # zero where a value was filled in
    source: Source

    def without_last(self, steps: int) -> "Examples":
        rows, starts, ends = np.arange(len(self.series)), self.series.starts, self.series.ends
        cut = (one.cut(rows, starts, ends - steps) for one in (self.series, self.weights))
        return Examples(next(cut), next(cut), self.source)

    def long_enough(self, model: ForecastingModel) -> np.ndarray:
        return np.flatnonzero(self.series.lengths >= model.min_train_series_length)

    def arguments(self, model: ForecastingModel, usual: dict[str, np.ndarray]) -> Options:
        """Return the series, covariates and weights for ``fit``."""
        feed, rows = Feed(model, self.source, usual), self.long_enough(model)
        ends, lengths = self.series.ends[rows], self.series.lengths[rows]

        def built(values: np.ndarray) -> list:
            parts = np.split(values, bounds_of(lengths)[1:-1])
            return [feed.series(part[None], end) for part, end in zip(parts, ends)]

        found: Options = {"series": built(feed.to_model(self.series.take(rows).values))}
        weights = self.weights.take(rows).values
        if model.supports_sample_weight and (weights != 1).any():
            found["sample_weight"] = built(weights)
        return found | feed.covariates(rows, ends, lengths, 0)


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
    _check_memory(model, len(examples[0].series.values) // training.sampling.stride, usual)
    arguments = examples[0].arguments(model, usual) | copy.deepcopy(training.options)
    if examples[1] is not None:
        arguments |= {f"val_{k}": one for k, one in examples[1].arguments(model, usual).items()}
    if not (sampling := training.sampling).keeps_all:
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
