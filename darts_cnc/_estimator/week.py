"""The time of day and the day of the week, in local time."""

import numpy as np

from darts_cnc._estimator.table import Cells, TableTerm
from darts_cnc._estimator.term import Design
from darts_cnc._panel.dates import Dates

# Frozen: saved models' forecasts depend on these counts of cells in a day.
_MOST_SLOTS, _MOST_WEEKLY_SLOTS = 96, 24


def day_slots(dates: Dates, most: int) -> tuple[np.ndarray, int]:
    """Each step's part of the day, and how many there are."""
    count = int(np.clip(round(1 / dates.step_days), 1, most))
    if count == 1:
        return np.zeros(len(dates.ticks), np.int64), 1
    return (dates.day_shares * count + 1e-6).astype(np.int64) % count, count


class _Cycle(TableTerm):
    @classmethod
    def cycle(cls, dates: Dates) -> np.ndarray:
        return dates.spread(cls.cells(dates).numbers)


class Day(_Cycle):
    name = part = "day"

    @classmethod
    def applies(cls, design: Design) -> bool:
        return design.steps.dates.step_days <= 0.5 and design.days >= 2

    @classmethod
    def cells(cls, dates: Dates) -> Cells:
        return Cells(*day_slots(dates, _MOST_SLOTS), dates.days)


class Week(_Cycle):
    """Within a day, this is how each weekday departs from `Day`."""

    name = part = "week"

    @classmethod
    def applies(cls, design: Design) -> bool:
        return design.steps.dates.step_days < 7 and design.days >= 14

    @classmethod
    def cells(cls, dates: Dates) -> Cells:
        slots, count = day_slots(dates, _MOST_WEEKLY_SLOTS)
        return Cells(dates.weekdays * count + slots, 7 * count, (dates.days - dates.weekdays) // 7)
