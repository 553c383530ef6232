"""Seasonal heteroscedasticity: the panel's factors for the time of day and the weekday."""

import numpy as np

from darts_cnc._adjustment.seasonal import day_slots
from darts_cnc._linear.normal_means import kept_share, signal_variance
from darts_cnc._panel.dates import Dates
from darts_cnc._uncertainty.means import TINY, over, row_means

# Frozen, as it sets the limit of a blend.
_MOST_PHASES = 24

_LEAST_FACTOR = 0.05

# For each cycle, the phase of each step (n or 1, T), and how many phases there are.
Cycles = list[tuple[np.ndarray, int]]


def cycles_of(dates: Dates, season: int) -> Cycles:
    """Return the hour and the weekday, or for longer or undated steps the place in the season."""
    if not dates.step_days < 7:
        count = min(season, _MOST_PHASES)
        return [(dates.expand(dates.ticks % season * count // season), count)] * (count > 1)
    slots, count = day_slots(dates, _MOST_PHASES)
    return [(dates.expand(slots), count)] * (count > 1) + [(dates.expand(dates.weekdays), 7)]


def fit_factors(ratios: np.ndarray, weights: np.ndarray, cycles: Cycles) -> np.ndarray:
    """Fit factors to errors (n, T), cycle after cycle, each to what those before it leave."""
    found = [np.zeros(0)]
    for phases, count in cycles:
        x, w = (ratios := over(ratios, row_means(ratios, weights))), weights
        if len(phases) == 1:  # Series share their shocks, so all at one step count as one value.
            x, w = row_means(x.T, w.T), w.sum(0)
        found.append(_shrunk_means(x.ravel(), w.ravel(), phases.ravel(), count))
        ratios = ratios / found[-1][phases]
    return np.concatenate(found)


def _shrunk_means(x: np.ndarray, weights: np.ndarray, phases: np.ndarray, count: int) -> np.ndarray:
    """Return the mean of each phase over the mean of all, shrunk toward 1."""
    x = x / (x @ weights / (weights.sum() + TINY) + TINY)
    sums, totals, squares = (
        np.bincount(phases, v, count) for v in (x * weights, weights, weights**2)
    )
    means, counts = sums / (totals + TINY), totals**2 / (squares + TINY)
    within = (x - means[phases]) ** 2 @ weights / (weights.sum() + TINY)
    variance = (within * counts.sum() + 1) / (max(counts.sum() - (totals > 0).sum(), 0) + 1)
    noise = variance / (counts + 1e-9)
    share = kept_share(signal_variance(means - 1, noise, counts), noise)
    return np.maximum(1 + (means - 1) * share, _LEAST_FACTOR)


def factors_at(table: np.ndarray, cycles: Cycles) -> np.ndarray:
    """Return the product of the cycles' factors, of shape (n or 1, T or 1)."""
    factors, done = np.ones((1, 1)), 0
    for phases, count in cycles:
        factors = factors * table[done + phases]
        done += count
    return factors
