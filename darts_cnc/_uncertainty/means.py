"""Weighted means of errors, some of which are missing."""

import numpy as np

TINY, _NONE = 1e-300, 1e-30


def counted(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the weights, each with zeros where a value is missing."""
    missing = np.isnan(values)
    return np.where(missing, 0, values), np.where(missing, 0, weights)


def row_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n,) of `counted` values (n, T). Zero where there are none."""
    return np.einsum("nt,nt->n", values, weights) / (weights.sum(1) + TINY)


def over(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """(n, T) in each row's unit (n,). Zero where that is next to none."""
    return np.divide(
        values, units[:, None], out=np.zeros(values.shape), where=units[:, None] > _NONE
    )


def hats(horizon: int, knots: np.ndarray) -> np.ndarray:
    """(horizon, knots) the weights that interpolate between knots, by the logarithm of the step."""
    steps = np.log(np.arange(1, horizon + 1))
    return np.column_stack([np.interp(steps, np.log(knots), one) for one in np.eye(len(knots))])


def blur(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(knots, knots) that takes values at the knots to their means under the `hats`.

    ``weights`` (horizon,) are those of the steps. A knot that has none is left alone.
    """
    products = basis.T * weights @ basis + 1e-9 * np.eye(basis.shape[1])
    return products / products.sum(1, keepdims=True)
