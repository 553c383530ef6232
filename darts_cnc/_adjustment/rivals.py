"""Cannibalisation: what lifts one member of a cluster may take sales from another.

A series' *lift* is the effect of its own covariates. On the link's scale, member i gains

    pooled * Σ_j share_j * lift_j  +  Σ_(a few j) rate_ij * lift_j

over the other members j, each with its share of the cluster's sales. No rate is positive. The
panel's pooled rate is zero unless it is a clear value, and it sets how far the others may stray.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.term import FitContext
from darts_cnc._linear.normal_means import clear_share, shrunk
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._panel.panel import Panel

_PAIRS, _ROUNDS, _LARGEST_CLUSTER = 3, 4, 64  # limits on work
_LEAST_NEW = 0.1  # of a lift's variance. With less beside the series' own, they share one plan.
_PAIR_SPREAD = 2.0  # times a member's part of the pooled rate. It was measured on `orange_juice`.
_MOST_MISJUDGED = 0.5  # the share of its own lift that a series may have owed to the others'


class Edges(NamedTuple):
    rows: np.ndarray  # ascending
    rivals: np.ndarray
    rates: np.ndarray

    def taken(self, lifts: Panel, rows: np.ndarray, count: int) -> np.ndarray:
        """Return what these rows gain in their last steps (rows, count), given everyone's lifts."""
        firsts, stops = (self.rows.searchsorted(rows, side) for side in ("left", "right"))
        found, edges = np.zeros((len(rows), count)), ranges(firsts, stops - firsts)
        values = lifts.stretches(self.rivals[edges], lifts.ends[self.rows[edges]] - count, count)
        owners = np.arange(len(rows)).repeat(stops - firsts)
        np.add.at(found, owners, np.nan_to_num(values) * self.rates[edges, None])
        return found


@dataclass(frozen=True)
class Rivals(PerSeries):
    pooled: np.ndarray  # (n,) the same for a whole cluster
    shares: np.ndarray  # (n,)
    ranks: np.ndarray  # (n, pairs) of the few members, within the cluster
    rates: np.ndarray  # (n, pairs)

    @staticmethod
    def of(clusters: Iterable["Cluster"], n: int, panel: float) -> tuple["Rivals", np.ndarray]:
        """Fit each cluster around the ``panel``'s pooled rate.

        Also return the factor (n,) by which each series' own lift then changes.
        """
        pairs = np.zeros((n, _PAIRS))
        found, own = Rivals(np.zeros(n), np.zeros(n), pairs.astype(np.int64), pairs), np.ones(n)
        for cluster in clusters:
            rows = cluster.rows
            found.pooled[rows], found.ranks[rows], rates, own[rows] = cluster.fitted(panel)
            # The rates were measured on the lifts as they were.
            found.shares[rows] = cluster.shares / own[rows]
            found.rates[rows] = rates / own[rows][found.ranks[rows]]
        return found, own

    def edges(self, sizes: np.ndarray) -> Edges:
        """Return who takes from whom, where the rows are whole clusters of these sizes."""
        firsts, sizes = bounds_of(sizes)[:-1].repeat(sizes), sizes.repeat(sizes)
        counts = sizes * (self.pooled != 0)
        rows, rivals = np.arange(len(sizes)).repeat(counts), ranges(firsts, counts)
        rates = self.pooled[rows] * self.shares[rivals] * (rows != rivals)
        few = np.nonzero(self.rates)
        rows, rivals = np.r_[rows, few[0]], np.r_[rivals, firsts[few[0]] + self.ranks[few]]
        order = np.argsort(rows, kind="stable")
        return Edges(rows[order], rivals[order], np.r_[rates, self.rates[few]][order])


