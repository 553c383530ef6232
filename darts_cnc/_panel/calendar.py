"""The seasons and the typical length of a panel."""

import numpy as np

from darts_cnc._estimator.lags import detect_seasons
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.panel import Panel

_SERIES_FOR_DETECTION, _STEPS_FOR_DETECTION = 64, 10_000


def typical_length(lengths: np.ndarray) -> int:
    """The length of the series that holds the median value. Many stubs do not pull it down."""
    ordered = np.sort(lengths)
    return int(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])


def detection_sample(n_series: int) -> np.ndarray:
    return np.unique(np.linspace(0, n_series - 1, _SERIES_FOR_DETECTION).astype(np.int64))


def panel_seasons(clock: Clock, panel: Panel) -> tuple[int, ...]:
    """From the frequency where it tells, and else from a sample of the series."""
    if (seasons := clock.seasons()) is not None:
        return seasons
    rows = detection_sample(len(panel))
    recent = panel.cut(rows, panel.ends[rows] - _STEPS_FOR_DETECTION, panel.ends[rows])
    return detect_seasons(recent.padded(np.arange(len(rows)), np.nan))
