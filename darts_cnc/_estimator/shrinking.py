"""Means by cell, shrunk series → cluster → panel by as much as their evidence lacks.

A cell is a weekday, say, or a day of the year. The periods (weeks, years) are split into two
halves. What the halves agree on is signal, and what they differ in is noise, also where that
noise is shared by many series or lasts for many steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from darts_cnc._linear.ragged import bounds_of

_TINY = 1e-12
PRIOR_CELLS = 3  # The noise that is assumed counts as much as so many cells seen in both halves.
_CLUSTER_CELLS = 20  # The share of signal in a series' cluster counts as so many of its own cells.
_LOADING_PRIOR = 4.0  # A series takes a borrowed shape once, give or take a half.
_PEAK_ERRORS = 4.0


class Tally(NamedTuple):
    """Of g groups of series and C cells."""

    sums: np.ndarray  # (2, g, C) weighted, by half
    weights: np.ndarray  # (2, g, C)
    squares: np.ndarray  # (g, C)
    counts: np.ndarray  # (g, C)
    noise: np.ndarray  # (g,) the variance of a value of weight 1, were all values independent

    def less(self, table: np.ndarray) -> "Tally":
        """The tally of the values less their cell of the table."""
        squares = self.squares + table * (table * self.weights.sum(0) - 2 * self.sums.sum(0))
        return self._replace(sums=self.sums - self.weights * table, squares=squares)

    def grouped(self, sizes: np.ndarray) -> "Tally":
        """A quiet series counts more than a noisy one, but none counts without limit."""
        starts = bounds_of(sizes)[:-1]

        def total(x: np.ndarray, axis: int = -2) -> np.ndarray:
            return np.add.reduceat(x, starts, axis)

        typical = np.exp(total(np.log(self.noise), 0) / sizes).repeat(sizes)
        votes = 1 / (self.noise + typical)
        noise = total(votes**2 * self.noise, 0) / total(votes, 0)
        votes = votes[:, None]
        sums, weights = total(self.sums * votes), total(self.weights * votes)
        return Tally(sums, weights, total(self.squares * votes), total(self.counts), noise)


@dataclass(frozen=True)
class Shape:
    """A whole profile: each band of it keeps the share of its power that is signal."""

    widths: tuple[int, ...] = (1,)  # in cells, of the smoothing of each band
    trust: tuple[float, float, float] = (1, 1, 1)  # at most, in one half alone: panel to series

    def __call__(self, tally: Tally, depth: int, sizes: np.ndarray) -> np.ndarray:
        table = np.zeros(tally.counts.shape)
        for width in self.widths:
            sums = _around(tally.sums - tally.weights * table, width)
            weights = _around(tally.weights, width)
            weights *= weights > 1e-9 * weights.max((0, 2), keepdims=True)
            total = weights.sum(0)
            means, halves = sums.sum(0) / (total + _TINY) * (total > 0), sums / (weights + _TINY)
            cells = (total > 0).sum(1) + _TINY
            power = (total * means**2).sum(1) / cells

            paired = weights[0] * weights[1] / (total + _TINY)
            paired *= paired > 0.1 * total
            assumed = np.maximum(tally.noise, (1 - self.trust[depth]) * power)
            noise = (paired * (halves[0] - halves[1]) ** 2).sum(1) + PRIOR_CELLS * width * assumed
            noise /= (paired > 0).sum(1) + PRIOR_CELLS * width
            if depth < 2:  # Chance alone lifts the power by about this much.
                noise *= 1 + 2 * np.sqrt(width / (cells + width))
            share = np.maximum(1 - noise / (power + 1e-300), -1)
            if depth == 2:
                usual = (np.add.reduceat(share, bounds_of(sizes)[:-1]) / sizes).repeat(sizes)
                share = usual + (share - usual) * cells / (cells + _CLUSTER_CELLS * width)
            share = share.clip(0, 1 - 1e-9)
            evidence = (share / (1 - share) * cells / (total.sum(1) + _TINY))[:, None] * total
            table += means * evidence / (1 + evidence)
        return table


def peaks(tally: Tally, depth: int, sizes: np.ndarray) -> np.ndarray:
    """Only the cells that stand far out, and on which two values or more agree; those in full."""
    total = tally.weights.sum(0) + _TINY
    means, halves = tally.sums.sum(0) / total, tally.sums / (tally.weights + _TINY)
    typical = 1.25 * np.abs(means).sum(1) / np.maximum((tally.counts > 0).sum(1), 1)
    noise = np.maximum(tally.noise[:, None] / total, typical[:, None] ** 2)
    noise = np.maximum(noise, (tally.squares / total - means**2) / np.maximum(tally.counts - 1, 1))
    noise = np.maximum(noise, (tally.weights.min(0) > 0) * (halves[0] - halves[1]) ** 2 / 4)
    doubt = np.minimum(_PEAK_ERRORS**2 * noise / (means**2 + _TINY), 1)
    return means * (1 - doubt**2) * (tally.counts > 1.5)


Estimate = Callable[[Tally, int, np.ndarray], np.ndarray]


class Pooled(NamedTuple):
    """Tables of g groups of series."""

    tables: np.ndarray  # (g, C)
    # A table holds some of its group's noise, so the group seems to call for a multiple of it.
    seeming_loadings: np.ndarray  # (g,)

    @staticmethod
    def of(tally: Tally, estimate: Estimate, depth: int, sizes: np.ndarray) -> "Pooled":
        """From the tally of each series."""
        tally = tally.grouped(sizes)
        tables = estimate(tally, depth, sizes)
        agreement, power = _moments(tally, tables)
        return Pooled(tables, np.maximum(agreement / (power + 1e-300), 1))

    def borrowed(self, tally: Tally, sizes: np.ndarray) -> np.ndarray:
        """(n, C) each series' group's table, times the loading that suits the series."""
        tables, seeming = (x.repeat(sizes, 0) for x in self)
        agreement, power = _moments(tally, tables)
        prior = 2 * _LOADING_PRIOR * tally.noise
        return tables * ((agreement / seeming + prior) / (power + prior)).clip(0, 3)[:, None]


def of_series(tally: Tally, estimate: Estimate, panel: Pooled, sizes: np.ndarray) -> np.ndarray:
    """(n, C): so much of the panel's table, so much of the cluster's, and the series' own."""
    table = panel.borrowed(tally, sizes.sum())
    left = tally.less(table)
    table += Pooled.of(left, estimate, 1, sizes).borrowed(left, sizes)
    return table + estimate(tally.less(table), 2, sizes)


def of_young(tally: Tally, estimate: Estimate, lent: np.ndarray) -> np.ndarray:
    """(n, C): so much of the table that each series was lent, and its own."""
    alone = np.ones(len(lent), np.int64)
    table = Pooled(lent, 1.0 * alone).borrowed(tally, alone)
    return table + estimate(tally.less(table), 2, alone)


def _moments(tally: Tally, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (tally.sums.sum(0) * tables).sum(1), (tally.weights.sum(0) * tables**2).sum(1)


def _around(x: np.ndarray, width: int) -> np.ndarray:
    """Sums under a triangle of height 1, on a circle of cells."""
    if width == 1:
        return x.copy()
    return width * uniform_filter1d(uniform_filter1d(x, width, mode="wrap"), width, mode="wrap")
