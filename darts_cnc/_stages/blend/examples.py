"""What the model of a blend learns from.

A model that must learn from one panel needs its series on one scale, wherever their levels have
moved. So they are cut into short stretches, and each is standardised by the values before it.
A forecast is standardised in the same way, by the values before its origin.
"""

from dataclasses import dataclass, replace

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.call import Options
from darts_cnc._stages.blend.feed import Feed
from darts_cnc._stages.exogenous import Source
from darts_cnc._stages.training import Sampling
from darts_cnc._stages.traits import Traits
from darts_cnc._uncertainty.means import TINY

# Frozen: the steps that give a level and a scale, and the largest standardised value.
RECENT, _LARGEST = 128, 30.0
_LEAST_BEFORE = 1 / 8  # of the steps that standardise a forecast. Fewer give a wild scale.
_ROWS = 10  # training rows in a stretch
_MOST_STRETCHES = 6000  # A limit on work, since Darts takes each as a series.


@dataclass(frozen=True)
class Scaling:
    level: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(windows: np.ndarray) -> "Scaling":
        """Return (n, 1) what an AR(1) of the recent steps of windows forecasts, and its error.

        For noise that is the mean and the deviation. For a random walk it is the last value and
        the size of a step, which spares trees from having to learn to repeat a value.
        """
        recent = np.ma.masked_invalid(windows[:, -RECENT:].astype(float))
        moments = recent.mean(1), recent.var(1), (np.ma.diff(recent) ** 2).mean(1)
        mean, variance, change = (one.filled(0)[:, None] for one in moments)
        slope = (1 - change / (2 * variance + TINY)).clip(0)
        level = mean + slope * np.nan_to_num(windows[:, -1:] - mean)
        return Scaling(level, np.sqrt(variance * (1 - slope**2)))

    def apply(self, values: np.ndarray) -> np.ndarray:
        scale = np.where(self.scale > 0, self.scale, np.inf)
        return np.clip((values - self.level) / scale, -_LARGEST, _LARGEST)


@dataclass(frozen=True)
class Examples:
    """Series without gaps, as the model reads them."""

    series: Panel
    weights: Panel  # zero where a value was filled in
    source: Source

    def without_last(self, steps: int) -> "Examples":
        return self._cut(np.arange(len(self.series)), self.series.starts, self.series.ends - steps)

    def long_enough(self, model: ForecastingModel) -> np.ndarray:
        return np.flatnonzero(self.series.lengths >= model.min_train_series_length)

    def stretches(self, model: ForecastingModel, sampling: Sampling, seed: int) -> "Examples":
        """Return standardised stretches that hold each training row once, or a sample of them.

        They are counted back from each series' end, and stop where too little comes before them.
        """
        traits, series, stride = Traits.of(model), self.series, sampling.stride
        (read, written), rows = traits.window_lengths, self.long_enough(model)
        each, lengths = min(_ROWS, sampling.most or _ROWS), series.lengths[rows]
        length = max(read + written + stride * (each - 1), traits.min_length)
        unused = np.maximum(np.minimum(lengths, RECENT) * _LEAST_BEFORE - read, 0).astype(int)
        counts = np.maximum((lengths - unused - length) // (stride * each) + 1, 1)
        counts = np.minimum(counts, sampling.most // each) if sampling.most else counts
        rows = rows.repeat(counts)
        ends = series.ends[rows] - stride * each * ranges(0 * counts, counts)
        kept = np.sort(np.random.default_rng(seed).permutation(len(rows))[:_MOST_STRETCHES])
        rows, ends = rows[kept], ends[kept]
        found = self._cut(rows, ends - length, ends)
        firsts = found.series.starts
        scaling = Scaling.of(series.stretches(rows, firsts + read - RECENT, RECENT))
        values = scaling.apply(series.stretches(rows, firsts, length))
        values = values[np.arange(length) < found.series.lengths[:, None]]
        return replace(found, series=replace(found.series, values=values))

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

    def _cut(self, rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> "Examples":
        series, weights = (one.cut(rows, starts, ends) for one in (self.series, self.weights))
        return Examples(series, weights, replace(self.source, rows=self.source.rows[rows]))
