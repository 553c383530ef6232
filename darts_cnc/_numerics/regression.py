"""Least squares and ridge regression on lags."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from darts_cnc._numerics.lagged import design, joint_moments, lagged_cross, series_moments
from darts_cnc._numerics.loops import factorise, substitute


@dataclass(frozen=True)
class LagBatch:
    """n series, cluster after cluster. Column ``T - 1`` is each series' own last step."""

    lags: np.ndarray  # (p,) negative offsets
    ahead: np.ndarray  # (H,) offsets of the targets
    sizes: np.ndarray  # (clusters,)
    ends: np.ndarray  # (n,) the panel's clock one step after each series' end
    lengths: np.ndarray  # (n,)
    values: np.ndarray  # (n, T) finite: gaps are filled. Once scaled, the padding is zero.
    weights: np.ndarray  # (n, T) of each value; zero in gaps and padding
    row_weights: np.ndarray  # (n, T) of the training row at each origin; at most 1

    @property
    def offsets(self) -> np.ndarray:
        return np.concatenate([self.lags, self.ahead])

    @property
    def inside(self) -> np.ndarray:
        """Return a mask (n, T) of the cells that are not padding."""
        steps = self.values.shape[1]
        return np.arange(steps) >= steps - self.lengths[:, None]

    def aligned(self, members: np.ndarray, targets: np.ndarray | int) -> np.ndarray:
        """Return the members' values on their targets' columns, or zero where they have none."""
        return shifted(self.values[members], self.ends[members] - self.ends[targets])

    def without_last(self, steps: int) -> "LagBatch":
        """Drop the last steps of each series."""
        keep = max(self.values.shape[1] - steps, 0)
        row_weights = self.row_weights[:, :keep].copy()
        row_weights[:, max(keep - self.ahead[-1], 0) :] = 0
        return replace(
            self,
            ends=self.ends - steps,
            lengths=np.maximum(self.lengths - steps, 0),
            values=self.values[:, :keep].copy(),
            weights=self.weights[:, :keep],
            row_weights=row_weights,
        )


def shifted(x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each row so many columns to the right, in place. Zeros move in."""
    for k in shifts.nonzero()[0]:
        shift = shifts[k]
        x[k] = np.roll(x[k], shift)
        x[k, slice(shift) if shift > 0 else slice(shift, None)] = 0
    return x


class Cholesky:
    """The factor of one large matrix. If that is not positive definite, each solution is zero."""

    def __init__(self, matrix: np.ndarray) -> None:
        try:
            # NumPy's routine releases the GIL, and SciPy's does not.
            self._factor = np.ascontiguousarray(np.linalg.cholesky(matrix))
            self.smallest_pivot = self._factor.diagonal().min(initial=np.inf) ** 2
        except np.linalg.LinAlgError:
            self.smallest_pivot = 0.0

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solutions for right sides of shape (k, F)."""
        if not self.smallest_pivot:
            return np.zeros_like(rhs)
        solution = np.array(rhs, order="C")
        substitute(self._factor[None], solution[None])
        return solution


def solve_positive(matrix: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the solution, and the smallest pivot."""
    factor = Cholesky(matrix)
    return factor.solve(rhs), factor.smallest_pivot


class LaggedRidge:
    """``min_w sum_t weights[t] (y[t] - X[t] . w)^2 + sum_j w_j' P_j w_j``, for any ``y``.

    ``X`` is the centred design matrix of the p lags of ``x`` (m, T). It is never built, and one
    Gram matrix serves all targets and penalties.
    """

    def __init__(self, x: np.ndarray, weights: np.ndarray, lags: np.ndarray) -> None:
        self.x = x
        self.lags = lags
        self._gram, self.means, self.total = joint_moments(x, weights, lags)

    def rhs(self, weighted: np.ndarray) -> np.ndarray:
        """Return ``X' y`` (k, p * m), for targets (k, T) that are multiplied by their weights."""
        return lagged_cross(weighted, self.x, self.lags) - weighted.sum(1)[:, None] * self.means

    def persistence(self) -> np.ndarray:
        """Return each series' correlation (m,) between its two nearest lags, or 0 with one."""
        m = len(self.x)
        squares = self._gram.diagonal()[-len(self.x) :]
        return self._gram.diagonal(m)[-m:] / (squares + 1e-9) if len(self.lags) > 1 else np.zeros(m)

    def factored(self, penalties: np.ndarray) -> Cholesky:
        """Return the factor that solves for ``w`` (k, p * m), ordered by lag and then by series.

        ``penalties`` (m, p, p) has each series' P.
        """
        m, p, _ = penalties.shape
        gram = self._gram.copy()
        own = np.arange(len(penalties))
        gram.reshape(p, m, p, m)[:, own, :, own] += penalties
        return Cholesky(gram)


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
    m, steps = x.shape
    size = len(x) * len(lags)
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
    gram[constant] = 0
    gram[:, constant] = 0
    gram[constant, constant] = largest
    coefs, pivot = solve_positive(gram[:size, :size], gram[columns, :size])
    if pivot <= _WELL_POSED * largest or total <= size:
        origins = np.flatnonzero(weights)
        wanted = design(x, ahead, origins)[:, columns - size]
        coefs = _least_norm(design(x, lags, origins), wanted)
    means += np.tile(centre, len(lags) + len(ahead))
    intercepts = (means[columns] - coefs @ means[:size]).reshape(len(targets), -1)
    return coefs.reshape(len(targets), len(ahead), len(lags), m).transpose(0, 3, 1, 2), intercepts


def fit_each(lagged: LagBatch) -> tuple[np.ndarray, np.ndarray]:
    """Regress each series on its own lags: coefficients (n, H, p) and intercepts (n, H)."""
    p = len(lagged.lags)
    centre = lagged.values.sum(1) / lagged.lengths
    x = lagged.values - centre[:, None]
    grams, means, totals = series_moments(x, lagged.row_weights, lagged.offsets)
    factors = grams[:, :p, :p].copy()
    coefs = grams[:, p:, :p].copy()
    pivots = factorise(factors)
    substitute(factors, coefs)
    largest = grams.diagonal(axis1=1, axis2=2).max(1) + totals * (means**2).max(1)
    for i in np.flatnonzero(~(pivots > _WELL_POSED * largest) | (totals <= p)):
        rows = design(x[i : i + 1], lagged.offsets, np.flatnonzero(lagged.row_weights[i]))
        coefs[i] = _least_norm(rows[:, :p], rows[:, p:])
    means += centre[:, None]
    return coefs, means[:, p:] - np.einsum("nhp,np->nh", coefs, means[:, :p])


def _least_norm(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    features = features - features[0]
    targets = targets - targets.mean(0)
    features -= features.mean(0)
    try:
        return linalg.lstsq(features, targets, _SKLEARN_TOLERANCE)[0].T
    except linalg.LinAlgError:  # The SVD can fail to converge on many equal columns. QR cannot.
        return linalg.lstsq(features, targets, _SKLEARN_TOLERANCE, lapack_driver="gelsy")[0].T
