"""Cannibalisation: what lifts one member of a cluster may take sales from another.

A series' *lift* is the effect of its own covariates. On the link's scale, member i gains

    pooled * Σ_j share_j * lift_j  +  Σ_(a few j) rate_ij * lift_j

over the other members j, each with its share of the cluster's sales. No rate is positive. The
panel's pooled rate is zero unless it is a clear value, and it sets how far the others may stray.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.effects.term import FitContext
from darts_cnc._numerics.arrays import bounds_of, ranges
from darts_cnc._numerics.empirical_bayes import clear_share, shrunk
from darts_cnc._numerics.records import Floats, Ints, PerSeries
from darts_cnc._panel.panel import Panel

# These limit the work.
_PAIRS = 3
_ROUNDS = 4
_LARGEST_CLUSTER = 64
_LEAST_NEW = 0.1  # of a lift's variance. With less beside the series' own, they share one plan.
_PAIR_SPREAD = 2.0  # times a member's part of the pooled rate. It was measured on `orange_juice`.
_MOST_MISJUDGED = 0.5  # the share of its own lift that a series may have owed to the others'


class RivalEdges(NamedTuple):
    rows: np.ndarray  # ascending
    rivals: np.ndarray
    rates: np.ndarray

    def taken(self, lifts: Panel, rows: np.ndarray, count: int) -> np.ndarray:
        """Return what these rows gain in their last steps (rows, count), given everyone's lifts."""
        firsts, stops = (self.rows.searchsorted(rows, side) for side in ("left", "right"))
        found = np.zeros((len(rows), count))
        edges = ranges(firsts, stops - firsts)
        values = lifts.stretches(self.rivals[edges], lifts.ends[self.rows[edges]] - count, count)
        owners = np.arange(len(rows)).repeat(stops - firsts)
        np.add.at(found, owners, np.nan_to_num(values) * self.rates[edges, None])
        return found


@dataclass(frozen=True)
class Rivals(PerSeries):
    pooled: Annotated[Floats, "n"]  # the same for a whole cluster
    shares: Annotated[Floats, "n"]
    ranks: Annotated[Ints, "n pairs"]  # of the few members, within the cluster
    rates: Annotated[Floats, "n pairs"]

    @staticmethod
    def of(groups: Iterable["Regressions"], n: int, panel: float) -> tuple["Rivals", np.ndarray]:
        """Fit each cluster around the ``panel``'s pooled rate.

        Also return the factor (n,) by which each series' own lift then changes.
        """
        pairs = np.zeros((n, _PAIRS))
        found = Rivals(np.zeros(n), np.zeros(n), pairs.astype(np.int64), pairs)
        own = np.ones(n)
        for group in groups:
            fitted, own[group.rows] = group.fitted(panel)
            for whole, part in zip(found.arrays().values(), fitted.arrays().values()):
                whole[group.rows] = part
        return found, own

    def edges(self, sizes: np.ndarray) -> RivalEdges:
        """Return who takes from whom, where the rows are whole clusters of these sizes."""
        firsts = bounds_of(sizes)[:-1].repeat(sizes)
        sizes = sizes.repeat(sizes)
        counts = sizes * (self.pooled != 0)
        rows = np.arange(len(sizes)).repeat(counts)
        rivals = ranges(firsts, counts)
        rates = self.pooled[rows] * self.shares[rivals] * (rows != rivals)
        few = np.nonzero(self.rates)
        rows = np.r_[rows, few[0]]
        rivals = np.r_[rivals, firsts[few[0]] + self.ranks[few]]
        order = np.argsort(rows, kind="stable")
        return RivalEdges(rows[order], rivals[order], np.r_[rates, self.rates[few]][order])


