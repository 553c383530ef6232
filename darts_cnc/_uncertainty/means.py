"""Weighted means of errors, some of which are missing."""

import numpy as np

TINY = 1e-300
EXACT = 1e-9  # An error below this, on the linked scale, is rounding.
OUTLIER = 4.0  # mean errors, at which an error is clipped before it is averaged


def counted(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the weights, each with zeros where a value is missing."""
    missing = np.isnan(values)
    return np.where(missing, 0, values), np.where(missing, 0, weights)


def row_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average each row of `counted` values (n, T). A row without weight gives zero."""
    return np.einsum("nt,nt->n", values, weights) / (weights.sum(1) + TINY)


def over(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Divide each row of (n, T) by its unit, or give zeros where that is next to none."""
    return values * np.divide(1, units, out=np.zeros(len(units)), where=units > 1e-30)[:, None]
