"""Means by cell, shrunk series → cluster → panel by as much as their evidence lacks.

A cell is a weekday, say, or a day of the year. The periods (weeks, years) are split into two
halves. What the halves agree on is signal, and what they differ in is noise, also where that
noise is shared by many series or lasts for many steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from darts_cnc._numerics import loops
from darts_cnc._numerics.arrays import run_sums
from darts_cnc._numerics.empirical_bayes import CLEAR_ERRORS, clear_share, kept_share

_TINY = 1e-12
PRIOR_CELLS = 3  # The noise that is assumed counts as much as so many cells seen in both halves.
# These two were measured on hourly and five-minute panels: the share of all frequencies over which
# a spectrum is smoothed, and the factor by which a group's power must exceed its noise.
_BANDWIDTH = 0.01
_CHANCE_LIFT = 1.5
_FEW_VALUES = 6.5  # in a cell. Two of a slow mover's sales would make up a peak there.
_USUAL_CELLS = 0.95  # the share of a sparse table's cells that are taken to be noise
_LOADING_PRIOR = 4.0  # A series takes a shared shape once, give or take a half.


class Tier(IntEnum):
    PANEL, CLUSTER, SERIES = range(3)


class CellSums(NamedTuple):
    """The sufficient statistics of g groups of series in C cells."""

    values: np.ndarray  # (2, g, C) weighted, by half
    weights: np.ndarray  # (2, g, C)
    counts: np.ndarray  # (g, C)
    noise: np.ndarray  # (g,) the variance of a value of weight 1, were all values independent

    def less(self, table: np.ndarray) -> "CellSums":
        """Return the sums of the values less their cell of the table."""
        return self._replace(values=self.values - self.weights * table) if table.any() else self

    def grouped(self, sizes: np.ndarray) -> "CellSums":
        """Add up each group. A series counts by its precision, but none without limit."""
        typical = np.exp(run_sums(np.log(self.noise), 1 / sizes.repeat(sizes), sizes))
        precisions = 1 / (self.noise + typical.repeat(sizes))
        values, weights = (
            np.array([run_sums(half, precisions, sizes) for half in x])
            for x in (self.values, self.weights)
        )
        counts, totals = (run_sums(x, np.ones(len(x)), sizes) for x in (self.counts, precisions))
        noise = run_sums(self.noise, precisions**2, sizes) / totals
        return CellSums(values, weights, counts, noise)


@dataclass(frozen=True)
class WienerFilter:
    """It shrinks a table band by band, from smooth to rough, as a Wiener filter does.

    A band with power P and noise N keeps the share ``1 - N / P``, which is also the James-Stein
    factor. A cell with less weight than the others keeps less.
    """

    widths: tuple[int, ...] = (1,)  # in cells, of the smoothing of each band
    trust: tuple[float, ...] = (1, 1, 1)  # at most, in one half alone: panel to series
    in_both_halves: bool = False  # whether all that only one half shows is noise

    def __call__(self, stats: CellSums, tier: Tier) -> np.ndarray:
        table = np.zeros(stats.values.shape[1:])
        for width in self.widths:
            means, total, (cells, power, pairs, *noises) = loops.smooth_band(
                stats.values, stats.weights, table, width
            )
            cells += _TINY
            power /= cells
            assumed = np.maximum(stats.noise, (1 - self.trust[tier]) * power)
            differences = np.maximum(*noises) if self.in_both_halves else noises[0]
            noise = (differences + PRIOR_CELLS * width * assumed) / (pairs + PRIOR_CELLS * width)
            noise *= 1 + 2 * np.sqrt(width / (cells + width))  # Chance lifts the power so much.
            share = np.maximum(1 - noise / (power + 1e-300), 0)
            signal = share * cells / (total.sum(1) + _TINY)
            means *= kept_share(signal[:, None] * total, 1 - share[:, None])
            table += means
        return table


def spectral(stats: CellSums, tier: Tier) -> np.ndarray:
    """Apply a Wiener filter to each frequency of a cycle that has many cells.

    The noise's spectrum is that of the difference between the halves. It need not be white: what
    lasts for hours blurs a day's slow waves, and leaves its sharp edges clear.
    """
    a, b = stats.weights
    size = stats.weights.shape[2]
    total = a + b + _TINY
    halves = stats.values / (stats.weights + _TINY)
    seen = a + b > 1e-9 * total.max(1, keepdims=True)
    paired = a * b > 0.1 * total**2
    cells = seen.sum(1, keepdims=True)
    pairs = paired.sum(1, keepdims=True)
    spectrum = fft.rfft(stats.values.sum(0) / total * seen)
    power = gaussian_filter1d(np.abs(spectrum) ** 2, _BANDWIDTH * size, mode="mirror")

    noise = np.abs(fft.rfft((halves[0] - halves[1]) * np.sqrt(a * b) / total * paired)) ** 2
    noise = gaussian_filter1d(noise, max(2 * _BANDWIDTH * size, 1.5), mode="mirror")
    white = stats.noise[:, None] * cells / (total.sum(1, keepdims=True) + 1e-9)
    noise = cells * (noise + PRIOR_CELLS * white) / (pairs + PRIOR_CELLS)
    noise *= 1 if tier == Tier.SERIES else _CHANCE_LIFT
    return fft.irfft(spectrum * np.maximum(1 - noise / (power + _TINY), 0), size)


def thresholded(stats: CellSums, tier: Tier, mostly_zero: bool = True) -> np.ndarray:
    """Keep only the cells that stand far out, and on which two values or more agree.

    If the true values are ``mostly_zero``, the typical cell shows the noise too.
    """
    total = stats.weights[0] + stats.weights[1] + _TINY
    means = (stats.values[0] + stats.values[1]) / total
    heights = np.abs(means)
    table = np.zeros(means.shape)
    typical = 1.25 * heights.sum(1) / np.maximum(np.count_nonzero(stats.counts, 1), 1)
    typical *= mostly_zero
    far = np.flatnonzero(heights > CLEAR_ERRORS * typical[:, None])
    rows, cells = np.divmod(far, means.shape[1])
    total = total[rows, cells]
    means = means[rows, cells]
    counts = stats.counts[rows, cells]
    weights = stats.weights[:, rows, cells]
    halves = stats.values[:, rows, cells] / (weights + _TINY)
    noise = np.maximum(stats.noise[rows] / total, typical[rows] ** 2)
    apart = (weights.min(0) > 0) * (halves[0] - halves[1]) ** 2 / 4
    kept = np.abs(means) * clear_share(means, np.maximum(noise, apart))
    if mostly_zero:  # Else only the halves' difference shows the noise that series share.
        # A peak whose height varies keeps what both halves show. Each has twice the noise.
        least = np.abs(halves).min(0) * (halves[0] * halves[1] > 0)
        kept = np.maximum(kept, least * clear_share(least, 2 * noise))
    table[rows, cells] = np.copysign(kept, means) * (counts > 1.5)
    return table


def confirmed(stats: CellSums, tier: Tier) -> np.ndarray:
    """Keep the cells that stand far out in odd and in even periods alike.

    Where rare values make many cells large by chance, a cell must stand out of those too.
    """
    table = thresholded(stats, tier) * (stats.counts > _FEW_VALUES)
    rows = np.flatnonzero(table.any(1))
    first, second = stats.values[:, rows] / (stats.weights[:, rows] + _TINY)
    both = np.minimum(np.abs(first), np.abs(second)) * (first * second > 0)
    usual = np.quantile(np.abs(first + second) / 2, _USUAL_CELLS, axis=1, keepdims=True)
    table[rows] *= both > CLEAR_ERRORS * usual / ndtri((1 + _USUAL_CELLS) / 2)
    return table


TableEstimator = Callable[[CellSums, Tier], np.ndarray]


def series_tables(
    stats: CellSums, estimator: TableEstimator, priors: np.ndarray, sizes: np.ndarray | None
) -> np.ndarray:
    """Return tables (n, C): a multiple of the prior, one of the cluster's table, and an own part.

    The ``priors`` are the panel's table (1, C), or in a cold start each series' own (n, C). There
    are then no ``sizes`` of clusters.
    """
    table = _loaded(stats, priors, 1.0) if priors.any() else np.zeros(stats.counts.shape)
    if sizes is not None:
        left = stats.less(table)
        clusters = left.grouped(sizes)
        shared = estimator(clusters, Tier.CLUSTER)
        if shared.any():
            # It holds some of its cluster's noise, so the members seem to call for a multiple.
            products, power = _moments(clusters, shared)
            biases = np.maximum(products / (power + 1e-300), 1)
            table += _loaded(left, shared.repeat(sizes, 0), biases.repeat(sizes))
    return table + estimator(stats.less(table), Tier.SERIES)


def _loaded(stats: CellSums, tables: np.ndarray, biases: np.ndarray | float) -> np.ndarray:
    """Return each series' table (n or 1, C) times its loading, which a ridge draws toward 1."""
    products, power = _moments(stats, tables)
    prior = 2 * _LOADING_PRIOR * stats.noise
    return tables * ((products / biases + prior) / (power + prior)).clip(0, 3)[:, None]


def _moments(stats: CellSums, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    products = np.einsum("hnc,nc->n", stats.values, tables)
    return products, np.einsum("hnc,nc->n", stats.weights, tables * tables)
