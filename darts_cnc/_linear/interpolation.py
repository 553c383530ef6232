"""Linear splines over the steps ahead, on a logarithmic axis."""

import numpy as np

from darts_cnc._runtime.compiled import compiled_sums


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
    _write_sums(inputs, np.array(splines, order="C"), groups, _places(steps, knots), sums)
    return sums


@compiled_sums
def _write_sums(
    inputs: np.ndarray, splines: np.ndarray, groups: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    horizon, size, n = inputs.shape
    for h in range(horizon):
        for i in range(n):
            place = places[min(i, len(places) - 1), h]
            group, lower = np.uint64(groups[i]), np.uint64(place)
            upper = np.uint64(min(int(place) + 1, splines.shape[1] - 1))
            below = above = 0.0
            for k in range(size):
                below += inputs[h, k, i] * splines[group, lower, k]
                above += inputs[h, k, i] * splines[group, upper, k]
            out[h, i] = below + (place - lower) * (above - below)
