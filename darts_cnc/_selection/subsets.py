"""The clusters that stand for the whole panel, up to a fixed amount of work."""

import numpy as np

# These limit the work. Each pair is the most series, and the least clusters.
_SEARCH, _PANEL = (300, 2), (1000, 4)
_MOST_VALUES = 300_000
GOLDEN = (5**0.5 - 1) / 2  # Its multiples modulo 1 spread evenly, however many are taken.


def panel_sample(sizes: np.ndarray, values: np.ndarray, seed: int) -> np.ndarray:
    """Pick the clusters that give the panel's priors, given each one's series and values."""
    return _spread(sizes, values, seed, _PANEL)


def search_sample(sizes: np.ndarray, values: np.ndarray, seed: int) -> np.ndarray:
    """Pick the clusters on which settings are compared. All are in the `panel_sample`."""
    return _spread(sizes, values, seed, _SEARCH)


def tuning_steps(lengths: np.ndarray) -> int:
    """Return how many last steps a sample keeps, so that one long series does not pad all."""
    return int(max(4 * np.median(lengths), 8 * _MOST_VALUES // len(lengths)))


def _spread(
    sizes: np.ndarray, values: np.ndarray, seed: int, limits: tuple[int, int]
) -> np.ndarray:
    """Pick evenly over the labels. METIS numbers like clusters alike, so each kind has a share."""
    filled = np.flatnonzero(sizes)
    order = filled[np.argsort((filled * GOLDEN + np.random.default_rng(seed).random()) % 1)]
    series, cells = (np.cumsum(a[order]) - a[order] for a in (sizes, values))
    small = (cells < _MOST_VALUES) | (np.arange(len(order)) < limits[1])
    return np.sort(order[(series < limits[0]) & small])
