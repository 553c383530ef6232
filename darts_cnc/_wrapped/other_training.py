"""Training the other model of a blend, on a sample of the panel.

A model that must learn from one panel needs its series on one scale, wherever their levels have
moved. So they are cut into short stretches, and each is standardised by the values before it.
A forecast is standardised in the same way, by the values before its origin.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._driver.training import Sampling, Training
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import bounds_of, ranges
from darts_cnc._panel.covariates import ExogenousSource
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.memory import check_room
from darts_cnc._runtime.threads import one_thread
from darts_cnc._wrapped import deep
from darts_cnc._wrapped.deep import blaming, fresh
from darts_cnc._wrapped.other_model import FEED, Feed, Scaling

_LEAST_BEFORE = 1 / 8  # of the steps that standardise a forecast. Fewer give a wild scale.
_ROWS = 10  # training rows in a stretch
_MOST_STRETCHES = 6000  # A limit on work, since Darts takes each as a series.


@dataclass(frozen=True)
class TrainingSeries:
    """Series without gaps, as the model reads them."""

    series: Panel
    weights: Panel  # zero where a value was filled in
    source: ExogenousSource

    def without_last(self, steps: int) -> "TrainingSeries":
        return self._cut(np.arange(len(self.series)), self.series.starts, self.series.ends - steps)

    def long_enough(self, model: ForecastingModel) -> np.ndarray:
        return np.flatnonzero(self.series.lengths >= model.min_train_series_length)

    def stretches(self, model: ForecastingModel, sampling: Sampling, seed: int) -> "TrainingSeries":
        """Return standardised stretches that hold each training row once, or a sample of them.

        They are counted back from each series' end, and stop where too little comes before them.
        """
        traits = Traits.of(model)
        series = self.series
        read, written = traits.window_lengths
        rows = self.long_enough(model)
        each = min(_ROWS, sampling.most or _ROWS)
        lengths = series.lengths[rows]
        length = max(read + written + sampling.stride * (each - 1), traits.min_length)
        unused = np.maximum(np.minimum(lengths, FEED.recent) * _LEAST_BEFORE - read, 0).astype(int)
        counts = np.maximum((lengths - unused - length) // (sampling.stride * each) + 1, 1)
        counts = np.minimum(counts, sampling.most // each) if sampling.most else counts
        rows = rows.repeat(counts)
        ends = series.ends[rows] - sampling.stride * each * ranges(0 * counts, counts)
        kept = np.sort(np.random.default_rng(seed).permutation(len(rows))[:_MOST_STRETCHES])
        rows = rows[kept]
        ends = ends[kept]
        found = self._cut(rows, ends - length, ends)
        firsts = found.series.starts
        scaling = Scaling.of(series.stretches(rows, firsts + read - FEED.recent, FEED.recent), FEED)
        values = scaling.apply(series.stretches(rows, firsts, length))
        values = values[np.arange(length) < found.series.lengths[:, None]]
        return replace(found, series=replace(found.series, values=values))

    def arguments(self, model: ForecastingModel, usual: dict[str, np.ndarray]) -> Options:
        """Return the series, covariates and weights for ``fit``."""
        feed = Feed(model, self.source, usual)
        rows = self.long_enough(model)
        ends = self.series.ends[rows]
        lengths = self.series.lengths[rows]

        def built(values: np.ndarray) -> list:
            parts = np.split(values, bounds_of(lengths)[1:-1])
            return [feed.series(part[None], end) for part, end in zip(parts, ends)]

        found: Options = {"series": built(feed.to_model(self.series.take(rows).values))}
        weights = self.weights.take(rows).values
        if model.supports_sample_weight and (weights != 1).any():
            found["sample_weight"] = built(weights)
        return found | feed.covariates(rows, ends, lengths, 0)

    def _cut(self, rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> "TrainingSeries":
        series, weights = (one.cut(rows, starts, ends) for one in (self.series, self.weights))
        return TrainingSeries(series, weights, replace(self.source, rows=self.source.rows[rows]))


_COPIES_TO_TRAIN = 4  # the weights, their gradients, and Adam's two moments
_BYTES_PER_FEATURE = 24  # Darts and the estimator each copy the table.


def usual_covariates(model: ForecastingModel, source: ExogenousSource, ends: np.ndarray) -> dict:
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
    weights = deep.loaded(pattern, with_quantiles=True)
    parameters = pattern.model_params | {"likelihood": weights.model.likelihood}
    model = fresh(pattern, parameters, training.seed % 2**32, "blend")
    feed = Feed(model, ExogenousSource(training.layout.clock, {}, np.arange(0)), {})
    zeros = feed.series(np.zeros((1, model.min_train_series_length)), training.history.ends.max())
    with blaming("the blend"), deep.quietly(model):
        shell = deep.fitted_shell(weights, model, {"series": zeros})
    return deep.Weights(deep.twin(weights.model, shell))


def trained(
    pattern: ForecastingModel,
    training: Training,
    examples: tuple[TrainingSeries, TrainingSeries | None],
    usual: dict[str, np.ndarray],
) -> deep.Carried:
    """Train a copy of the pattern on the first ``examples``. Any others validate it."""
    model = fresh(pattern, pattern.model_params, training.seed % 2**32, "blend")
    own, validation = examples
    sampling = training.sampling
    if not deep.is_pretrained(model):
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
    deep.check_weights(model, _COPIES_TO_TRAIN, "Choose a smaller model, or a frozen one.")
    if has_lags(model):
        widths = {"target": 1} | {kind.split("_")[0]: len(one) for kind, one in usual.items()}
        features = sum(len(lags) * widths.get(kind, 1) for kind, lags in model.lags.items())
        needed = _BYTES_PER_FEATURE * rows * (features + model.output_chunk_length)
        check_room(needed, f"Training {type(model).__name__}", "Use fewer lags, or a `stride`.")
