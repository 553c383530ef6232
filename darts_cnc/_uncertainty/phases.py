"""Factors for the time of day and the weekday."""

import numpy as np

from darts_cnc._adjustment.seasonal import day_slots
from darts_cnc._panel.dates import Dates
from darts_cnc._uncertainty.means import TINY, over, row_means

_MOST_PHASES = 24
_LEAST_FACTOR = 0.05

# For each cycle, the phase of each step (n or 1, T), and how many phases there are.
Cycles = list[tuple[np.ndarray, int]]


def cycles_of(dates: Dates, season: int) -> Cycles:
    """The hour and the weekday. For longer or undated steps, the place in the season."""
    if not dates.step_days < 7:
        count = min(season, _MOST_PHASES)
        return [(dates.expand(dates.ticks % season * count // season), count)] * (count > 1)
    slots, count = day_slots(dates, _MOST_PHASES)
    return [(dates.expand(slots), count)] * (count > 1) + [(dates.expand(dates.weekdays), 7)]


def fit_factors(
    ratios: np.ndarray, weights: np.ndarray, cycles: Cycles, pooled: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The panel's factors and each series'. A cycle is fitted to what those before it leave."""
    panel, done = np.ones(sum(count for _, count in cycles)), 0
    tables = np.ones((len(ratios), len(panel)), np.float32)
    for phases, count in cycles:
        part = slice(done, done := done + count)
        ratios = over(ratios, row_means(ratios, weights))
        panel[part] = _of_panel(ratios, weights, phases, count) if pooled is None else pooled[part]
        ratios /= panel[part][phases]
        own = _shrunk_means(ratios, weights, phases, count)
        tables[:, part], ratios = panel[part] * own, ratios / np.take_along_axis(own, phases, 1)
    return panel, tables


def _of_panel(
    ratios: np.ndarray, weights: np.ndarray, phases: np.ndarray, count: int
) -> np.ndarray:
    """Series share their shocks, so all that are at one step count as one value."""
    if len(phases) == 1:
        ratios, weights = row_means(ratios.T, weights.T), weights.sum(0)
    as_one = ratios.reshape(1, -1), weights.reshape(1, -1), phases.reshape(1, -1)
    return _shrunk_means(*as_one, count)[0]


def _shrunk_means(
    ratios: np.ndarray, weights: np.ndarray, phases: np.ndarray, count: int
) -> np.ndarray:
    """(n, count) They differ from 1 by as much as they differ beyond their own noise."""
    n, cells = len(ratios), np.arange(len(ratios))[:, None] * count + phases
    ratios = over(ratios, row_means(ratios, weights))
    sums, totals, squares = (
        np.bincount(cells.ravel(), x.ravel(), n * count).reshape(n, count)
        for x in (ratios * weights, weights, weights**2)
    )
    means, counts = sums / (totals + TINY), totals**2 / (squares + TINY)
    filled, values = (totals > 0).sum(1, keepdims=True), counts.sum(1, keepdims=True)
    within = row_means((ratios - means.take(cells)) ** 2, weights)[:, None]
    noise = (within * values + 1) / (np.maximum(values - filled, 0) + 1)
    between = (counts * (means - 1) ** 2).sum(1, keepdims=True) - noise * filled
    signal = counts * np.maximum(between, 0) / (values + TINY)
    return np.maximum(1 + (means - 1) * signal / (signal + noise), _LEAST_FACTOR)


def factors_at(tables: np.ndarray, cycles: Cycles) -> np.ndarray:
    """(n, T or 1)."""
    factors, done = np.ones((len(tables), 1)), 0
    for phases, count in cycles:
        factors = factors * np.take_along_axis(tables, done + phases, 1)
        done += count
    return factors
