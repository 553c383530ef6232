"""Steady growth and its momentum: shrunk series → cluster → panel, and damped in a forecast."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.momentum import Momentum
from darts_cnc._adjustment.term import FitContext
from darts_cnc._linear.normal_means import shrunk, signal_variance
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.ragged import bounds_of

_STRETCHES = 8  # enough to measure how rises differ, and long enough to average out noise
_RECENCY = np.geomspace(0.2, 1, _STRETCHES - 1)  # the rises' weights, a prior belief
# The means of a random walk's stretches move together, so their rises vary too little.
_WALK_FACTOR = 1.3


@dataclass(frozen=True)
class Trend(PerSeries):
    """A history is cut into stretches. Growth is what the rises between their means agree on.

    Series compare in units of their own typical rise, so a noisy one does not sway the others.
    """

    shared = ("damping", "panel", "variances")

    damping: float  # the share of growth that lasts from one forecast step to the next
    panel: float  # growth in typical rises
    variances: np.ndarray  # (2,) of a cluster's around that, and of a series' around its cluster's
    growth: np.ndarray  # (n,) per step, on the linked scale
    anchors: np.ndarray  # (n,) the tick at which the line is zero
    momentum: Momentum

    @staticmethod
    def of(
        values: np.ndarray,
        context: FitContext,
        damping: float,
        prior: "Trend | None",
        expected: np.ndarray | None = None,
    ) -> "Trend":
        """Fit the growth of values (n, T), which may stop short of the context's last steps.

        Without a ``prior``, they stand for the panel. ``expected`` is the growth to expect of
        each young series, and NaN for the others. The rises of a young one are mostly noise.
        """
        n, sizes = len(values), context.sizes
        anchors = np.broadcast_to(context.exogenous.ticks[:, values.shape[1] - 1], n).copy()
        if not damping:
            return Trend(damping, 0.0, np.zeros(2), np.zeros(n), anchors, Momentum.none(n))
        counted = context.weights[:, : values.shape[1]] > 0
        rises, weights = _rises(values, counted)
        typical = np.sqrt((weights * rises**2).sum(1) / (weights.sum(1) + 1e-12))
        # Short stretches rise further by chance alone, which is no reason to expect more growth.
        spans = np.minimum(np.maximum.accumulate(~np.isnan(values), 1).sum(1) / context.length, 1)
        units, weights = typical * np.sqrt(spans), weights * (spans * (typical > 1e-12))[:, None]
        rises = rises / (units[:, None] + 1e-300)

        expected = np.full(n, np.nan) if expected is None else expected
        young, alone = ~np.isnan(expected), np.ones(n, np.int64)
        weights = weights * ~young[:, None]
        panel = prior.panel if prior else _mean_rises(rises, weights, np.array([n]), None)[0][0]
        shares, variances = np.full(n, panel), []
        for tier, groups in enumerate((sizes, alone)):
            known = prior.variances[tier] if prior else None
            departures, variance = _mean_rises(rises - shares[:, None], weights, groups, known)
            shares += departures.repeat(groups)
            variances.append(variance)
        growth = shares * units
        growth = np.where(young, expected, growth * _steadiness(growth, typical, values))
        left = np.where(counted, values - growth[:, None] * np.arange(values.shape[1]), np.nan)
        momentum = Momentum.none(n)
        if not prior or len(prior.momentum.panel):  # A model of 0.2.0 has none.
            momentum = Momentum.of(left, sizes, prior.momentum.panel if prior else None)
        return Trend(damping, float(panel), np.array(variances), growth, anchors, momentum)

    def scaled(self, shares: np.ndarray) -> "Trend":
        """Keep these shares (n,) of each series' growth, and of its momentum's gain."""
        momentum = replace(self.momentum, gains=shares * self.momentum.gains)
        return replace(self, growth=shares * self.growth, momentum=momentum)

    def path(self, values: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the trend of values (n, T) at these ticks (n or 1, T), and `Momentum.slopes`."""
        if not self.damping:
            return np.zeros((len(values), 1)), self.momentum.slopes(values)
        line = self.growth[:, None] * (ticks - self.anchors[:, None])
        slopes = self.momentum.slopes(values - line)
        return line + slopes[:, :-1].cumsum(1), slopes

    def gained(self, slopes: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Return the growth (n, origins or 1, steps) by these offsets, for slopes (n, origins).

        The steady part is ``growth * (1 + d + ... + d**h)`` (Gardner and McKenzie, 1985).
        """
        steady = self.growth[:, None, None] * np.cumsum(self.damping ** np.arange(ahead[-1] + 1.0))
        steady = steady[..., ahead]
        return steady + self.momentum.gained(slopes, ahead) if slopes.any() else steady


def _steadiness(growth: np.ndarray, typical: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the share of growth to count on. It seldom lasts in a series that wanders beside it.

    That is growth over the typical rise, without all that plain noise can explain of the latter.
    """
    changes = np.diff(values) - growth[:, None]
    counts = np.maximum((~np.isnan(changes)).sum(1), 1)
    noise = np.nansum(changes**2, 1) / counts / np.maximum(counts / _STRETCHES, 1) ** 3
    return np.abs(growth) / np.sqrt(np.maximum(typical**2 - noise, growth**2) + 1e-300)


def _rises(values: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rises per step (n, stretches - 1) between equally full stretches, and weights."""
    known, n = counted & ~np.isnan(values), len(values)
    ranks = known.cumsum(1)
    stretches = (ranks - 1) * _STRETCHES // np.maximum(ranks[:, -1:], _STRETCHES)
    cells = (np.arange(n)[:, None] * _STRETCHES + stretches)[known]
    counts, sums, times = (
        np.bincount(cells, x, n * _STRETCHES).reshape(n, -1)
        for x in (None, values[known], known.nonzero()[1])
    )
    rises, spans = (np.diff(x / np.maximum(counts, 1)) for x in (sums, times))
    whole = counts[:, 1:] > 0
    return np.where(whole, rises / np.maximum(spans, 1), 0), whole * _RECENCY


def _mean_rises(
    rises: np.ndarray, weights: np.ndarray, sizes: np.ndarray, variance: float | None
) -> tuple[np.ndarray, float]:
    """Return each group's mean rise, shrunk toward zero, and the variance of the true ones.

    The error is measured between stretches, so a swing that many series share counts once.
    """
    sums, weights = (np.add.reduceat(x, bounds_of(sizes)[:-1]) for x in (rises * weights, weights))
    rises, spare = sums / (weights + 1e-12), (weights > 0).sum(1) - 1
    weights = weights / (weights.sum(1, keepdims=True) + 1e-12)
    means = (weights * rises).sum(1)
    errors = (weights * (rises - means[:, None]) ** 2).sum(1) * _WALK_FACTOR / np.maximum(spare, 1)
    judged = spare > 1
    if variance is None:
        variance = signal_variance(means, errors, 1.0 * judged)
    return shrunk(means, errors, variance) * judged, variance
