"""The seasons. Each is a function from a date to a cell, and ``table.py`` fits them all."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment import cells
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import YEAR, Dates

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
    cells: Callable[..., cells.Cells]
    part: str  # of an explanation
    shape: Shape
    steps: tuple[float, float]  # the shortest step that can have it, and the longest, in days
    least_days: float  # of history
    most_days: float = np.inf
    # It marks the dates that another cause may explain. They get the effect, but do not teach it.
    confounded: Callable[[Dates], np.ndarray] | None = None


_HOURLY, _DAILY = (0, 0.5), (0, 1.9)
# They are fitted in this order, each to what the others leave.
SEASONS = {
    "day": Season(cells.day, "day", Shape.CYCLE, _HOURLY, 2),
    "weekend": Season(cells.weekend, "week", Shape.CYCLE, _DAILY, 4, most_days=14),
    "week": Season(cells.week, "week", Shape.CYCLE, (0, 6.9), 14),
    "any_holiday": Season(cells.any_holiday, "holidays", Shape.SHARED, _DAILY, 0),
    "named_holiday": Season(cells.named_holiday, "holidays", Shape.EVENT, _DAILY, 0),
    "observed_holiday": Season(cells.observed_holiday, "holidays", Shape.EVENT, _DAILY, 0),
    "day_by_month": Season(cells.day_by_month, "day", Shape.SHARED, _HOURLY, 2 * YEAR),
    "week_by_month": Season(cells.week_by_month, "week", Shape.SHARED, (0, 1), 2 * YEAR),
    "month_ends": Season(
        cells.month_ends, "month", Shape.SPARSE, _DAILY, 90, confounded=cells.at_month_turns
    ),
    "month": Season(cells.day_of_month, "month", Shape.SMOOTH, (0, 7), 90),
    "nth_weekday": Season(cells.nth_weekday, "month", Shape.RECURRING, _DAILY, 120),
    "quarter": Season(cells.day_of_quarter, "month", Shape.RECURRING, _DAILY, 270),
    "peaks": Season(
        cells.time_of_year,
        "year",
        Shape.SPARSE,
        (0, 31.9),
        YEAR / 2,
        confounded=cells.near_observed,
    ),
    "year": Season(cells.time_of_year, "year", Shape.SMOOTH, (0, 99), np.nextafter(YEAR, np.inf)),
    "leap_day": Season(cells.leap_day, "year", Shape.SPARSE, (28, 99), 2 * YEAR),
}


def season_name(period: int, clock: Clock) -> str:
    """Name a season of so many steps after the cycle of the calendar that is about as long."""
    days = period * clock.mean_step_days
    alike = (name for name, length in SEASON_DAYS.items() if abs(days / length - 1) < 0.05)
    return next(alike, f"season_{period}")


def seasons_to_count(seasons: Sequence[int], calendar: Sequence[str], clock: Clock) -> int:
    """Return how many of the first seasons are counted in steps, as the calendar lacks them."""
    lacking = (k for k, one in enumerate(seasons, 1) if season_name(one, clock) not in calendar)
    return max(lacking, default=0)
