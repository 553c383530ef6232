"""Plain least squares, equal to scikit-learn's ``LinearRegression`` on the same lags."""

import numpy as np
from scipy import linalg

from darts_cnc._linear.batch import Batch
from darts_cnc._linear.moments import joint_moments, series_moments
from darts_cnc._linear.products import design
from darts_cnc._linear.solvers import factorise, solve_positive, substitute

# LinearRegression drops singular values below this share of the largest.
_SKLEARN_TOLERANCE = 1e-6
# The normal equations lose twice the digits that the design matrix does. Below this ratio of
# smallest pivot to largest variance, the design matrix itself is solved.
_WELL_POSED = 1e-7


def fit_joint(
    x: np.ndarray, lags: np.ndarray, ahead: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress the rows ``targets`` of ``x`` (m, T) on the lags of all its rows.

    Returns coefficients (targets, m, H, p) and intercepts (targets, H).
    """
    (m, steps), size = x.shape, len(x) * len(lags)
    centre = x.mean(1)
    x = x - centre[:, None]
    weights = np.zeros(steps)
    weights[-lags[0] : steps - ahead[-1]] = 1
    gram, means, total = joint_moments(x, weights, np.concatenate([lags, ahead]))
    columns = size + (np.arange(len(ahead)) * m + targets[:, None]).ravel()
    variances = gram.diagonal()[:size].copy()
    largest = variances.max()
    # The least-norm solution gives nothing to a constant column.
    constant = np.flatnonzero(variances <= 1e-13 * total * means[:size] ** 2)
    gram[constant], gram[:, constant] = 0, 0
    gram[constant, constant] = largest
    coefs, pivot = solve_positive(gram[:size, :size], gram[columns, :size])
    if pivot <= _WELL_POSED * largest or total <= size:
        origins = np.flatnonzero(weights)
        wanted = design(x, ahead, origins)[:, columns - size]
        coefs = _least_norm(design(x, lags, origins), wanted)
    means += np.tile(centre, len(lags) + len(ahead))
    intercepts = (means[columns] - coefs @ means[:size]).reshape(len(targets), -1)
    return coefs.reshape(len(targets), len(ahead), len(lags), m).transpose(0, 3, 1, 2), intercepts


def fit_each(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Regress each series on its own lags: coefficients (n, H, p) and intercepts (n, H)."""
    p, centre = len(batch.lags), batch.values.sum(1) / batch.lengths
    x = batch.values - centre[:, None]
    grams, means, totals = series_moments(x, batch.row_weights, batch.offsets)
    factors, coefs = grams[:, :p, :p].copy(), grams[:, p:, :p].copy()
    pivots = factorise(factors)
    substitute(factors, coefs)
    largest = grams.diagonal(axis1=1, axis2=2).max(1) + totals * (means**2).max(1)
    for i in np.flatnonzero(~(pivots > _WELL_POSED * largest) | (totals <= p)):
        rows = design(x[i : i + 1], batch.offsets, np.flatnonzero(batch.row_weights[i]))
        coefs[i] = _least_norm(rows[:, :p], rows[:, p:])
    means += centre[:, None]
    return coefs, means[:, p:] - np.einsum("nhp,np->nh", coefs, means[:, :p])


def _least_norm(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    features, targets = features - features[0], targets - targets.mean(0)
    features -= features.mean(0)
    try:
        return linalg.lstsq(features, targets, _SKLEARN_TOLERANCE)[0].T
    except linalg.LinAlgError:  # The SVD can fail to converge on many equal columns. QR cannot.
        return linalg.lstsq(features, targets, _SKLEARN_TOLERANCE, lapack_driver="gelsy")[0].T
