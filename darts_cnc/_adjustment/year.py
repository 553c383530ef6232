"""The time of year: peaks on a date, the shape of the whole year, and a day or week by month."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy.ndimage import uniform_filter1d

from darts_cnc._adjustment.seasonal import day_slots
from darts_cnc._adjustment.shrinkage import Estimator, WienerFilter, clear_cells, thresholded
from darts_cnc._adjustment.table import Cells, TableTerm
from darts_cnc._adjustment.term import FitContext, PartialResidual
from darts_cnc._linear.normal_means import kept_share
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import YEAR, Dates

_LONGEST_STEP = 100  # days

# Frozen: saved models' forecasts depend on these two.
_MONTH_STARTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # in a leap year
_DAY_SLOTS = 24

# A shape that has been seen once may be no season. The more series share it, the likelier it is.
_TRUST = (0.7, 0.4, 0.1)
_USUAL_CHANGE = 0.5  # in a year, on the linked scale


class _Yearly(TableTerm):
    yearly = slow = whole_days = True

    def part(self, clock: Clock) -> str:
        return "year"

    def cells(self, dates: Dates) -> Cells:
        """Use the months for long steps, and else the days of a leap year."""
        month = dates.months % 12
        if dates.step_days >= 28:
            return Cells(month, 12, dates.years)
        return Cells(_MONTH_STARTS[month] + dates.days_since(dates.months), 366, dates.years)


class Peaks(_Yearly):
    """Dates that stand far out of their surroundings. Once is enough, if many series agree."""

    name = switch = "peaks"
    rare = True

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days < 32 and context.days >= YEAR / 2

    def differs_by_series(self, context: FitContext) -> bool:
        """Say no for short histories, where a table per series would outweigh the data."""
        return context.days > YEAR

    def estimator(self, context: FitContext) -> Estimator:
        return thresholded

    def completed(self, panel: np.ndarray, seen: np.ndarray, context: FitContext) -> np.ndarray:
        """Give a new date the nearest one's value, since weeks fall on other dates each year."""
        if not (1 < context.dates.step_days < 28 and seen.any()):
            return panel
        apart = np.abs(np.arange(len(panel))[:, None] - np.flatnonzero(seen))
        apart = np.minimum(apart, len(panel) - apart)
        nearest = apart == apart.min(1, keepdims=True)
        return nearest @ panel[seen] / nearest.sum(1) * (2 * apart.min(1) <= context.dates.step_days)


class Year(_Yearly):
    name = switch = "year"

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days < _LONGEST_STEP and context.days > YEAR

    def estimator(self, context: FitContext) -> Estimator:
        days = context.dates.step_days
        if days < 28:
            return WienerFilter((29, 7, 1) if days < 2 else (21, 7), _TRUST, True)
        # So few cells would never outweigh the doubt, so it fades with each pair of years.
        pairs = max(context.days / YEAR / 2, 1)
        return WienerFilter((1,), tuple(1 - (1 - trust) / pairs for trust in _TRUST), True)

    def target(self, context: FitContext, residual: PartialResidual) -> PartialResidual:
        year = round(YEAR / context.dates.clock.mean_step_days)
        means, slopes = _yearly_means(residual, context.weights, year)
        # In a series that moves far within a year, a step up looks like a season.
        noise = residual.noise + np.maximum(year * np.abs(slopes) - _USUAL_CHANGE, 0) ** 2
        return replace(residual, local_mean=means, noise=noise)


class LeapDay(TableTerm):
    """The longer February. Any other month has the same length each year, which `Year` holds."""

    name, switch = "leap_day", "year"
    yearly = slow = rare = True

    def part(self, clock: Clock) -> str:
        return "year"

    def applies(self, context: FitContext) -> bool:
        return 28 <= context.dates.step_days < _LONGEST_STEP and context.days >= 2 * YEAR

    def cells(self, dates: Dates) -> Cells:
        years = np.arange(dates.years.min() - 1, dates.years.max() + 2) - 1970
        days = years.view("datetime64[Y]").astype("datetime64[D]") + np.timedelta64(59, "D")
        leaps = days[days.astype("datetime64[M]").view(np.int64) % 12 == 1].view(np.int64)
        return Cells(dates.counts(leaps) - 1, 1, dates.years // 4)

    def estimator(self, context: FitContext) -> Estimator:
        return clear_cells


class _ByMonth(TableTerm):
    """How the shortest cycle departs from its table in each month, if the years agree on that."""

    yearly = slow = True
    longest_step: ClassVar[float]  # days

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days <= self.longest_step and context.days >= 2 * YEAR

    def part(self, clock: Clock) -> str:
        return self.switch or self.name

    def estimator(self, context: FitContext) -> Estimator:
        return WienerFilter(trust=_TRUST, in_both_halves=True)


class DayByMonth(_ByMonth):
    name, switch, longest_step = "day_by_month", "day", 0.5

    def cells(self, dates: Dates) -> Cells:
        slots, count = day_slots(dates, _DAY_SLOTS)
        return Cells(dates.months % 12 * count + slots, 12 * count, dates.years)


class WeekByMonth(_ByMonth):
    name, switch, longest_step, whole_days = "week_by_month", "week", 1, True

    def cells(self, dates: Dates) -> Cells:
        return Cells(dates.months % 12 * 7 + dates.weekdays, 12 * 7, dates.years)


def young_below(clock: Clock, typical: int) -> float:
    """Return the length under which a series is young, given the panel's typical length.

    Where the panel has a yearly shape, that is half the typical length, but from one year to two.
    Elsewhere it is a quarter of the typical length.
    """
    if not (clock.step_days < _LONGEST_STEP and typical * clock.mean_step_days > YEAR):
        return typical / 4
    year = round(YEAR / clock.mean_step_days)
    return min(max(typical / 2, year), 2 * year)


def _yearly_means(
    residual: PartialResidual, weights: np.ndarray, year: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the year around each step, and the slope that continues it at the ends.

    The slope comes from the changes over a year, so a launch does not recur as a yearly drop.
    """
    values = residual.values
    sums, totals = (uniform_filter1d(x, year, mode="constant") for x in (values * weights, weights))
    means, steps = sums / np.maximum(totals, 1e-9), np.arange(values.shape[1])
    first, stop = (weights > 0).argmax(1), len(steps) - (weights[:, ::-1] > 0).argmax(1)
    low = np.minimum(first + year // 2, (first + stop) // 2)[:, None]
    high = np.maximum(stop[:, None] - (year + 1) // 2, low)
    at_low, at_high = np.take_along_axis(means, low, 1), np.take_along_axis(means, high, 1)
    overlap = np.maximum(high - low, 1)
    slope = (at_high - at_low) / overlap
    # With just over a year, the slope rests on a few steps.
    slope *= kept_share(slope**2, 4 * residual.noise[:, None] / (overlap * year**2))
    line = slope * steps
    np.add(line, at_low - slope * low, out=means, where=steps < low)
    np.add(line, at_high - slope * high, out=means, where=steps > high)
    return means, slope[:, 0]
