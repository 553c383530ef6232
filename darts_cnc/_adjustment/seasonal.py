"""Short seasons: the time of day and the day of the week, in local time."""

import numpy as np

from darts_cnc._adjustment.table import Cells, TableTerm
from darts_cnc._adjustment.term import FitContext
from darts_cnc._panel.dates import Dates

# Frozen: saved models' forecasts depend on these counts of cells in a day.
_MOST_SLOTS, _MOST_WEEKLY_SLOTS = 96, 24


def day_slots(dates: Dates, most: int) -> tuple[np.ndarray, int]:
    """Return each step's part of the day, and how many parts there are."""
    count = int(np.clip(round(1 / dates.step_days), 1, most))
    if count == 1:
        return np.zeros(len(dates.ticks), np.int64), 1
    return (dates.day_shares * count + 1e-6).astype(np.int64) % count, count


class _Cycle(TableTerm):
    def cycle(self, dates: Dates) -> np.ndarray:
        return dates.expand(self.cells(dates).numbers)


class Day(_Cycle):
    name = "day"

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days <= 0.5 and context.days >= 2

    def cells(self, dates: Dates) -> Cells:
        return Cells(*day_slots(dates, _MOST_SLOTS), dates.days)


class Week(_Cycle):
    """For steps within a day, this is how each weekday departs from `Day`."""

    name = "week"

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days < 7 and context.days >= 14

    def cells(self, dates: Dates) -> Cells:
        slots, count = day_slots(dates, _MOST_WEEKLY_SLOTS)
        return Cells(dates.weekdays * count + slots, 7 * count, (dates.days - dates.weekdays) // 7)
