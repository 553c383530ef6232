"""The link ``g``, on whose scale effects add up, and the way back to a mean or a median."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from darts_cnc._numerics import loops
from darts_cnc._numerics.arrays import mean_and_scale
from darts_cnc._numerics.records import Flags, Floats, PerSeries

_MOST_NEGATIVE = 0.05  # the share of negative values, such as returns, that a root or log allows
_STEADIEST = 30.0  # the mean over the deviation, beyond which a series is stretched
_FEW = 8  # Fewer values may be steady by chance.
_TOP = 2.0  # times the highest value: where the logarithm turns straight again
_RATIOS = 0.2, 5.0  # the bounds on how far a young series' mean may be from its usual one
_INTERMITTENT = 0.3  # the share of zeros; Syntetos and Boylan's (2005) cut-off is 0.24
_MANY_ZEROS = 0.4  # the share from which a series is wholly a slow mover
_MOST_CLUMPING = 3.0  # the multiple in `zero_shares`, measured on the benchmarks' slow movers
_MOST_COUNTED = 8.0  # Where sales are larger, whole numbers make no difference.
# The weights halve so often in a history, but no faster.
_HALVINGS = 10
_LEAST_HALF_LIFE = 30


def zero_shares(values: np.ndarray) -> np.ndarray:
    """Return the share of zeros in each series' recent life, under exponential weights.

    Long runs of zeros, such as nights, make no slow mover. So the share is at most a multiple of
    the chance that a zero follows a sale. The two are equal if the zeros are independent.
    """
    half_lives = np.maximum((~np.isnan(values)).sum(1) / _HALVINGS, _LEAST_HALF_LIFE)
    sums = np.zeros((4, len(values)))
    loops.sum_zeros(np.ascontiguousarray(values), 0.5 ** (1 / half_lives), sums)
    known, zeros, after_sales, stops = sums
    shares = zeros / (known + 1e-300)
    return np.minimum(shares, _MOST_CLUMPING * (stops + shares) / (after_sales + 1))


def intermittent(zeros: np.ndarray) -> np.ndarray:
    """Return a mask of the series that are often zero, from their `zero_shares`."""
    return zeros > _INTERMITTENT


def intermittency(zeros: np.ndarray) -> np.ndarray:
    """Say by its `zero_shares` how far each series is a slow mover, from 0 to 1."""
    return np.minimum(zeros / _MANY_ZEROS, 1)


def few(values: np.ndarray) -> np.ndarray:
    """Return a mask of the series (n, T) that are too short to show how much they vary."""
    return (~np.isnan(values)).sum(1) < _FEW


def small_counts(values: np.ndarray) -> np.ndarray:
    """Return a mask of the series (n, T) whose sales are small whole numbers."""
    sales = np.fmax(values, 0)
    small = np.sqrt(sales).sum(1) < _MOST_COUNTED**0.5 * np.count_nonzero(sales, 1)
    small[small] = ~(np.abs(values[small] - np.rint(values[small])) > 0).any(1)
    return small


@dataclass(frozen=True)
class Link(PerSeries):
    """A Box-Cox power of 1, 0.5 or 0, scaled so that 0.01 is about 1% of the series' mean.

    The logarithm turns straight again far above all that a series has shown. So an effect or a
    drift that is carried beyond its evidence grows as a line, and not as an exponential.
    """

    power: Annotated[Floats, "n"]  # 1, 0.5 or 0
    size: Annotated[Floats, "n"]  # the mean absolute value
    stretch: Annotated[Floats, "n"]  # above 1 for a series so steady that 1% would be a huge change
    top: Annotated[Floats, "n"]  # over the size
    knee: float = (
        0.05  # of the mean. Below it the logarithm turns straight, so that it takes zeros.
    )

    @staticmethod
    def of(values: np.ndarray, power: np.ndarray | float) -> "Link":
        """Scale a link to each series (n, T). One that is often negative keeps the identity."""
        missing = np.isnan(values)
        known = 1.0 * ~missing
        x = np.where(missing, 0, values)
        sizes = np.abs(x)
        counts = np.maximum(known.sum(1), 1)
        size = sizes.sum(1) / counts
        size[size == 0] = 1
        positive = (x < 0).sum(1) <= _MOST_NEGATIVE * counts
        stretch = np.maximum(size / (_STEADIEST * mean_and_scale(x, known)[1]), 1)
        top = _TOP * np.maximum(sizes.max(1) / size, 1)
        return Link(np.where(positive, power, 1.0), size, stretch, top)

    @property
    def highest(self) -> np.ndarray:
        """Return the largest absolute value (n,) that each series has had."""
        return self.top * self.size / _TOP

    def like(self, others: "Link", values: np.ndarray) -> "Link":
        """Give a series of few values, which may be steady by chance, the others' stretch."""
        return replace(self, stretch=np.where(few(values), np.median(others.stretch), self.stretch))

    def resized(self, values: np.ndarray, effects: np.ndarray) -> "Link":
        """Return the link with the size that the values (n, T) would have without effects.

        A history that lies within one trough of the year is not the size of its series.
        """
        known = ~np.isnan(values)
        usual = self.inverse(self.transform(self.size[:, None]) + effects) / self.size[:, None]
        ratios = ((usual * known).sum(1) / np.maximum(known.sum(1), 1)).clip(*_RATIOS)
        ratios[(values < 0).any(1) | ~known.any(1)] = 1
        return replace(self, size=self.size / ratios, top=np.maximum(self.top * ratios, _TOP))

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Apply the link to values of shape (n, T)."""
        x = values / self.size[:, None]
        for rows in _rows(self.power == 0.5):
            part = x[rows]
            roots = np.abs(part)
            np.sqrt(roots, out=roots)
            roots += roots
            x[rows] = np.copysign(roots, part, out=roots) if (part < 0).any() else roots
        for rows in _rows(self.power == 0):
            top = self.top[rows, None]
            inside = np.maximum(np.minimum(x[rows], top), -top)
            sizes = np.abs(inside) / self.knee  # NumPy's `arcsinh` takes three times as long.
            logs = np.copysign(np.log(sizes + np.sqrt(sizes * sizes + 1)), inside)
            x[rows] = logs + (x[rows] - inside) / top
        if (self.stretch != 1).any():
            x *= self.stretch[:, None]
        return x

    def inverse(self, linked: np.ndarray) -> np.ndarray:
        """Undo `transform` on a contiguous array (n, ...), in place."""
        x = linked.reshape(len(linked), math.prod(linked.shape[1:]))
        roots = self.power == 0.5
        if (self.stretch != 1).any():
            x /= self.stretch[:, None]
        for rows in _rows(roots):
            x[rows] *= np.abs(x[rows])
        for rows in _rows(self.power == 0):
            top = self.top[rows, None]
            limit = np.arcsinh(top / self.knee)
            inside = np.maximum(np.minimum(x[rows], limit), -limit)
            grown = np.exp(inside)  # NumPy's `sinh` takes three times as long.
            x[rows] = (grown - 1 / grown) * (self.knee / 2) + (x[rows] - inside) * top
        x *= np.where(roots, self.size / 4, self.size)[:, None]
        return x.reshape(linked.shape)


def _rows(chosen: np.ndarray) -> list[slice | np.ndarray]:
    """Return an index for the rows of a mask, if there are any. A slice spares a copy."""
    return [] if not chosen.any() else [slice(None) if chosen.all() else chosen]


_LIFTS = -0.5, 3.0  # the bounds of a factor, less 1
_PRIOR_STEPS = 8  # A factor of 1 counts as so many values.
_LEAST_STRETCHES = 8  # in a history, of which two are left out


@dataclass(frozen=True)
class Point(PerSeries):
    factors: Annotated[Floats, "n"]
    cuts: Annotated[Floats, "n"]  # A forecast up to this is zero.
    nonnegative: Annotated[Flags, "n"]
    whole: Annotated[Flags, "n"]  # whether a forecast is rounded, as the median of a count is
    skews: Annotated[Floats, "n"]  # what is added before that

    @staticmethod
    def plain(values: np.ndarray) -> "Point":
        n = len(values)
        return Point(
            factors=np.ones(n),
            cuts=np.full(n, -np.inf),
            nonnegative=~np.any(values < 0, axis=1),
            whole=np.zeros(n, bool),
            skews=np.zeros(n),
        )

    @staticmethod
    def uncorrected(point: str, values: np.ndarray, link: Link) -> "Point":
        """Return what the values alone give: all but the factor of `mean`, which needs a fit."""
        return Point.median(values, link) if point == "median" else Point.plain(values)

    @staticmethod
    def mean(values: np.ndarray, fits: np.ndarray, doubted: int) -> "Point":
        """Correct the retransformation bias by a ratio estimator (Snowdon, 1991).

        A root, a logarithm and a robust loss all aim too low. The factor makes the one-step fits
        add up to the values, but for the largest excess over ``doubted`` steps, which may never
        recur, and the largest shortfall.
        """
        plain = Point.plain(values)
        known = ~np.isnan(values + fits)
        fits = np.where(known, np.maximum(fits, 0), 0)
        # An intermittent series' fit is of its mean already.
        steady = ~intermittent(zero_shares(values))[:, None]
        excess = np.where(known & steady, values - fits, 0)
        widths = (known.sum(1, keepdims=True) // _LEAST_STRETCHES).clip(1, doubted)
        sums = np.pad(excess.cumsum(1), ((0, 0), (1, 0)))
        firsts = np.maximum(np.arange(sums.shape[1]) - widths, 0)
        stretches = sums - np.take_along_axis(sums, firsts, 1)
        lone = stretches.max(1) + stretches.min(1)
        totals = fits.sum(1)
        judged = (totals > 0) & (np.nansum(values, 1) > 0.9 * np.nansum(np.abs(values), 1))
        lifts = np.divide(excess.sum(1) - lone, totals, out=np.zeros(len(values)), where=judged)
        counts = known.sum(1)
        factors = 1 + lifts.clip(*_LIFTS) * counts / (counts + _PRIOR_STEPS)
        return replace(plain, factors=factors)

    @staticmethod
    def median(values: np.ndarray, link: Link) -> "Point":
        """Find the forecast below which zero is likelier than not, and so is the median.

        On the linked scale a forecast is the chance of a sale times its size, so the cut is half
        the size of a sale next to a zero. A short history must clear that by its error. The fewer
        zeros a series has had of late, the lower its cut.

        The medians of small counts are rounded. A Poisson count with the mean m has about the
        median ``round(m - 1/6)``, and under a link of the power p the centre ``m - (1 - p) / 2``.
        """
        point = Point.plain(values)
        shares = intermittency(zero_shares(values))
        whole = small_counts(values) & point.nonnegative
        point = replace(point, whole=whole, skews=whole * ((1 - link.power) / 2 - 1 / 6))
        rows = np.flatnonzero(shares)
        values = values[rows]
        link = link.take(rows)
        zero = np.pad(values == 0, ((0, 0), (1, 1)))
        sales = (values > 0) & (zero[:, :-2] | zero[:, 2:])
        sizes = np.where(sales, link.transform(values), 0).sum(1) / np.maximum(sales.sum(1), 1)
        sizes *= shares[rows]
        point.cuts[rows] = link.inverse(sizes * (0.5 + 1 / np.sqrt((~np.isnan(values)).sum(1))))
        return point

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return the point forecasts for centres of shape (n, ., .), as a new array."""
        finished = values * self.factors[:, None, None] + self.skews[:, None, None]
        if (self.cuts > 0).any():
            finished[(values <= self.cuts[:, None, None]) & (values > 0)] = 0
        return np.rint(finished, out=finished, where=self.whole[:, None, None])
