"""Linear splines over the steps ahead, on a logarithmic axis."""

import numpy as np


def hats(steps: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the weights (steps, knots) that interpolate between knots, and hold beyond them."""
    logs, knot_logs = np.log(steps), np.log(knots)
    return np.column_stack([np.interp(logs, knot_logs, one) for one in np.eye(len(knots))])


def interpolated(by_knot: np.ndarray, steps: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the values (n, steps) of splines (n, steps or 1, knots), at steps (n or 1, steps)."""
    places = np.interp(np.log(steps), np.log(knots), np.arange(len(knots)))
    lower = places.astype(np.int64)
    upper = np.minimum(lower + 1, len(knots) - 1)
    firsts = len(knots) * np.arange(by_knot[..., 0].size).reshape(by_knot.shape[:2])
    below = by_knot.take(firsts + lower)
    return below + (places - lower) * (by_knot.take(firsts + upper) - below)
