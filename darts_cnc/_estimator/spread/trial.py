"""Forecasts of the steps that a fit has not seen."""

from dataclasses import replace

import numpy as np

from darts_cnc._estimator.replay import Replay
from darts_cnc._estimator.spread.distribution import Outlook
from darts_cnc._estimator.spread.means import TINY
from darts_cnc._estimator.spread.measuring import Record
from darts_cnc._estimator.spread.noise import EXACT
from darts_cnc._estimator.spread.phases import Cycles, cycles_of
from darts_cnc._estimator.spread.spread import Calibration, Cases, Spread, missing_steps
from darts_cnc._estimator.spread.unrest import RECENT_STEPS

_ORIGINS, _MOST_ERRORS = (8, 192), 60_000
PRIOR = 20.0  # errors that do not overlap: what an assumption is worth beside the held-out ones


class Trial:
    """A *case* is one series at one origin."""

    def __init__(self, record: Record, spread: Spread) -> None:
        sample, parts, (n, steps) = record.sample, record.parts, record.parts.values.shape
        self.record, self.spread = record, spread
        self.horizon = horizon = spread.widening.knots[-1]
        count = np.clip(_MOST_ERRORS // (n * horizon), *_ORIGINS)
        columns = np.linspace(record.known, steps - 1 - sample.ahead[0], count)
        replay = Replay(sample, np.unique(columns.round().astype(np.int64)), horizon)
        starts, self._rows = replay.starts(parts), np.arange(n).repeat(len(replay.columns))

        def by_case(array: np.ndarray) -> np.ndarray:
            return array.reshape(len(self._rows), -1)

        def cycles(columns: np.ndarray) -> Cycles:
            found = cycles_of(sample.design.steps.dates, spread.season)
            return [(by_case(np.broadcast_to(x, (n, steps))[:, columns]), k) for x, k in found]

        forecasts = by_case(record.back(replay.linked(parts, record.model, starts)))
        windows = by_case(replay.windows(starts))
        past = (replay.columns[:, None] + np.arange(-windows.shape[1], 0)[-RECENT_STEPS:]).clip(0)
        missing = missing_steps(parts.rest)[:, replay.columns - 1].ravel()
        self._cases = Cases(forecasts, cycles(replay.future), windows, cycles(past), missing)
        # A series that had no errors, or no history, says nothing of how the others' grow.
        judged = (spread.noise.sizes > EXACT) & (spread.noise.heights > 0)
        scored = judged[:, None, None] & (replay.targets < steps)
        scored &= sample.design.weights[:, replay.future] > 0
        self.truth = by_case(np.where(scored, parts.values[:, replay.future], np.nan))
        self.periods = (steps - record.known) / spread.widening.knots  # that do not overlap
        self.apart = judged.sum() * self.periods

    def outlook(self, calibration: Calibration) -> Outlook:
        spread, record = replace(self.spread, calibration=calibration), self.record
        link, floors = record.link.take(self._rows), record.floors[self._rows]
        return spread.take(self._rows).outlook(self._cases, link, floors)


def correlation(scores: np.ndarray, known: np.ndarray, axis: int) -> float:
    """The mean over all pairs along the axis. Zero if there are none."""
    counts, squares = known.sum(axis), (scores**2).sum(axis)
    products = (scores.sum(axis) ** 2 - squares).sum()
    return products / ((squares * (counts - 1)).sum() + TINY) if (counts > 1).any() else 0.0
