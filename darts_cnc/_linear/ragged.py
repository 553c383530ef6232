"""Index arithmetic on runs of unequal length, stored as one flat array plus bounds."""

import numpy as np

from darts_cnc._runtime.compiled import compiled


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    """Return where each run starts, and where the last one ends."""
    bounds = np.zeros(len(sizes) + 1, np.int64)
    bounds[1:] = np.add.accumulate(sizes, dtype=np.int64)
    return bounds


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Join ``arange(start, start + size)`` for each pair."""
    bounds = bounds_of(sizes)
    return np.repeat(starts - bounds[:-1], sizes) + np.arange(bounds[-1])


def groups(keys: np.ndarray) -> list[np.ndarray]:
    """Return the positions that share each distinct key, in order of key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def distinct_pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sorted distinct pairs ``(a, b)``, and which of them each position holds."""
    values, rank = np.unique(b, return_inverse=True)
    keys, which = np.unique(a * len(values) + rank, return_inverse=True)
    return keys // max(len(values), 1), values[keys % max(len(values), 1)], which


def run_sums(values: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Sum ``weights[i] * values[i]`` over each run, to (runs, ...). No run is empty."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1)
    return _run_sums(flat, weights, bounds_of(sizes)).reshape(len(sizes), *values.shape[1:])


@compiled
def _run_sums(values: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    sums = np.empty((bounds.size - 1, values.shape[1]))
    for run in range(bounds.size - 1):
        for c in range(values.shape[1]):
            sums[run, c] = 0.0
        for i in range(bounds[run], bounds[run + 1]):
            weight = weights[i]
            for c in range(values.shape[1]):
                sums[run, c] += weight * values[i, c]
    return sums
