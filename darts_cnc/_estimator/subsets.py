"""The clusters that stand for the whole panel, up to a fixed amount of work."""

import numpy as np

# Of the samples that settings are compared on, that errors are calibrated on, and that give the
# panel's part of the equation. Each holds the one before.
SEARCH_SERIES, CALIBRATION_SERIES, PANEL_SERIES = 150, 300, 1000
_MOST_VALUES, _LEAST_CLUSTERS = 300_000, 4
GOLDEN = (5**0.5 - 1) / 2


def tuning_steps(lengths: np.ndarray) -> int:
    """How many last steps of a sample's series are used. A long one must not pad them all."""
    return int(max(4 * np.median(lengths), 8 * _MOST_VALUES // len(lengths)))


def sample_of(sizes: np.ndarray, values: np.ndarray, seed: int, most_series: int) -> np.ndarray:
    """Clusters, for the series and the values in each, spread evenly over the labels.

    METIS numbers like clusters alike, so each kind gets its share.
    """
    filled = np.flatnonzero(sizes)
    order = filled[np.argsort((filled * GOLDEN + np.random.default_rng(seed).random()) % 1)]
    series, cells = (np.cumsum(a[order]) - a[order] for a in (sizes, values))
    least = _LEAST_CLUSTERS // 2 if most_series == SEARCH_SERIES else _LEAST_CLUSTERS
    small = (cells < _MOST_VALUES) | (np.arange(len(order)) < least)
    return np.sort(order[(series < most_series) & small])