class Regressions:
    """In g clusters of m members, those of each member's residuals y on all members' lifts x.

    Both have the shape (g, m, T). In a (g, m, m) array, the member comes before its rival.
    """

    def __init__(self, rows: np.ndarray, x: np.ndarray, y: np.ndarray, sales: np.ndarray) -> None:
        self.rows = rows
        self.shares = sales / sales.sum(1, keepdims=True)
        gram, products, errors = (a @ b.swapaxes(1, 2) for a, b in ((x, x), (y, x), (y, y)))
        powers, squares = (one.diagonal(0, 1, 2) + 1e-12 for one in (gram, errors))
        # Each series has its own lift already, so that is taken out of the others'.
        self._gram = gram
        along = gram / powers[..., None]
        self._along = along
        self._products = products - along * products.diagonal(0, 1, 2)[..., None]
        left = gram.diagonal(0, 1, 2)[:, None] - along * gram
        new = left > _LEAST_NEW * powers[:, None] + 1e-9
        self._powers = np.where(new, left, np.inf)
        # Autocorrelation, and errors that the members share, make the evidence less than it seems.
        lasting = ((y[..., 1:] * y[..., :-1]).sum(2) / squares).clip(0, 0.95)
        counts = np.maximum(np.count_nonzero(y, 2), 1)
        self._noise = (squares / counts * (1 + lasting) / (1 - lasting))[..., None]
        correlations = errors / np.sqrt(squares[..., None] * squares[:, None])
        design_effect = np.maximum(correlations.sum((1, 2)) / rows.shape[1], 1)

        pool = self.shares[:, None] * new
        self._with_pool = pool @ gram - along * (gram * pool).sum(2, keepdims=True)
        self._precision = self._total(self._with_pool * pool) + 1e-12
        self.estimate = self._total(self._products * pool) / self._precision
        self.noise = design_effect / self._precision

    def _total(self, values: np.ndarray) -> np.ndarray:
        """Sum over each cluster, in which a member counts by its precision."""
        return (values / self._noise).sum((1, 2))

    def fitted(self, panel: float) -> tuple[Rivals, np.ndarray]:
        """Return the rivals, with the axes (g, m) for rows, and the own lifts' factors.

        The pooled rate and the pairs are each fitted in turn to what the other leaves.
        """
        explained = np.zeros(len(self.rows))
        for _ in range(_ROUNDS):
            departure = shrunk(self.estimate - explained - panel, self.noise, panel**2)
            pooled = np.minimum(panel + departure, 0)[:, None]
            ranks, rates = self._pairs(pooled, panel)
            paired = rates.any((1, 2))
            if not paired.any():
                break
            taken = self._total(rates * _of_rivals(self._with_pool, ranks)) / self._precision
            explained = np.where(paired, taken, explained)
        others = self.shares[:, None] * (1 - np.eye(self.rows.shape[1]))
        owed = pooled * (self._along * others).sum(2)
        owed += (rates * _of_rivals(self._along, ranks)).sum(2)
        # The own lift must make up for all that is owed. Where it may not, the rates give way.
        kept = _MOST_MISJUDGED / np.maximum(np.abs(owed).max(1, keepdims=True), _MOST_MISJUDGED)
        own = 1 - owed * kept
        # The rates were measured on the lifts as they were.
        rates *= kept[..., None] / _of_rivals(own[:, None], ranks)
        return Rivals(pooled * kept, self.shares / own, ranks * (rates != 0), rates), own

    def _pairs(self, pooled: np.ndarray, panel: float) -> tuple[np.ndarray, np.ndarray]:
        """Find each member's few rivals, by forward selection."""
        products = self._products - pooled[..., None] * self._with_pool
        gram = self._gram
        signal = (_PAIR_SPREAD * panel / self.rows.shape[1]) ** 2
        rates = np.zeros((*self.rows.shape, _PAIRS))
        ranks = rates.astype(np.int64)
        # A member loses no more than its rival gains, in units or else as a share of its sales.
        # Without that, a lift of almost nothing would explain any residual, at a huge rate.
        steepest = -np.maximum(self.shares[:, None] / self.shares[..., None], 1)
        for k in np.arange(_PAIRS)[:, None]:
            ranks[..., k] = best = (products / np.sqrt(self._powers)).argmin(2, keepdims=True)
            power = _of_rivals(self._powers, best)
            estimate = (_of_rivals(products, best) / power).clip(max=0)
            least = _of_rivals(steepest, best) - (rates * (ranks == best)).sum(2, keepdims=True)
            rates[..., k] = rate = np.maximum(shrunk(estimate, self._noise / power, signal), least)
            if not rate.any():
                break
            with_best = np.take_along_axis(gram, best, 1) - _of_rivals(self._along, best) * gram
            products -= rate * with_best
        return ranks, rates


def _of_rivals(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, ranks, 2)


def regressions_of(
    left: np.ndarray, lifts: Panel, sales: np.ndarray, context: FitContext
) -> Iterator[Regressions]:
    """Yield those of what the effects leave (n, T), by size. ``sales`` are the series' means."""
    known = (context.weights > 0) & ~np.isnan(left)
    sizes = context.sizes
    sides = (np.nan_to_num(one) for one in (lifts.values.reshape(left.shape), left))
    both = np.array([(one - context.local_mean(one)) * known for one in sides])
    for size in np.unique(sizes[(sizes > 1) & (sizes <= _LARGEST_CLUSTER)]):
        rows = bounds_of(sizes)[:-1][sizes == size, None] + np.arange(size)
        ends = lifts.ends[rows]
        x, y = _aligned(both[:, rows], (ends.max(1, keepdims=True) - ends).clip(0, left.shape[1]))
        yield Regressions(rows, x, y, sales[rows])


def panel_rate(regressions: Iterable[Regressions]) -> float:
    """Return the pooled rate that these clusters have in common, if it is a clear value."""
    found = [(one.estimate, 1 / one.noise) for one in regressions]
    if not found:
        return 0.0
    estimates, weights = map(np.concatenate, zip(*found))
    total = weights.sum()
    mean = estimates @ weights / total
    noise = max(1 / total, ((weights * (estimates - mean)) ** 2).sum() / total**2)
    return float(min(mean, 0) * clear_share(mean, noise))


def _aligned(values: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """Move each series of (2, g, m, T) back by so many steps, so that a column is one time."""
    if not behind.any():
        return values
    found = np.zeros((*values.shape[:3], values.shape[3] + behind.max()))
    for back in np.unique(behind):
        start = behind.max() - back
        rows = behind == back
        found[:, rows, start : start + values.shape[3]] = values[:, rows]
    return found
