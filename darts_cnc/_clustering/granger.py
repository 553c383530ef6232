"""Whether a partition cuts series off from others that foretell them."""

import numpy as np

_LAGS = (1, 2)
_RIDGE = 0.02  # per row


def granger_gain(innovations: np.ndarray, labels: np.ndarray) -> float:
    """Return the share of the squared error that other clusters' last innovations would explain.

    ``innovations`` (n, T) are one-step errors, in columns by time. Each half is predicted from a
    fit to the other, so this test of Granger causality is negative where they add only noise.
    """
    y = innovations / (innovations.std(1, keepdims=True) + 1e-12)
    x, owners = np.vstack([np.roll(y, lag, 1) for lag in _LAGS]), np.tile(labels, len(_LAGS))
    within = sum(_squared_error(x[owners == k], y[labels == k]) for k in np.unique(labels))
    return float(1 - (_squared_error(x, y) + 1e-12) / (within + 1e-12))


def _squared_error(x: np.ndarray, y: np.ndarray) -> float:
    halves, total = np.array_split(np.arange(x.shape[1]), 2), 0.0
    for fitted, judged in (halves, halves[::-1]):
        gram = x[:, fitted] @ x[:, fitted].T + _RIDGE * len(fitted) * np.eye(len(x))
        coefs = np.linalg.solve(gram, x[:, fitted] @ y[:, fitted].T)
        total += ((y[:, judged] - coefs.T @ x[:, judged]) ** 2).sum()
    return total
