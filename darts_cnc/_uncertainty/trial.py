"""Forecasts of the steps that a fit has not seen."""

from dataclasses import replace

import numpy as np

from darts_cnc._selection.replay import Replay
from darts_cnc._uncertainty.distribution import PredictiveDistribution
from darts_cnc._uncertainty.error_model import Calibration, Cases, ErrorModel, missing_steps
from darts_cnc._uncertainty.means import TINY
from darts_cnc._uncertainty.measuring import InSampleErrors
from darts_cnc._uncertainty.noise import EXACT
from darts_cnc._uncertainty.phases import Cycles, cycles_of
from darts_cnc._uncertainty.volatility import RECENT_STEPS

_ORIGINS, _MOST_ERRORS = (8, 192), 60_000
PRIOR = 20.0  # errors that do not overlap: what an assumption is worth beside the held-out ones


class Trial:
    """A *case* is one series at one origin."""

    def __init__(self, record: InSampleErrors, spread: ErrorModel) -> None:
        sample, parts, (n, steps) = record.sample, record.parts, record.parts.data.values.shape
        self.record, self.spread = record, spread
        self.horizon = horizon = spread.growth.knots[-1]
        count = np.clip(_MOST_ERRORS // (n * horizon), *_ORIGINS)
        columns = np.linspace(record.known, steps - 1 - sample.ahead[0], count)
        replay = Replay(sample, np.unique(columns.round().astype(np.int64)), horizon)
        self._rows = np.arange(n).repeat(len(replay.columns))

        def by_case(array: np.ndarray) -> np.ndarray:
            return array.reshape(len(self._rows), -1)

        def cycles(columns: np.ndarray) -> Cycles:
            found = cycles_of(sample.context.dates, spread.season)
            return [(by_case(np.broadcast_to(x, (n, steps))[:, columns]), k) for x, k in found]

        forecasts = by_case(replay.forecasts(record.fit))
        windows = by_case(replay.windows(record.fit))
        past = (replay.columns[:, None] + np.arange(-windows.shape[1], 0)[-RECENT_STEPS:]).clip(0)
        missing = missing_steps(parts.gappy_remainder)[:, replay.columns - 1].ravel()
        self._cases = Cases(forecasts, cycles(replay.future), windows, cycles(past), missing)
        # A series that had no errors, or no history, says nothing of how the others' grow.
        judged = (spread.noise.sizes > EXACT) & (spread.noise.heights > 0)
        scored = judged[:, None, None] & (replay.targets < steps)
        scored &= sample.context.weights[:, replay.future] > 0
        self.truth = by_case(np.where(scored, parts.data.values[:, replay.future], np.nan))
        self.periods = (steps - record.known) / spread.growth.knots  # that do not overlap
        self.apart = judged.sum() * self.periods

    def distribution(self, calibration: Calibration) -> PredictiveDistribution:
        spread, record = replace(self.spread, calibration=calibration), self.record
        link, floors = record.link.take(self._rows), record.floors[self._rows]
        return spread.take(self._rows).distribution(self._cases, link, floors)


def correlation(scores: np.ndarray, known: np.ndarray, axis: int) -> float:
    """The mean over all pairs along the axis. Zero if there are none."""
    counts, squares = known.sum(axis), (scores**2).sum(axis)
    products = (scores.sum(axis) ** 2 - squares).sum()
    return products / ((squares * (counts - 1)).sum() + TINY) if (counts > 1).any() else 0.0
