"""What a year's history is needed for: the level around which its shape is measured, and age."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from darts_cnc._adjustment.term import FitContext, PartialResidual
from darts_cnc._linear.normal_means import kept_share
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import YEAR

_LONGEST_STEP = 100  # days
_USUAL_CHANGE = 0.5  # in a year, on the linked scale


def around_the_year(context: FitContext, residual: PartialResidual) -> PartialResidual:
    """Return the residual with the mean of the year around each step as its local mean."""
    year = round(YEAR / context.dates.clock.mean_step_days)
    means, slopes = _yearly_means(residual, context.weights, year)
    # In a series that moves far within a year, a step up looks like a season.
    noise = residual.noise + np.maximum(year * np.abs(slopes) - _USUAL_CHANGE, 0) ** 2
    return replace(residual, local_mean=means, noise=noise)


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
