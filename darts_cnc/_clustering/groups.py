"""How alike the series are that share a tag: a static covariate, or a parent in a hierarchy."""

import numpy as np
from scipy import sparse

_MOST_CORRELATION = 0.99
_CHANCE_ERRORS = 2.0  # standard errors that are taken off a correlation


def intraclass_correlation(groups: np.ndarray, points: np.ndarray) -> float:
    """Return how the points (n, d) of two series of one group correlate, less what chance gives.

    A group of -1 is none.
    """
    known = groups >= 0
    sizes = np.bincount(groups[known])
    if not (pairs := sizes @ (sizes - 1)):
        return 0.0
    x = points[known] - points[known].mean(0)
    squares = (x**2).sum(1)
    # So that a few large ones do not decide.
    x /= np.sqrt(squares + np.median(squares) + 1e-12)[:, None]
    x -= x.mean(0)
    total = (x**2).sum() + 1e-12
    shared = ((group_sums(groups[known], x) ** 2).sum() - total) / pairs
    return float(
        np.clip(shared * len(x) / total - _CHANCE_ERRORS / pairs**0.5, 0, _MOST_CORRELATION)
    )


def group_means(
    points: np.ndarray, groups: np.ndarray, others: np.ndarray, their_groups: np.ndarray
) -> np.ndarray:
    """Return, for each of ``others``, the mean of the points in its group, or else itself."""
    known, found = groups >= 0, others.copy()
    sizes = np.bincount(groups[known], minlength=their_groups.max() + 1)
    placed = (their_groups >= 0) & (sizes[their_groups] > 0)
    which = their_groups[placed]
    found[placed] = group_sums(groups[known], points[known])[which] / sizes[which, None]
    return found


def group_sums(groups: np.ndarray, points: np.ndarray) -> np.ndarray:
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ points
