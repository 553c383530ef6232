"""The clusters that stand for the whole panel, up to a fixed amount of work."""

from typing import NamedTuple

import numpy as np

from darts_cnc._default.replay import GOLDEN


class SampleSize(NamedTuple):
    most_series: int
    most_values: int
    least_clusters: int


# These limit the work, and each sample lies within the next. They serve to choose the settings,
# the shares of a blend, and the panel's priors.
SEARCH = SampleSize(150, 50_000, 1)
WIDER = SampleSize(300, 300_000, 2)
PANEL = SampleSize(1000, 300_000, 4)
USUAL_INPUTS = 16  # With more from covariates, a value counts for that much more.


def tuning_steps(lengths: np.ndarray) -> int:
    """Return how many last steps a sample keeps, so that one long series does not pad all."""
    return int(max(4 * np.median(lengths), 8 * PANEL.most_values // len(lengths)))


def sample_of(sizes: np.ndarray, values: np.ndarray, seed: int, size: SampleSize) -> np.ndarray:
    """Pick clusters, given each one's count of series and of values.

    They lie evenly over the labels. METIS numbers like clusters alike, so each kind has a share.
    """
    filled = np.flatnonzero(sizes)
    order = filled[np.argsort((filled * GOLDEN + np.random.default_rng(seed).random()) % 1)]
    series, cells = (np.cumsum(a[order]) - a[order] for a in (sizes, values))
    small = (cells < size.most_values) | (np.arange(len(order)) < size.least_clusters)
    return np.sort(order[(series < size.most_series) & small])
