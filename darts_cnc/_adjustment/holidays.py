"""Holidays and events, with the step before and the step after."""

from typing import ClassVar

import numpy as np

from darts_cnc._adjustment.table import Cells, TableTerm
from darts_cnc._adjustment.term import FitContext
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import Dates
from darts_cnc._panel.events import Events

# Frozen: saved models' forecasts depend on the layout of the cells.
_DAY_PARTS, _CELLS = 4, 6


class Holidays(TableTerm):
    rare = True
    by_name: ClassVar[bool] = False

    def part(self, clock: Clock) -> str:
        return "holidays"

    def applies(self, context: FitContext) -> bool:
        events = context.dates.locale.events
        return events is not None and len(events.names) > 0 and context.dates.step_days < 360

    def on_the_day(self, events: Events, step_days: float) -> np.ndarray:
        """Return the effects (n, events, parts of the day) on each event's own day.

        An event that mostly falls on a weekend gets its effect at a weekend.
        """
        codes, parts = np.arange(len(events.names)), _DAY_PARTS if step_days < 1 else 1
        votes = np.bincount(events.codes, np.where((events.days + 3) % 7 > 4, 1, -1), len(codes))
        first = ((votes > 0) & (step_days < 2)) * parts + self.by_name * codes * _CELLS * parts
        found = self.looked_up((first[:, None] + np.arange(parts)).reshape(1, -1))
        return found.reshape(len(found), len(codes), parts)


def _occasions(dates: Dates) -> tuple[np.ndarray, Cells]:
    """Return each step's event, and its cell within that event.

    The cell says whether the step is on, after or before the event, whether it is at a weekend,
    and in which part of the day it lies.
    """
    parts = _DAY_PARTS if dates.step_days < 1 else 1
    near = np.array([dates.events(shift) for shift in (0, -1, 1)])
    side = (near >= 0).argmax(0)
    codes = np.take_along_axis(near, side[None], 0)[0]
    weekend = (dates.weekdays > 4) & (dates.step_days < 2)
    numbers = (2 * side + weekend) * parts + (dates.day_shares * parts).astype(np.int64)
    return codes, Cells(np.where(codes < 0, -1, numbers), _CELLS * parts, dates.years)


class AnyHoliday(Holidays):
    """What all holidays have in common, and so what one that has never been seen does."""

    name = "any_holiday"

    def cells(self, dates: Dates) -> Cells:
        return _occasions(dates)[1]


class NamedHoliday(Holidays):
    """How each holiday departs from what all have in common."""

    name, by_name = "named_holiday", True

    def cells(self, dates: Dates) -> Cells:
        assert dates.locale.events is not None
        codes, (numbers, count, years) = _occasions(dates)
        named = np.where(codes < 0, -1, codes * count + numbers)
        return Cells(named, count * len(dates.locale.events.names), years)
