"""The day of the year: peaks on a date, and the shape of the whole year."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from darts_cnc._estimator.shrinking import Estimate, Shape, peaks
from darts_cnc._estimator.table import Cells, DailyTable
from darts_cnc._estimator.term import Design, Remainder
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import Dates

YEAR, _LONGEST_STEP = 365.25, 100

# Frozen: saved models' forecasts depend on it.
_MONTH_STARTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])  # in a leap year

# A shape that has been seen once may be drift. The more series share it, the less likely that is.
_TRUST = (0.7, 0.4, 0.1)
_DRIFT_NOISE = 1.0
_USUAL_DRIFT = 0.5  # a year, on the linked scale


class _Yearly(DailyTable):
    part, yearly, slow = "year", True, True

    @classmethod
    def cells(cls, dates: Dates) -> Cells:
        """Months, or else the days of a leap year."""
        month = dates.months % 12
        if dates.step_days >= 28:
            return Cells(month, 12, dates.years)
        return Cells(_MONTH_STARTS[month] + dates.days_since(dates.months), 366, dates.years)


class Peaks(_Yearly):
    """Dates that stand far out of their surroundings. Once is enough, if many series agree."""

    name = "peaks"

    @classmethod
    def applies(cls, design: Design) -> bool:
        return design.steps.dates.step_days < 32 and design.days >= YEAR / 2

    @classmethod
    def differs_by_series(cls, design: Design) -> bool:
        return design.days > YEAR

    @classmethod
    def estimate(cls, design: Design) -> Estimate:
        return peaks

    @classmethod
    def completed(cls, panel: np.ndarray, seen: np.ndarray, design: Design) -> np.ndarray:
        """Weeks fall on other dates each year. A new date follows the nearest one seen."""
        if not (1 < design.steps.dates.step_days < 28 and seen.any()):
            return panel
        apart = np.abs(np.arange(len(panel))[:, None] - np.flatnonzero(seen))
        apart = np.minimum(apart, len(panel) - apart)
        nearest = apart == apart.min(1, keepdims=True)
        return nearest @ panel[seen] / nearest.sum(1)

    @classmethod
    def target(cls, design: Design, remainder: Remainder) -> Remainder:
        return replace(remainder, weights=design.weights)


class Year(_Yearly):
    name = "year"

    @classmethod
    def applies(cls, design: Design) -> bool:
        return design.steps.dates.step_days < _LONGEST_STEP and design.days > YEAR

    @classmethod
    def estimate(cls, design: Design) -> Estimate:
        days = design.steps.dates.step_days
        return Shape((1,) if days >= 28 else (29, 7, 1) if days < 2 else (21, 7), _TRUST)

    @classmethod
    def target(cls, design: Design, remainder: Remainder) -> Remainder:
        year = round(YEAR / design.steps.dates.clock.mean_step_days)
        drift, slopes = _drift(remainder, design.weights, year)
        # In a series that moves far within a year, a step up looks like a season.
        noise = (
            remainder.noise
            + _DRIFT_NOISE * np.maximum(year * np.abs(slopes) - _USUAL_DRIFT, 0) ** 2
        )
        return replace(remainder, level=drift, noise=noise)


def young_below(clock: Clock, typical: int) -> float:
    """The length under which a series is young.

    Where the panel has a yearly shape, that is half the typical length, but from one year to two.
    Elsewhere it is a quarter of the typical length.
    """
    if not (clock.step_days < _LONGEST_STEP and typical * clock.mean_step_days > YEAR):
        return typical / 4
    year = round(YEAR / clock.mean_step_days)
    return min(max(typical / 2, year), 2 * year)


def _drift(remainder: Remainder, weights: np.ndarray, year: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the year around each step. In the first and last half year, a line.

    Its slope, which is returned too, comes from the changes over a year, so a launch does not
    recur as a yearly drop.
    """
    values = remainder.values
    sums, totals = (uniform_filter1d(x, year, mode="constant") for x in (values * weights, weights))
    means, steps = sums / np.maximum(totals, 1e-9), np.arange(values.shape[1])
    first, stop = (weights > 0).argmax(1), len(steps) - (weights[:, ::-1] > 0).argmax(1)
    low = np.minimum(first + year // 2, (first + stop) // 2)[:, None]
    high = np.maximum(stop[:, None] - (year + 1) // 2, low)
    at_low, at_high = np.take_along_axis(means, low, 1), np.take_along_axis(means, high, 1)
    overlap = np.maximum(high - low, 1)
    slope = (at_high - at_low) / overlap
    slope *= slope**2 / (slope**2 + 4 * remainder.noise[:, None] / (overlap * year**2))
    line = slope * steps
    np.add(line, at_low - slope * low, out=means, where=steps < low)
    np.add(line, at_high - slope * high, out=means, where=steps > high)
    return means, slope[:, 0]