class Cluster:
    """The regression of each member's residuals y (m, T) on all members' lifts x (m, T)."""

    def __init__(self, rows: slice, x: np.ndarray, y: np.ndarray, shares: np.ndarray) -> None:
        self.rows, self.shares = rows, shares
        gram, products, errors = x @ x.T, y @ x.T, y @ y.T
        powers, squares = gram.diagonal() + 1e-12, errors.diagonal() + 1e-12
        # Each series has its own lift already, so that is taken out of the others'.
        self._along = along = gram / powers[:, None]
        self._grams = gram - along[:, :, None] * gram[:, None]
        self._products = products - along * products.diagonal()[:, None]
        self._new = self._grams.diagonal(0, 1, 2) > _LEAST_NEW * powers + 1e-9
        # Autocorrelation, and errors that the members share, make the evidence less than it seems.
        lasting = ((y[:, 1:] * y[:, :-1]).sum(1) / squares).clip(0, 0.95)
        self._noise = (
            squares / np.maximum(np.count_nonzero(y, 1), 1) * (1 + lasting) / (1 - lasting)
        )
        design_effect = max((errors / np.sqrt(np.outer(squares, squares))).sum() / len(x), 1)

        pool = shares * self._new
        self._with_pool = np.einsum("ijk,ik->ij", self._grams, pool)
        self._precision = (self._with_pool * pool).sum(1) @ (1 / self._noise) + 1e-12
        self.estimate = (self._products * pool).sum(1) @ (1 / self._noise) / self._precision
        self.noise = design_effect / self._precision

    def fitted(self, panel: float) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """Return the pooled rate, the pairs' ranks and rates, and the own lifts' factors.

        The pooled rate and the pairs are each fitted in turn to what the other leaves.
        """
        rows, explained = np.arange(len(self.shares))[:, None], 0.0
        for _ in range(_ROUNDS):
            departure = shrunk(self.estimate - explained - panel, self.noise, panel**2)
            ranks, rates = self._pairs(pooled := min(panel + float(departure), 0), panel)
            if not rates.any():
                break
            explained = (rates * self._with_pool[rows, ranks]).sum(1) @ (1 / self._noise)
            explained /= self._precision
        owed = pooled * (self._along * self.shares * (rows != rows.T)).sum(1)
        owed += (rates * self._along[rows, ranks]).sum(1)
        return pooled, ranks, rates, 1 - owed.clip(-_MOST_MISJUDGED, _MOST_MISJUDGED)

    def _pairs(self, pooled: float, panel: float) -> tuple[np.ndarray, np.ndarray]:
        """Find each member's few rivals, by forward selection."""
        m, rows = len(self.shares), np.arange(len(self.shares))
        products, signal = (
            self._products - pooled * self._with_pool,
            (_PAIR_SPREAD * panel / m) ** 2,
        )
        ranks, rates = np.zeros((m, _PAIRS), np.int64), np.zeros((m, _PAIRS))
        diagonals = np.where(self._new, self._grams.diagonal(0, 1, 2), np.inf)
        # A member loses no more than its rival gains, in units or else as a share of its sales.
        # Without that, a lift of almost nothing would explain any residual, at a huge rate.
        steepest = -np.maximum(self.shares / self.shares[:, None], 1)
        for k in range(_PAIRS):
            ranks[:, k] = best = (products / np.sqrt(diagonals)).argmin(1)
            estimates = (products / diagonals)[rows, best].clip(max=0)
            found = shrunk(estimates, self._noise / diagonals[rows, best], signal)
            so_far = (rates * (ranks == best[:, None])).sum(1)
            rates[:, k] = np.maximum(found, steepest[rows, best] - so_far)
            if not rates[:, k].any():
                break
            products -= rates[:, k, None] * self._grams[rows, best]
        return ranks, rates


def clusters_of(
    left: np.ndarray, lifts: Panel, sales: np.ndarray, context: FitContext
) -> Iterator[Cluster]:
    """Yield the regressions of what the effects leave (n, T). ``sales`` are the series' means."""
    known, bounds = (context.weights > 0) & ~np.isnan(left), bounds_of(context.sizes).tolist()
    sides = (np.nan_to_num(one) for one in (lifts.values.reshape(left.shape), left))
    both = np.array([(one - context.local_mean(one)) * known for one in sides])
    for rows in map(slice, bounds, bounds[1:]):
        if 1 < rows.stop - rows.start <= _LARGEST_CLUSTER:
            behind = (lifts.ends[rows].max() - lifts.ends[rows]).clip(0, left.shape[1])
            x, y = _aligned(both[:, rows], behind)
            yield Cluster(rows, x, y, sales[rows] / sales[rows].sum())


def panel_rate(clusters: Iterable[Cluster]) -> float:
    """Return the pooled rate that these clusters have in common, if it is a clear value."""
    found = np.array([(one.estimate, 1 / one.noise) for one in clusters]).reshape(-1, 2)
    if not len(found):
        return 0.0
    (estimates, weights), total = found.T, found[:, 1].sum()
    mean = estimates @ weights / total
    noise = max(1 / total, ((weights * (estimates - mean)) ** 2).sum() / total**2)
    return float(min(mean, 0) * clear_share(mean, noise))


def _aligned(values: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """Move each series of (2, m, T) back by so many steps, so that a column is one time."""
    if not behind.any():
        return values
    found = np.zeros((*values.shape[:2], values.shape[2] + behind.max()))
    for k, start in enumerate(behind.max() - behind):
        found[:, k, start : start + values.shape[2]] = values[:, k]
    return found
