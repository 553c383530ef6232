"""The seasons. Each is a function from a date to a cell, and ``table.py`` fits them all."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from darts_cnc._panel.calendar import YEAR, Dates
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.events import Events

# These lay out the cells of a saved table, and so are part of the format.
_LAST_DAYS = 3  # of a month or a quarter, which count from its end
_MONTH_STARTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # in a leap year
_HOURS = 24
_DAY_PARTS = 4
_HOLIDAY_CELLS = 6  # on, after or before a holiday, and at a weekend or not


class Cells(NamedTuple):
    """The cell of each distinct step."""

    numbers: np.ndarray  # -1 for none
    size: int  # the count of cells
    periods: np.ndarray  # consecutive numbers. Odd and even ones judge each other.


def day_slots(dates: Dates, most: float = np.inf) -> tuple[np.ndarray, int]:
    """Return each step's part of the day, and how many parts there are."""
    count = int(np.clip(round(1 / dates.step_days), 1, most))
    if count == 1:
        return np.zeros(len(dates.ticks), np.int64), 1
    return (dates.day_shares * count + 1e-6).astype(np.int64) % count, count


def day(dates: Dates, most: float = np.inf) -> Cells:
    return Cells(*day_slots(dates, most), dates.days)


def week(dates: Dates, most: float = np.inf) -> Cells:
    slots, count = day_slots(dates, most)
    return Cells(dates.weekdays * count + slots, 7 * count, (dates.days - dates.weekdays) // 7)


def weekend(dates: Dates) -> Cells:
    """Tell only workdays from the weekend, whose two days then judge each other."""
    slots, count = day_slots(dates)
    return Cells(
        dates.locale.workweek.at_weekend(dates.days) * count + slots, 2 * count, dates.days
    )


def counted(dates: Dates, period: int) -> Cells:
    return Cells(dates.ticks % period, period, dates.ticks // period)


def day_by_month(dates: Dates) -> Cells:
    slots, count = day_slots(dates, _HOURS)
    return Cells(dates.months % 12 * count + slots, 12 * count, dates.years)


def week_by_month(dates: Dates) -> Cells:
    return Cells(dates.months % 12 * 7 + dates.weekdays, 12 * 7, dates.years)


def day_of_month(dates: Dates) -> Cells:
    passed = dates.days_since(dates.months)
    left = -dates.days_since(dates.months + 1)
    return Cells(np.where(left <= _LAST_DAYS, 31 - left, passed), 31, dates.months)


def day_of_quarter(dates: Dates) -> Cells:
    return Cells(dates.months % 3 * 31 + day_of_month(dates).numbers, 93, dates.months // 3)


def nth_weekday(dates: Dates) -> Cells:
    return Cells(dates.days_since(dates.months) // 7 * 7 + dates.weekdays, 35, dates.months)


def month_ends(dates: Dates) -> Cells:
    """Give a cell to the last working day of a month, and one to the first."""
    days = dates.workdays(dates.days.min() - 40, dates.days.max() + 40)
    turns = np.flatnonzero(np.diff(days.view("datetime64[D]").astype("datetime64[M]")))
    ends = [np.isin(dates.days, days[turns + k]) for k in (0, 1)]
    return Cells(np.select(ends, [0, 1], -1), 2, dates.months)


def at_month_turns(dates: Dates) -> np.ndarray:
    """Return a mask of each month's first and last date, which have effects of their own."""
    return (dates.days_since(dates.months) == 0) | (dates.days_since(dates.months + 1) == -1)


def time_of_year(dates: Dates) -> Cells:
    """Use the months for long steps, and else the days of a leap year."""
    month = dates.months % 12
    if dates.step_days >= 28:
        return Cells(month, 12, dates.years)
    return Cells(_MONTH_STARTS[month] + dates.days_since(dates.months), 366, dates.years)


def leap_day(dates: Dates) -> Cells:
    years = np.arange(dates.years.min() - 1, dates.years.max() + 2) - 1970
    days = years.view("datetime64[Y]").astype("datetime64[D]") + np.timedelta64(59, "D")
    leaps = days[days.astype("datetime64[M]").view(np.int64) % 12 == 1].view(np.int64)
    return Cells(dates.counts(leaps) - 1, 1, dates.years // 4)


def any_holiday(dates: Dates) -> Cells:
    """Tell apart a holiday and the days next to it, weekends, and the parts of a day.

    The periods are the holidays' codes, so what they have in common is judged on other holidays.
    """
    parts = _day_parts(dates.step_days)
    events = dates.locale.events
    assert events is not None
    near = np.array([events.first(*dates.spans(shift)) for shift in (0, -1, 1)])
    side = (near >= 0).argmax(0)
    codes = np.take_along_axis(near, side[None], 0)[0]
    weekend = events.workweek.at_weekend(dates.days) & (dates.step_days < 2)
    numbers = (2 * side + weekend) * parts + (dates.day_shares * parts).astype(np.int64)
    return Cells(np.where(codes < 0, -1, numbers), _HOLIDAY_CELLS * parts, codes)


def named_holiday(dates: Dates) -> Cells:
    assert dates.locale.events is not None
    numbers, count, codes = any_holiday(dates)
    named = np.where(codes < 0, -1, codes * count + numbers)
    return Cells(named, count * len(dates.locale.events.names), dates.years)


def observed_holiday(dates: Dates) -> Cells:
    """Keep the named cells of a day that stands in for a holiday, and of its neighbours."""
    events = dates.locale.events
    assert events is not None
    numbers, count, years = named_holiday(dates)
    shifts = np.array([0, -1, 1])[numbers * 3 * len(events.names) // count % 3]
    observed = np.isin(dates.days + shifts, events.observed)
    return Cells(np.where(observed, numbers, -1), count, years)


def near_observed(dates: Dates) -> np.ndarray:
    """Return a mask of the days that stand in for a holiday, and of their neighbours."""
    if dates.locale.events is None or dates.step_days >= 2:
        return np.zeros(len(dates.ticks), bool)
    return np.isin(dates.days, np.add.outer(dates.locale.events.observed, [-1, 0, 1]))


def own_days(events: Events, step_days: float, by_name: bool) -> np.ndarray:
    """Return each holiday's cells (events, parts of the day) on its own day, or -1 for a period.

    One that mostly falls on a weekend gets those of a weekend.
    """
    codes = np.arange(len(events.names))
    parts = _day_parts(step_days)
    days, own = events.holidays
    votes = np.bincount(own, np.where(events.workweek.at_weekend(days), 1, -1), len(codes))
    first = ((votes > 0) & (step_days < 2)) * parts + by_name * codes * _HOLIDAY_CELLS * parts
    return np.where(events.apart[:, None], -1, first[:, None] + np.arange(parts))


def _day_parts(step_days: float) -> int:
    return _DAY_PARTS if step_days < 1 else 1


SEASON_DAYS = {"day": 1, "week": 7, "month": 30.4, "year": 365.25}


class Shape(Enum):
    """What a season's table is expected to look like, which decides how it is shrunk."""

    CYCLE = auto()  # It is seen so often that a series borrows from its cluster alone.
    SMOOTH = auto()  # Neighbouring cells are alike.
    SHARED = auto()  # It counts only as far as odd and even periods agree.
    EVENT = auto()  # Each cell has a value of its own, and most steps have no cell.
    SPARSE = auto()  # A few cells stand far out, and the others are zero.
    RECURRING = auto()  # The same, but odd and even periods must each show such a cell.


class Season(NamedTuple):
    cells: Callable[..., Cells]
    part: str  # of an explanation
    shape: Shape
    steps: tuple[float, float]  # the shortest step that can have it, and the longest, in days
    least_days: float  # of history
    most_days: float = np.inf
    # It marks the dates that another cause may explain. They get the effect, but do not teach it.
    confounded: Callable[[Dates], np.ndarray] | None = None
    switch: str | None = None  # its name in the setting `calendar`, if that is not its part
    # The days over which each band of a smooth table is smoothed: for daily steps, and for longer.
    bands: tuple[tuple[int, ...], ...] = ()
    lasting: bool = False  # whether its cells last so long that only a year's mean is a level
    pooled_days: float = 0  # of history, up to which all series share one table


_HOURLY = (0, 0.5)
_DAILY = (0, 1.9)
# They are fitted in this order, each to what the others leave.
SEASONS = {
    "day": Season(day, "day", Shape.CYCLE, _HOURLY, 2),
    "weekend": Season(weekend, "week", Shape.CYCLE, _DAILY, 4, most_days=14),
    "week": Season(week, "week", Shape.CYCLE, (0, 6.9), 14),
    "any_holiday": Season(any_holiday, "holidays", Shape.SHARED, _DAILY, 0),
    "named_holiday": Season(named_holiday, "holidays", Shape.EVENT, _DAILY, 0),
    "observed_holiday": Season(observed_holiday, "holidays", Shape.EVENT, _DAILY, 0),
    "day_by_month": Season(day_by_month, "day", Shape.SHARED, _HOURLY, 2 * YEAR),
    "week_by_month": Season(week_by_month, "week", Shape.SHARED, (0, 1), 2 * YEAR),
    "month_ends": Season(month_ends, "month", Shape.SPARSE, _DAILY, 90, confounded=at_month_turns),
    "month": Season(day_of_month, "month", Shape.SMOOTH, (0, 7), 90, bands=((3, 1), (7,))),
    "nth_weekday": Season(nth_weekday, "month", Shape.RECURRING, _DAILY, 120),
    "quarter": Season(day_of_quarter, "month", Shape.RECURRING, _DAILY, 270),
    "peaks": Season(
        time_of_year,
        "year",
        Shape.SPARSE,
        (0, 31.9),
        YEAR / 2,
        confounded=near_observed,
        switch="peaks",
        pooled_days=YEAR,  # In a short history, peaks for each series would outweigh the data.
    ),
    "year": Season(
        time_of_year,
        "year",
        Shape.SMOOTH,
        (0, 99),
        np.nextafter(YEAR, np.inf),
        bands=((29, 7, 1), (21, 7)),
        lasting=True,
    ),
    "leap_day": Season(leap_day, "year", Shape.SPARSE, (28, 99), 2 * YEAR),
}


def season_name(period: int, clock: Clock) -> str:
    """Name a season of so many steps after the cycle of the calendar that is about as long."""
    days = period * clock.mean_step_days
    alike = (name for name, length in SEASON_DAYS.items() if abs(days / length - 1) < 0.05)
    return next(alike, f"season_{period}")


def seasons_to_count(seasons: Sequence[int], calendar: Sequence[str], clock: Clock) -> int:
    """Return how many of the first seasons are counted in steps, as the calendar lacks them.

    Undated series depend on this: without it, the error on M4's hourly series is 50% higher.
    """
    lacking = (k for k, one in enumerate(seasons, 1) if season_name(one, clock) not in calendar)
    return max(lacking, default=0)
