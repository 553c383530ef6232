"""The clusters that stand for the whole panel, up to a fixed amount of work."""

import numpy as np

_SEARCH, _PANEL = (300, 2), (1000, 4)  # the most series, and the least clusters
_MOST_VALUES = 300_000
GOLDEN = (5**0.5 - 1) / 2


def panel_sample(sizes: np.ndarray, values: np.ndarray, seed: int) -> np.ndarray:
    """Those that give the panel's part of the equation, for the series and the values in each."""
    return _spread(sizes, values, seed, _PANEL)


def search_sample(sizes: np.ndarray, values: np.ndarray, seed: int) -> np.ndarray:
    """Those on which settings are compared. They are all in the `panel_sample`."""
    return _spread(sizes, values, seed, _SEARCH)


def tuning_steps(lengths: np.ndarray) -> int:
    """How many last steps of a sample's series are used. A long one must not pad them all."""
    return int(max(4 * np.median(lengths), 8 * _MOST_VALUES // len(lengths)))


def _spread(
    sizes: np.ndarray, values: np.ndarray, seed: int, limits: tuple[int, int]
) -> np.ndarray:
    """Evenly over the labels. METIS numbers like clusters alike, so each kind gets its share."""
    filled = np.flatnonzero(sizes)
    order = filled[np.argsort((filled * GOLDEN + np.random.default_rng(seed).random()) % 1)]
    series, cells = (np.cumsum(a[order]) - a[order] for a in (sizes, values))
    small = (cells < _MOST_VALUES) | (np.arange(len(order)) < limits[1])
    return np.sort(order[(series < limits[0]) & small])
