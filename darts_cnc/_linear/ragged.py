"""Index arithmetic on runs of unequal length, stored as one flat array plus bounds."""

import numpy as np


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    """Where each run starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """``arange(start, start + size)`` for each pair, joined."""
    bounds = bounds_of(sizes)
    return np.repeat(starts - bounds[:-1], sizes) + np.arange(bounds[-1])


def groups(keys: np.ndarray) -> list[np.ndarray]:
    """The positions that share each distinct key, in order of key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def distinct_pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted distinct pairs ``(a, b)``, and which of them each position holds."""
    values, rank = np.unique(b, return_inverse=True)
    keys, which = np.unique(a * len(values) + rank, return_inverse=True)
    return keys // max(len(values), 1), values[keys % max(len(values), 1)], which
