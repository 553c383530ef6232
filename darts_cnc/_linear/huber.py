"""Steps toward Huber's (1964) loss, under which a large error counts only by its size."""

import numpy as np


def clipped(
    residuals: np.ndarray, weights: np.ndarray, width: float, newton: bool = False
) -> np.ndarray:
    """Return residuals (n, H, T), cut at ``width`` times their mean size.

    With ``newton`` they are divided by the share left uncut, the curvature of Huber's loss.
    """
    sizes, shares = np.abs(residuals), weights / (weights.sum(1, keepdims=True) + 1e-300)
    limits = width * (sizes @ shares[..., None])
    uncut = np.less_equal(sizes, limits, out=sizes) @ shares[..., None] if newton else 1.0
    cut = np.maximum(np.minimum(residuals, limits, out=sizes), -limits, out=sizes)
    return np.multiply(cut, 1 / np.maximum(uncut, 0.3), out=cut)
