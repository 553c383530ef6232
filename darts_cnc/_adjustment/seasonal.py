"""Seasonal terms: a table with a cell for each place in a cycle.

The day and the week follow the local time. Any other season, and each season of an integer index,
is counted in steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from darts_cnc._adjustment.shrinkage import Estimator, WienerFilter, spectral
from darts_cnc._adjustment.table import Cells, TableTerm
from darts_cnc._adjustment.term import FitContext
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import Dates

SEASON_DAYS = {"day": 1, "week": 7, "month": 30.4, "year": 365.25}
_FEW_CELLS = 12  # have too few frequencies to tell their noise apart


def season_name(period: int, clock: Clock) -> str:
    """Name a season of so many steps after the cycle of the calendar that is about as long."""
    days = period * clock.mean_step_days
    alike = (name for name, length in SEASON_DAYS.items() if abs(days / length - 1) < 0.05)
    return next(alike, f"season_{period}")


def seasons_to_count(seasons: Sequence[int], calendar: Sequence[str], clock: Clock) -> int:
    """Return how many of the first seasons need a `Seasonal`, because the calendar lacks them."""
    lacking = (k for k, one in enumerate(seasons, 1) if season_name(one, clock) not in calendar)
    return max(lacking, default=0)


def day_slots(dates: Dates, most: float = np.inf) -> tuple[np.ndarray, int]:
    """Return each step's part of the day, and how many parts there are."""
    count = int(np.clip(round(1 / dates.step_days), 1, most))
    if count == 1:
        return np.zeros(len(dates.ticks), np.int64), 1
    return (dates.day_shares * count + 1e-6).astype(np.int64) % count, count


class Cycle(TableTerm):
    """A series borrows from its cluster alone. The panel's shape would roughen a smooth one."""

    frequent = True

    def steps(self, clock: Clock) -> int:
        """Return the length of the cycle, to the nearest step."""
        return round(SEASON_DAYS[self.name] / clock.mean_step_days)

    def estimator(self, context: FitContext) -> Estimator:
        return spectral if self.cells(context.dates).size > _FEW_CELLS else WienerFilter()

    def cycle(self, dates: Dates) -> np.ndarray:
        return dates.expand(self.cells(dates).numbers)


class Day(Cycle):
    name = switch = "day"

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days <= 0.5 and context.days >= 2

    def cells(self, dates: Dates) -> Cells:
        return Cells(*day_slots(dates, len(self.panel) or np.inf), dates.days)


class Week(Cycle):
    """For steps within a day, this is how each weekday departs from `Day`."""

    name = switch = "week"

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days < 7 and context.days >= 14

    def cells(self, dates: Dates) -> Cells:
        slots, count = day_slots(dates, len(self.panel) // 7 or np.inf)
        return Cells(dates.weekdays * count + slots, 7 * count, (dates.days - dates.weekdays) // 7)


@dataclass(frozen=True)
class Seasonal(Cycle):
    """A season of a fixed number of steps. It departs from the shorter ones before it."""

    name = "seasonal"
    shared = (*TableTerm.shared, "period")

    period: int = 1

    def steps(self, clock: Clock) -> int:
        return self.period

    def part(self, clock: Clock) -> str:
        return season_name(self.period, clock)

    def applies(self, context: FitContext) -> bool:
        return True

    def cells(self, dates: Dates) -> Cells:
        return Cells(dates.ticks % self.period, self.period, dates.ticks // self.period)
