"""Forecasts from origins inside a sample."""

import numpy as np

from darts_cnc._estimator.decomposition import Decomposition
from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.trend import Trend
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, ranges
from darts_cnc._linear.recursion import Starts


class Replay:
    """Each series is forecast from the same columns, with its partners as they stood then."""

    def __init__(self, sample: Sample, columns: np.ndarray, horizon: int) -> None:
        (n, steps), sizes = sample.values.shape, sample.design.sizes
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

    def starts(self, parts: Decomposition) -> Starts:
        """A step outside its series reads a spare column, which holds the mean."""
        blank, values = parts.scaled.blank, parts.scaled.batch.values
        rest = np.zeros((len(values), values.shape[1] + 1))
        np.multiply(values, blank.scale[:, None], out=rest[:, :-1])
        rest += blank.mean[:, None]
        return Starts(self._clusters, rest.take(self._past), len(self.ahead))

    def windows(self, starts: Starts) -> np.ndarray:
        """(n, origins, lookback) of each series' own rest."""
        return starts.windows[self._slots]

    def rest(
        self,
        parts: Decomposition,
        model: Autoregression,
        starts: Starts,
        draws: np.ndarray | None = None,
    ) -> np.ndarray:
        """(n, origins, horizon, samples), with how far it draws the level."""
        paths = model.forecast(starts, model.pushes(starts, self._origins), draws)
        own = parts.level.followed(paths[self._slots.ravel()])
        return own.reshape(*self._slots.shape, *own.shape[1:])

    def linked(
        self,
        parts: Decomposition,
        model: Autoregression,
        starts: Starts,
        trend: Trend | None = None,
    ) -> np.ndarray:
        """(n, origins, horizon) the whole forecasts. ``trend`` replaces that of the parts."""
        paths = self.rest(parts, model, starts)[..., 0]
        paths += parts.total.take(self.future, 1)
        paths += parts.levels[:, self.columns - 1, None]
        if parts.trend.growth.any():
            paths += (trend or parts.trend).gained(self.ahead)[:, None]
        return paths
