"""Forecasts from origins inside a sample, by the adjustment and dynamics fitted to it."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._adjustment.decomposition import Decomposition
from darts_cnc._adjustment.sample import Sample
from darts_cnc._dynamics.protocol import Dynamics
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, ranges
from darts_cnc._linear.recursion import Starts
from darts_cnc._linear.remainder import Remainder


@dataclass(frozen=True)
class SampleFit:
    parts: Decomposition
    remainder: Remainder
    dynamics: Dynamics

    @property
    def sample(self) -> Sample:
        return self.parts.sample

    def one_step(self) -> np.ndarray:
        """Return linked fits (n, T), made one chunk ahead. They are NaN before the first origin."""
        remainder, sample, parts = self.remainder, self.sample, self.parts
        origins, shift = np.arange(sample.values.shape[1]), sample.ahead[:1]
        fits = self.dynamics.one_step(remainder.batch, 0, len(origins))[:, 0]
        fits = fits * remainder.scale[:, None] + remainder.mean[:, None]
        linked = parts.adjustment.compose(fits[..., None], parts.known_parts(origins, shift))
        return np.where(sample.preceded_by(1), np.roll(linked[..., 0], shift[0], 1), np.nan)


class Replay:
    """Each series is forecast from the same columns, with its partners as they stood then."""

    def __init__(self, sample: Sample, columns: np.ndarray, horizon: int) -> None:
        (n, steps), sizes = sample.values.shape, sample.context.sizes
        labels, first = np.repeat(np.arange(len(sizes)), sizes), bounds_of(sizes)[:-1]
        origins = sample.ends[:, None] - steps + columns
        self._clusters, origins, job = distinct_pairs(labels.repeat(len(columns)), origins.ravel())
        sizes = sizes[self._clusters]
        rows = ranges(first[self._clusters], sizes)[:, None]
        self._origins = origins.repeat(sizes)
        self._slots = bounds_of(sizes)[job].reshape(n, -1) + (np.arange(n) - first[labels])[:, None]
        past = self._origins[:, None] - sample.ends[rows] + steps + np.arange(sample.lags[0], 0)
        inside = (past >= steps - sample.lengths[rows]) & (past < steps)
        self._past = rows * (steps + 1) + np.where(inside, past, steps)

        self.columns, self.ahead = columns, sample.ahead[0] + np.arange(horizon)
        self.targets = columns[:, None] + self.ahead  # (origins, horizon)
        self.future = np.minimum(self.targets, steps - 1)

    def forecasts(self, fit: SampleFit) -> np.ndarray:
        """Return the forecasts (n, origins, horizon), in the series' units."""
        starts = Starts(self._clusters, self._windows(fit.remainder), len(self.ahead))
        remainder = fit.dynamics.forecast(starts, self._origins)[self._slots, :, 0]
        known = fit.parts.known_parts(self.columns, self.ahead)
        return fit.parts.adjustment.inverse(remainder, known)

    def windows(self, fit: SampleFit) -> np.ndarray:
        """Return each series' own remainder before each origin, as (n, origins, lookback)."""
        return self._windows(fit.remainder)[self._slots]

    def _windows(self, remainder: Remainder) -> np.ndarray:
        """Cut out the windows. A step outside its series reads a spare column with the mean."""
        values = remainder.batch.values
        padded = np.zeros((len(values), values.shape[1] + 1))
        np.multiply(values, remainder.scale[:, None], out=padded[:, :-1])
        padded += remainder.mean[:, None]
        return padded.take(self._past)
