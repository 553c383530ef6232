"""A level shift: one sudden change that has lasted ever since.

The history before it is scaled to the present level, as in X-13ARIMA's prior adjustment. Else the
shift would pass for a season or for growth, and the effects would keep their old size.

With the means of w values, the *rise* at a step is the mean after it less the mean before, less the
same on that date of the years next to it. A shift is a rise by which all later values also exceed
all earlier ones, which stands far out of the series' other rises, and which the last values have
not clearly undone.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from darts_cnc._numerics.arrays import known_means
from darts_cnc._numerics.empirical_bayes import clear_share
from darts_cnc._numerics.records import Floats, Ints, PerSeries

_HELD = 0.6  # the share of a rise by which all later values must exceed all earlier ones
_OVER_WANDERING = 1.5  # A series that moves nearly as far by itself teaches the dynamics enough.
_UNDONE_ERRORS = 2.5  # standard errors, by which the last values must have gone back
_LARGEST_SQUARE = 6.0  # among a hundred normal values. Heavier tails raise the noise to match.


@dataclass(frozen=True)
class LevelShifts(PerSeries):
    ticks: Annotated[Ints, "n"]  # of the first step at the new level
    ratios: Annotated[Floats, "n"]  # of the new level to the old, which is 1 without a shift

    @staticmethod
    def none(n: int) -> "LevelShifts":
        return LevelShifts(np.zeros(n, np.int64), np.ones(n))

    def factors(self, ticks: np.ndarray) -> np.ndarray:
        """Return what takes the values at these ticks (n or 1, T) to the present level."""
        if (self.ratios == 1).all():
            return np.ones((len(self.ratios), 1))
        return np.where(ticks < self.ticks[:, None], self.ratios[:, None], 1)


def clearest_shifts(
    values: np.ndarray, pending: np.ndarray, width: int, year: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' (n, T) column of a shift, and its levels (n, 2) before and after it.

    Without a clear shift they are equal. ``year`` is in steps, or 0 if there is none. The values
    of the mask ``pending`` are in doubt. They cannot make a shift, but may undo one.
    """
    n, count = values.shape
    if count <= 2 * width + 1:
        return np.zeros(n, np.int64), np.zeros((n, 2))
    known = ~np.isnan(values) & ~pending
    sums, counts = (np.zeros((n, count + 1)) for _ in range(2))
    np.cumsum(np.where(known, values, 0), 1, out=sums[:, 1:])
    np.cumsum(known, 1, out=counts[:, 1:])
    means = _means(
        sums[:, width:] - sums[:, :-width], counts[:, width:] - counts[:, :-width], width
    )
    rises = means[:, width:] - means[:, :-width]  # Column c is the rise at step c + width.
    inner = np.s_[:, width:-width]
    earlier = _means(sums[inner], counts[inner], width)
    later = _means(sums[:, -1:] - sums[inner], counts[:, -1:] - counts[inner], width)
    held = _least(rises, later - earlier)
    if 0 < year < rises.shape[1]:
        padded = np.pad(rises, ((0, 0), (year, year)), constant_values=np.nan)
        before = padded[:, : -2 * year]
        after = padded[:, 2 * year :]
        rises = rises - np.nan_to_num((np.fmax(before, after) + np.fmin(before, after)) / 2)
    held = np.where(held * rises > _HELD * rises**2, _least(held, rises), 0)
    held[:, -1] = 0  # That one is still in doubt.
    rows = np.arange(n)
    best = np.abs(held).argmax(1)
    heights = np.where(held[rows, best] != 0, rises[rows, best], 0)
    apart = np.abs(np.arange(rises.shape[1]) - best[:, None])
    others = rises - heights[:, None] * (1 - apart / width).clip(0)
    if year:
        others[np.abs(apart - year) < width] = np.nan
    others **= 2
    noise = np.maximum(known_means(others), np.fmax.reduce(others, 1) / _LARGEST_SQUARE)
    # Few other rises say little of the noise.
    noise *= 1 + width / ((~np.isnan(others) & (apart >= width)).sum(1) + 1e-9)
    heights *= np.nan_to_num(clear_share(heights, noise))
    is_later = np.arange(means.shape[1]) > best[:, None] + width // 2
    left = means - np.where(is_later, later[rows, best, None], earlier[rows, best, None])
    heights *= heights**2 > _OVER_WANDERING**2 * known_means(left**2)
    levels = np.nan_to_num(means[rows, best + width])
    heights *= ~_undone(values[:, -width:] - levels[:, None], heights, noise * width / 2)
    return best + width, np.column_stack([levels - heights, levels])


def _undone(last: np.ndarray, heights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Say which series have clearly gone over half of the way back, in any run up to their end.

    ``last`` (n, k) are the last values less the new level, and ``variances`` (n,) those of a value.
    """
    counts = np.cumsum(~np.isnan(last[:, ::-1]), 1)
    back = -np.sign(heights)[:, None] * np.nancumsum(last[:, ::-1], 1)
    by_chance = _UNDONE_ERRORS * np.sqrt(variances[:, None] * counts)
    return (back > np.maximum(by_chance, counts * np.abs(heights)[:, None] / 2)).any(1)


def _means(sums: np.ndarray, counts: np.ndarray, width: int) -> np.ndarray:
    """Divide, but give NaN for a mean of under half that many values."""
    return sums / np.where(2 * counts > width, counts, np.nan)


def _least(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the one that is nearer to zero, or zero where the signs differ or one is NaN."""
    return np.where(first * second > 0, np.where(np.abs(first) < np.abs(second), first, second), 0)
