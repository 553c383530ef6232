"""Smoothing: under a triangle, along time or around a circle of cells."""

from functools import cache

import numpy as np
from scipy.linalg import circulant
from scipy.ndimage import uniform_filter1d

WIDEST = 6001  # steps. A week of milliseconds would not fit in memory.


def moving_mean(values: np.ndarray, weights: np.ndarray, window: int) -> np.ndarray:
    """Average along the last axis, under a triangle that reaches ``window`` steps to each side."""
    return triangle_filter(values * weights, window) * mean_factors(weights, window)


def mean_factors(weights: np.ndarray, window: int) -> np.ndarray:
    """Return the factors that turn filtered, weighted values into their moving mean."""
    return 1 / np.maximum(triangle_filter(weights, window), 1e-6)


def triangle_filter(values: np.ndarray, window: int) -> np.ndarray:
    """Apply two centred moving means of an odd window, with zeros outside the values."""
    window = min(window, WIDEST)
    # With this margin, a series gets the same means however far its batch pads it.
    wide = np.zeros((*values.shape[:-1], window // 2 + values.shape[-1]))
    wide[..., window // 2 :] = values
    for _ in range(2):
        uniform_filter1d(wide, window, mode="constant", output=wide)
    return wide[..., window // 2 :]


def around(x: np.ndarray, width: int) -> np.ndarray:
    """Sum under a triangle of height 1, on a circle of cells."""
    return x if width == 1 else x @ _triangles(x.shape[-1], width)


@cache
def _triangles(size: int, width: int) -> np.ndarray:
    offsets = np.arange(1 - width, width)
    return circulant(np.bincount(offsets % size, 1 - np.abs(offsets) / width, size))
