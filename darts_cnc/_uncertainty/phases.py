"""Seasonal heteroscedasticity: the panel's factors for the hour, the weekday and the month."""

from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.cells import day_slots
from darts_cnc._panel.dates import Dates
from darts_cnc._uncertainty.means import OUTLIER, TINY

# Frozen, as it sets the limit of a blend.
MOST_PHASES = 24

_LEAST_FACTOR = 0.05
_LONGEST_STEP = 100  # days, up to which the months differ


class Cycle(NamedTuple):
    """The places of some steps in a cycle. The arrays have the shape (n or 1, steps)."""

    phases: np.ndarray
    size: int  # the count of phases
    periods: np.ndarray  # consecutive numbers of the day, week or year that each step is in


def cycles_of(dates: Dates, season: int) -> list[Cycle]:
    """Return the cycles that these dates have, or for undated steps the place in the season."""
    found = []
    if np.isnan(dates.step_days):
        count = min(season, MOST_PHASES)
        found.append((dates.ticks % season * count // season, count, dates.ticks // season))
    if dates.step_days < 7:
        found.append((*day_slots(dates, MOST_PHASES), dates.days))
        found.append((dates.weekdays, 7, (dates.days - dates.weekdays) // 7))
    if dates.step_days < _LONGEST_STEP:
        found.append((dates.months % 12, 12, dates.years))
    return [Cycle(dates.expand(a), count, dates.expand(b)) for a, count, b in found if count > 1]


def panel_phases(errors: np.ndarray, weights: np.ndarray, cycles: list[Cycle]) -> np.ndarray:
    """Fit each cycle in turn to absolute errors (cases, knots), and join their logarithms."""
    means = (weights * errors).sum(0) / (weights.sum(0) + TINY)
    ratios, tables = errors / (means + TINY), [np.zeros(0)]
    for cycle in cycles:
        tables.append(_log_factors(np.minimum(ratios, 2 * OUTLIER), weights, cycle))
        ratios /= np.exp(tables[-1][cycle.phases])
    return np.concatenate(tables)


def _log_factors(ratios: np.ndarray, weights: np.ndarray, cycle: Cycle) -> np.ndarray:
    """Return the logarithm of each phase's mean ratio, over the mean of all.

    It is shrunk as a table of effects is, by how far odd and even periods agree. So one wild month
    is no season.
    """
    cells = (2 * cycle.phases + cycle.periods % 2).ravel()
    sums, totals = (
        np.bincount(cells, one.ravel(), 2 * cycle.size).reshape(-1, 2)
        for one in (ratios * weights, weights)
    )
    mean = sums.sum() / (totals.sum() + TINY) + TINY
    halves = np.log(np.maximum(sums / (totals + TINY) / mean, _LEAST_FACTOR))
    total = totals.sum(1)
    logs = np.log(np.maximum(sums.sum(1) / (total + TINY) / mean, _LEAST_FACTOR))
    paired = totals.prod(1) / (total + TINY)
    logs *= paired > 0
    noise = paired @ np.diff(halves)[:, 0] ** 2 * (1 + 2 / np.sqrt(1 + (paired > 0).sum()))
    return logs * max(1 - noise / (total @ logs**2 + TINY), 0)


def logs_at(table: np.ndarray, cycles: list[Cycle]) -> np.ndarray:
    """Return the sum (n or 1, steps or 1) of the cycles' entries, which lie one after another."""
    total, done = np.zeros((1, 1)), 0
    for cycle in cycles:
        total = total + table[done + cycle.phases]
        done += cycle.size
    return total
