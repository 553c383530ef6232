"""The paper's theory, runnable: mixed linear regression, Algorithm 1, and its guarantees.

Symbols follow the paper: n regressions in k clusters of m, with d covariates and T samples each.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist
from sklearn.metrics.cluster import contingency_matrix

from darts_cnc._numerics.arrays import groups
from darts_cnc._numerics.clustering import spectral_labels
from darts_cnc._numerics.regression import solve_positive

__all__ = [
    "Estimate",
    "MixedRegression",
    "cluster_and_conquer",
    "misclustering_loss",
    "required_separation",
    "sample_mixed_regression",
    "var_error",
    "var_error_bound",
]


@dataclass(frozen=True)
class MixedRegression:
    """``y[i, t] = sum_j coefs[i, j] . x[j, t] + noise``, where j runs over the cluster of i."""

    x: np.ndarray  # (n, T, d)
    y: np.ndarray  # (n, T)
    labels: np.ndarray  # (n,)
    centres: np.ndarray  # (k, d)
    coefs: np.ndarray  # (n, n, d): theta on the diagonal, gamma off it


@dataclass(frozen=True)
class Estimate:
    local_coefs: np.ndarray  # (n, d)
    labels: np.ndarray  # (n,)
    coefs: np.ndarray  # (n, n, d)


def sample_mixed_regression(
    n: int,
    k: int,
    d: int,
    samples: int,
    *,
    separation: float,
    nu: float,
    tau: float,
    sigma: float,
    random_state: int | None = 0,
) -> MixedRegression:
    """Draw from the model, with equal clusters and a design that is isotropic within each.

    ``separation`` is the least distance between two centres. ``nu``, ``tau`` and ``sigma`` are the
    deviations of the own coefficients around their centre, of the cross terms, and of the noise.
    """
    if k < 2 or n % k or samples < n // k * d:
        raise ValueError(
            "The theory needs k >= 2 clusters of equal size m, and T >= m * d samples."
        )
    rng = np.random.default_rng(random_state)
    m = n // k
    centres = rng.standard_normal((k, d))
    centres *= separation / pdist(centres).min()
    labels = rng.permutation(n) % k
    x = np.empty((n, samples, d))
    coefs = np.zeros((n, n, d))
    for members in groups(labels):
        basis = np.linalg.qr(rng.standard_normal((samples, m * d)))[0] * np.sqrt(samples)
        x[members] = basis.reshape(samples, m, d).swapaxes(0, 1)
        coefs[np.ix_(members, members)] = tau * rng.standard_normal((m, m, d))
    coefs[np.arange(n), np.arange(n)] = centres[labels] + nu * rng.standard_normal((n, d))
    y = np.tensordot(coefs, x, ([1, 2], [0, 2])) + sigma * rng.standard_normal((n, samples))
    return MixedRegression(x, y, labels, centres, coefs)


def cluster_and_conquer(
    x: np.ndarray, y: np.ndarray, k: int, *, low_rank: bool = False, random_state: int = 0
) -> Estimate:
    """Run Algorithm 1. It clusters by Algorithm 2, or with ``low_rank`` by Algorithm 3."""
    n, samples, d = x.shape

    def least_squares(members: np.ndarray) -> np.ndarray:
        design = x[members].swapaxes(0, 1).reshape(samples, -1)
        solution, pivot = solve_positive(design.T @ design, y[members] @ design)
        if not pivot:
            raise ValueError(f"{samples} samples cannot determine a cluster of {len(members)}.")
        return solution.reshape(len(members), len(members), d)

    local = np.array([least_squares(np.array([i]))[0, 0] for i in range(n)])
    labels = spectral_labels(local, k, random_state, low_rank)
    coefs = np.zeros((n, n, d))
    for members in groups(labels):
        coefs[np.ix_(members, members)] = least_squares(members)
    return Estimate(local, labels, coefs)


def misclustering_loss(labels: np.ndarray, truth: np.ndarray) -> int:
    """Return how many labels are wrong under the best renaming of the clusters."""
    table = contingency_matrix(labels, truth)
    return int(len(truth) - table[linear_sum_assignment(table, maximize=True)].sum())


def required_separation(
    n: int, k: int, d: int, samples: int, *, nu: float, tau: float, sigma: float
) -> float:
    """Return the distance between centres from which exact recovery is guaranteed.

    The guarantee holds with probability ``1 - exp(-0.08 n)``. The paper leaves beta undefined; here
    it is the smallest cluster's size times k / n, which is 1 for equal clusters. Rho is k / n.
    """
    rho = k / n
    beta = (n // k) * k / n
    variance = nu**2 + (sigma**2 + tau**2 / rho) / samples
    return float(32 * k * np.sqrt(variance * (1 + d / n) / beta) * max(1, beta / rho))


def var_error(estimate: Estimate, truth: MixedRegression) -> float:
    """Return the largest Euclidean error in the coefficients of a true cluster."""
    errors = estimate.coefs - truth.coefs
    return float(max(np.linalg.norm(errors[members]) for members in groups(truth.labels)))


def var_error_bound(n: int, k: int, d: int, samples: int, *, sigma: float, delta: float) -> float:
    """Return the bound on `var_error`, with probability ``1 - delta`` for the right clusters."""
    size = (n / k) ** 2 * d
    return float(sigma * (np.sqrt(2 * size) + np.sqrt(3 * np.log(k / delta))) / np.sqrt(samples))
