"""Stray values, such as barcodes, error codes and mistyped prices.

Sort a series' values other than zero, on the scale ``asinh(value / knee)``. That is a logarithm
which passes through zero. Real values leave no wide gap there, however fast they grow. So what
lies beyond such a gap is stray, unless it is common.
"""

import numpy as np

_KNEE = 0.05  # of the median size
_OUTER = 0.25  # the largest share of the values that can be stray, on each side
_LEAST_OTHERS = 3  # values that must be left
MOST_OCCASIONS = 12  # What has come on more separate occasions is part of the series.


def stray_bounds(values: np.ndarray, ratio: float) -> np.ndarray:
    """Return bounds (n, 2) within the nearest gaps by that ``ratio``, or else infinite ones."""
    bounds = np.tile([-np.inf, np.inf], (len(values), 1))
    values = np.where(values == 0, np.nan, values)
    lowest, highest = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    rows = np.flatnonzero((highest > ratio * lowest) & (highest > lowest))
    ordered = np.sort(values[rows])
    counts = (~np.isnan(ordered)).sum(1, keepdims=True)
    quartiles = np.take_along_axis(ordered, (counts * [_OUTER, 1 - _OUTER]).astype(np.int64), 1)
    knees = _KNEE * np.abs(quartiles).mean(1, keepdims=True)
    # No gap is wider on that scale than the ratio of its ends, so few need the logarithm.
    lower, upper = ordered[:, :-1], ordered[:, 1:]
    which, places = np.nonzero(np.where(upper > 0, upper > ratio * lower, lower < ratio * upper))
    ends = np.arcsinh(ordered[which[:, None], places[:, None] + np.arange(2)] / knees[which])
    wide = ends[:, 1] - ends[:, 0] > np.log(ratio)
    middles = knees[which, 0] * np.sinh(ends.mean(1))
    below, total = places + 1, counts[which, 0]
    most = np.minimum(_OUTER * total, total - _LEAST_OTHERS)
    low, high = wide & (below <= most), wide & (total - below <= most)
    np.maximum.at(bounds[:, 0], rows[which[low]], middles[low])
    np.minimum.at(bounds[:, 1], rows[which[high]], middles[high])
    return bounds


def occasions(marked: np.ndarray) -> np.ndarray:
    """Count the separate runs in a mask, along its last axis."""
    return (marked[..., 1:] & ~marked[..., :-1]).sum(-1) + marked[..., 0]


def outside(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return a mask of the values (..., T) outside their bounds (..., 2). No zero is outside."""
    return ((values < bounds[..., :1]) | (values > bounds[..., 1:])) & (values != 0)
