"""Ridge regression on the lags of several series."""

import numpy as np

from darts_cnc._linear.moments import joint_moments
from darts_cnc._linear.products import lagged_cross
from darts_cnc._linear.solvers import Cholesky


class LaggedRidge:
    """``min_w sum_t weights[t] (y[t] - X[t] . w)^2 + sum_f penalties[f] w[f]^2``, for any ``y``.

    ``X`` is the centred design matrix of the p lags of ``x`` (m, T). It is never built, and one
    Gram matrix serves all targets and penalties.
    """

    def __init__(self, x: np.ndarray, weights: np.ndarray, lags: np.ndarray) -> None:
        self.x, self.lags = x, lags
        self._gram, self.means, self.total = joint_moments(x, weights, lags)
        self.squares = self._gram.diagonal().copy()

    def rhs(self, weighted: np.ndarray) -> np.ndarray:
        """Return ``X' y`` (k, p * m), for targets (k, T) that are multiplied by their weights."""
        return lagged_cross(weighted, self.x, self.lags) - weighted.sum(1)[:, None] * self.means

    def factored(self, penalties: np.ndarray) -> Cholesky:
        """Return the factor that solves for ``w`` (k, p * m), ordered by lag and then by series."""
        np.fill_diagonal(self._gram, self.squares + penalties)
        return Cholesky(self._gram)
