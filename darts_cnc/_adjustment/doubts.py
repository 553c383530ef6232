"""The jumps and the level shifts in what a first fit of the effects leaves."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._adjustment.link import Link
from darts_cnc._adjustment.term import FitContext
from darts_cnc._panel.dates import YEAR
from darts_cnc._screening.jumps import Jumps, jump_limits
from darts_cnc._screening.level_shifts import LevelShifts, clearest_shifts
from darts_cnc._screening.survival import doubted_steps

# A first pass finds only part of a peak. So effects of this share of a jump may be its cause.
_EXPLAINING = 0.25
_LEAST_WIDTH = 3  # values to each side of a shift
_LEAST_STEPS = 4  # in a year that has a shape


@dataclass(frozen=True)
class Doubts:
    context: FitContext
    jumps: Jumps

    @staticmethod
    def of(left: np.ndarray, context: FitContext, robust: np.ndarray) -> "Doubts":
        """Follow the jumps of the ``robust`` series (n, T), with the greatest patience."""
        values = np.where(context.weights > 0, left, np.nan)
        limits = jump_limits(values, robust)
        patience = np.full(2, doubted_steps(context.dates.step_days))
        return Doubts(context, Jumps.of(values, np.zeros((len(left), 1)), limits, patience))

    def unexplained(self, effects: np.ndarray | int) -> np.ndarray:
        """Return a mask (n, T) of the jumps that are no evidence about the effects."""
        passed = self.jumps.passed & (np.abs(effects) < _EXPLAINING * np.abs(self.jumps.heights))
        return passed | self.jumps.pending

    def shifts(self, values: np.ndarray, wanted: np.ndarray, link: Link) -> LevelShifts:
        """Find the level shifts of the ``wanted`` series, in linked values (n, T)."""
        context, jumps = self.context, self.jumps
        rows = np.flatnonzero(wanted)
        counted = (context.weights[rows] > 0) & ~jumps.passed[rows]
        steps = YEAR / context.dates.clock.mean_step_days
        year = round(steps) if steps > _LEAST_STEPS - 0.5 else 0
        width = max(doubted_steps(context.dates.step_days), _LEAST_WIDTH)
        columns, linked = np.zeros(len(values), np.int64), np.zeros((len(values), 2))
        values = np.where(counted, values[rows], np.nan)
        columns[rows], linked[rows] = clearest_shifts(values, jumps.pending[rows], width, year)
        before, after = link.inverse(linked).T
        ratios = np.divide(after, before, out=np.ones(len(after)), where=(before > 0) & (after > 0))
        return LevelShifts(context.exogenous.ticks[:, 0] + columns, ratios)
