"""From the centre of a forecast on the linked scale to its mean or its median."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.link import Link, intermittent, slowness, small_counts, zero_shares
from darts_cnc._linear.per_series import PerSeries

_LIFTS = -0.5, 3.0  # the bounds of a factor, less 1
_PRIOR_STEPS = 8  # A factor of 1 counts as so many values.
_LEAST_STRETCHES = 8  # in a history, of which two are left out


def checked_point(point: object) -> str:
    if not isinstance(point, str) or point not in ("mean", "median"):
        raise ValueError(f"`point` must be 'mean' or 'median', not {point!r}.")
    return point


@dataclass(frozen=True)
class Point(PerSeries):
    factors: np.ndarray  # (n,)
    cuts: np.ndarray  # (n,) A forecast up to this is zero.
    nonnegative: np.ndarray  # (n,)
    whole: np.ndarray  # (n,) whether a forecast is rounded, as the median of a count is
    skews: np.ndarray  # (n,) what is added before that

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
        plain, known = Point.plain(values), ~np.isnan(values + fits)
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
        point, shares = Point.plain(values), slowness(zero_shares(values))
        whole = small_counts(values) & point.nonnegative
        point = replace(point, whole=whole, skews=whole * ((1 - link.power) / 2 - 1 / 6))
        rows = np.flatnonzero(shares)
        values, link = values[rows], link.take(rows)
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
