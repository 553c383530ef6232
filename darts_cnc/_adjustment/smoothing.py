"""Smoothing: under a triangle, along time or around a circle of cells, and by a recurrence."""

from functools import cache

import numpy as np
from scipy.linalg import circulant
from scipy.linalg.lapack import dtbtrs
from scipy.ndimage import uniform_filter1d

from darts_cnc._runtime.compiled import kernel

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


def decayed_sums(added: np.ndarray, kept: np.ndarray | float, period: int = 1) -> np.ndarray:
    """Return x (n, period + T), where ``x[i, t + period] = kept[i] * x[i, t] + added[i, t]``.

    It starts from zeros, and stays as it is where ``added`` is NaN.
    """
    out = np.zeros((len(added), period + added.shape[1]))
    _decay(np.ascontiguousarray(added, float), np.full(len(added), kept, float), out)
    return out


def _decay_by_phase(added: np.ndarray, kept: np.ndarray, out: np.ndarray) -> None:
    (n, steps), period = added.shape, out.shape[1] - added.shape[1]
    count = -(-steps // period)
    padded = np.zeros((n, count * period))
    padded[:, :steps] = added
    rows = padded.reshape(n, count, period).swapaxes(1, 2).reshape(n * period, count)
    missing = np.isnan(rows)
    carried = np.where(missing, 1, kept.repeat(period)[:, None])
    found = linear_recurrence(carried, np.where(missing, 0, rows))
    out[:, period:] = found.reshape(n, period, count).swapaxes(1, 2).reshape(n, -1)[:, :steps]


@kernel(_decay_by_phase)
def _decay(added: np.ndarray, kept: np.ndarray, out: np.ndarray) -> None:
    period = out.shape[1] - added.shape[1]
    for i in range(len(added)):
        for phase in range(period):
            total, t = 0.0, phase
            while t < added.shape[1]:
                new = added[i, np.uint64(t)]
                total = kept[i] * total + new if new == new else total
                t += period
                out[i, np.uint64(t)] = total


def linear_recurrence(carried: np.ndarray, added: np.ndarray) -> np.ndarray:
    """Solve ``x[i, t] = carried[i, t] * x[i, t - 1] + added[i, t]``, as one banded system."""
    band = np.zeros((*added.shape, 2))
    band[:, :-1, 1] = -carried[:, 1:]
    return dtbtrs(band.reshape(-1, 2).T, added.reshape(-1, 1), "L", "N", "U")[0].reshape(
        added.shape
    )
