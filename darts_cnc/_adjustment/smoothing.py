"""A centred moving mean under a triangle, which is two plain moving means in a row."""

import numpy as np

from darts_cnc._runtime.compiled import compiled

WIDEST = 6001  # steps. A week of milliseconds would not fit in memory.
LEAST_WEIGHT = 1e-6  # A window with a lower mean weight is taken to be empty.


def moving_mean(values: np.ndarray, weights: np.ndarray, window: int) -> np.ndarray:
    """Average along the last axis, under a triangle that reaches an odd ``window`` to each side.

    The values and the weights have the same shape. A series gets the same means however far its
    batch pads it on the left.
    """
    steps = values.shape[-1]
    means = np.empty(values.shape)
    flat_values = np.ascontiguousarray(values).reshape(-1, steps)
    flat_weights = np.ascontiguousarray(weights).reshape(-1, steps)
    _write_means(flat_values, flat_weights, means.reshape(-1, steps), min(window, WIDEST))
    return means


@compiled
def _write_means(values: np.ndarray, weights: np.ndarray, out: np.ndarray, window: int) -> None:
    """Keep running sums of running sums, of the weighted values (n, T) and of the weights."""
    steps, half = values.shape[1], window // 2
    sums, totals = np.empty(steps + half), np.empty(steps + half)
    least = LEAST_WEIGHT * window * window
    for i in range(len(values)):
        once = weight_once = twice = weight_twice = 0.0
        for t in range(steps + 2 * half):
            new = weight_new = 0.0
            if t < steps:
                new, weight_new = weights[i, t] * values[i, t], weights[i, t]
            if t < steps + half:
                if t >= window:
                    new -= weights[i, t - window] * values[i, t - window]
                    weight_new -= weights[i, t - window]
                once += new
                weight_once += weight_new
                new = sums[t] = once
                weight_new = totals[t] = weight_once
            if t >= window:
                new -= sums[t - window]
                weight_new -= totals[t - window]
            twice += new
            weight_twice += weight_new
            if t >= 2 * half:
                out[i, t - 2 * half] = twice / max(weight_twice, least)
