"""Holidays of up to a few days, with the day before and the day after.

These tables are fitted to steps under two days. A model of format 2 has them for longer steps too.
"""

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
        return events is not None and not events.apart.all() and context.dates.step_days < 2

    def on_the_day(self, events: Events, step_days: float) -> np.ndarray:
        """Return the effects (n, events, parts of the day) on each event's own day.

        An event that mostly falls on a weekend gets its effect at a weekend.
        """
        codes, parts = np.arange(len(events.names)), _DAY_PARTS if step_days < 1 else 1
        days, own = events.holidays
        votes = np.bincount(own, np.where(events.workweek.at_weekend(days), 1, -1), len(codes))
        first = ((votes > 0) & (step_days < 2)) * parts + self.by_name * codes * _CELLS * parts
        found = self.looked_up((first[:, None] + np.arange(parts)).reshape(1, -1))
        return found.reshape(len(found), len(codes), parts) * ~events.apart[:, None]


def _occasions(dates: Dates) -> tuple[np.ndarray, Cells]:
    """Return each step's event, and its cell within that event.

    The cell says whether the step is on, after or before the event, whether it is at a weekend,
    and in which part of the day it lies.
    """
    parts, events = _DAY_PARTS if dates.step_days < 1 else 1, dates.locale.events
    assert events is not None
    near = np.array([events.first(*dates.spans(shift)) for shift in (0, -1, 1)])
    side = (near >= 0).argmax(0)
    codes = np.take_along_axis(near, side[None], 0)[0]
    weekend = events.workweek.at_weekend(dates.days) & (dates.step_days < 2)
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


class ObservedHoliday(NamedHoliday):
    """How a day that stands in for a holiday, and its neighbours, depart from that holiday."""

    name = "observed_holiday"

    def applies(self, context: FitContext) -> bool:
        events = context.dates.locale.events
        return super().applies(context) and events is not None and len(events.observed) > 0

    def cells(self, dates: Dates) -> Cells:
        events = dates.locale.events
        assert events is not None
        numbers, count, years = super().cells(dates)
        shifts = np.array([0, -1, 1])[numbers * 3 * len(events.names) // count % 3]
        observed = np.isin(dates.days + shifts, events.observed)
        return Cells(np.where(observed, numbers, -1), count, years)

    def on_the_day(self, events: Events, step_days: float) -> np.ndarray:
        return np.zeros((1, 1, 1))
