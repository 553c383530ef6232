"""Operations on arrays that NumPy lacks: ragged runs, splines, and means with gaps."""

import numpy as np

from darts_cnc._numerics import loops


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
    return loops.sum_runs(flat, weights, bounds_of(sizes)).reshape(len(sizes), *values.shape[1:])


def _places(steps: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return where the steps lie among the knots, which are numbered from 0."""
    return np.interp(np.log(steps), np.log(knots), np.arange(len(knots)))


def hats(steps: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the weights (steps, knots) that interpolate between knots, and hold beyond them."""
    return np.maximum(1 - np.abs(_places(steps, knots)[:, None] - np.arange(len(knots))), 0)


def interpolated(by_knot: np.ndarray, steps: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the values (n, steps) of splines (n, steps or 1, knots), at steps (n or 1, steps)."""
    places = _places(steps, knots)
    lower = places.astype(np.int64)
    upper = np.minimum(lower + 1, len(knots) - 1)
    firsts = len(knots) * np.arange(by_knot[..., 0].size).reshape(by_knot.shape[:2])
    below = by_knot.take(firsts + lower)
    return below + (places - lower) * (by_knot.take(firsts + upper) - below)


def weighted_sums(
    inputs: np.ndarray,
    splines: np.ndarray,
    groups: np.ndarray,
    steps: np.ndarray,
    knots: np.ndarray,
) -> np.ndarray:
    """Sum inputs (H, k, n) to (H, n), under weights that are splines (groups, knots, k).

    Column i takes the splines of ``groups[i]``, at its ``steps`` (n or 1, H).
    """
    sums = np.empty(inputs.shape[::2])
    # A copy, as numba would compile the loop again for a read-only array.
    loops.sum_weighted_inputs(
        inputs, np.array(splines, order="C"), groups, _places(steps, knots), sums
    )
    return sums


WIDEST = 6001  # steps. A week of milliseconds would not fit in memory.


def moving_mean(values: np.ndarray, weights: np.ndarray, window: int) -> np.ndarray:
    """Average along the last axis, under a triangle that reaches an odd ``window`` to each side.

    The values and the weights have the same shape. A series gets the same means however far its
    batch pads it on the left.
    """
    steps = values.shape[-1]
    means = np.empty(values.shape)
    flat_values = np.ascontiguousarray(values).reshape(-1, steps)
    flat_weights = np.ascontiguousarray(weights).reshape(-1, steps)
    loops.write_moving_means(
        flat_values, flat_weights, means.reshape(-1, steps), min(window, WIDEST)
    )
    return means


TINY = 1e-300
EXACT = 1e-9  # An error below this, on the linked scale, is rounding.
OUTLIER = 4.0  # mean errors, at which an error is clipped before it is averaged


def without_missing(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the weights, each with zeros where a value is missing."""
    missing = np.isnan(values)
    return np.where(missing, 0, values), np.where(missing, 0, weights)


def row_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average each row of `without_missing` values (n, T). A row without weight gives zero."""
    return np.einsum("nt,nt->n", values, weights) / (weights.sum(1) + TINY)


def clipped(
    residuals: np.ndarray, weights: np.ndarray, width: float, newton: bool = False
) -> np.ndarray:
    """Return residuals (n, H, T), cut at ``width`` times their mean size.

    With ``newton`` they are divided by the share left uncut, the curvature of Huber's loss.
    """
    sizes = np.abs(residuals)
    shares = weights / (weights.sum(1, keepdims=True) + 1e-300)
    limits = width * (sizes @ shares[..., None])
    uncut = np.less_equal(sizes, limits, out=sizes) @ shares[..., None] if newton else 1.0
    cut = np.maximum(np.minimum(residuals, limits, out=sizes), -limits, out=sizes)
    return np.multiply(cut, 1 / np.maximum(uncut, 0.3), out=cut)


def mean_and_scale(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and deviation along the last axis.

    A constant's scale is its size, or 1.
    """
    total = np.maximum(weights.sum(-1), np.finfo(float).tiny)
    # Measuring from one of the values makes a constant exact, and keeps a high level's digits.
    anchor = np.take_along_axis(values, weights.argmax(-1)[..., None], -1)
    centred = values - anchor
    shift = np.einsum("...t,...t->...", centred, weights) / total
    centred -= shift[..., None]
    deviation = np.sqrt(np.einsum("...t,...t,...t->...", centred, centred, weights) / total)
    mean = anchor[..., 0] + shift
    return mean, np.where(deviation > 0, deviation, np.where(mean != 0, np.abs(mean), 1.0))


def known_means(values: np.ndarray) -> np.ndarray:
    """Average the known values along the last axis. Without any, the mean is NaN."""
    counts = (~np.isnan(values)).sum(-1)
    return np.nansum(values, -1) / np.where(counts, counts, np.nan)


def known_medians(values: np.ndarray) -> np.ndarray:
    """Return the lower medians along the last axis, or NaN where nothing is known."""
    middle = ((~np.isnan(values)).sum(-1, keepdims=True) - 1) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]


def at_most_one(weights: np.ndarray) -> np.ndarray:
    """Divide each row by its largest weight."""
    largest = weights.max(1, keepdims=True)
    return weights if (largest == 1).all() else weights / np.maximum(largest, 1e-300)


def at_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return (n, ...) each row of values (n or 1, T) at its columns, or at the nearest it has."""
    rows = np.arange(len(values)).reshape(-1, *[1] * (columns.ndim - 1))
    return values.take(rows * values.shape[1] + columns.clip(0, values.shape[1] - 1))
