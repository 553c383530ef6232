"""Steps toward Huber's (1964) loss, under which a large error counts only by its size."""

import numpy as np

from darts_cnc._runtime.compiled import kernel


def _clipped_all(
    residuals: np.ndarray, weights: np.ndarray, width: float, newton: bool
) -> np.ndarray:
    sizes, shares = (
        np.abs(residuals),
        (weights / (weights.sum(1, keepdims=True) + 1e-300))[..., None],
    )
    limits = width * (sizes @ shares)
    boosts = 1 / np.maximum((sizes <= limits) @ shares, 0.3) if newton else 1.0
    return boosts * np.maximum(np.minimum(residuals, limits), -limits)


@kernel(_clipped_all)
def clipped(residuals: np.ndarray, weights: np.ndarray, width: float, newton: bool) -> np.ndarray:
    """Return residuals (n, H, T), cut at ``width`` times their mean size.

    With ``newton`` they are divided by the share left uncut, the curvature of Huber's loss.
    """
    out = np.empty(residuals.shape)
    for i in range(residuals.shape[0]):
        w = weights[i]
        for h in range(residuals.shape[1]):
            r, result, size, total, uncut = residuals[i, h], out[i, h], 0.0, 1e-300, 0.0
            for t in range(r.size):
                size, total = size + w[t] * abs(r[t]), total + w[t]
            limit = width * size / total
            for t in range(r.size):
                uncut += w[t] if abs(r[t]) <= limit else 0.0
            boost = 1 / max(uncut / total, 0.3) if newton else 1.0
            for t in range(r.size):
                result[t] = boost * (r[t] if abs(r[t]) <= limit else np.copysign(limit, r[t]))
    return out
