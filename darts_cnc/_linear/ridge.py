"""Ridge regression on the lags of several series."""

import numpy as np

from darts_cnc._linear.moments import joint_moments
from darts_cnc._linear.products import lagged_cross
from darts_cnc._linear.solvers import Cholesky


class LaggedRidge:
    """``min_w sum_t weights[t] (y[t] - X[t] . w)^2 + sum_j w_j' P_j w_j``, for any ``y``.

    ``X`` is the centred design matrix of the p lags of ``x`` (m, T). It is never built, and one
    Gram matrix serves all targets and penalties.
    """

    def __init__(self, x: np.ndarray, weights: np.ndarray, lags: np.ndarray) -> None:
        self.x, self.lags = x, lags
        self._gram, self.means, self.total = joint_moments(x, weights, lags)

    def rhs(self, weighted: np.ndarray) -> np.ndarray:
        """Return ``X' y`` (k, p * m), for targets (k, T) that are multiplied by their weights."""
        return lagged_cross(weighted, self.x, self.lags) - weighted.sum(1)[:, None] * self.means

    def persistence(self) -> np.ndarray:
        """Return each series' correlation (m,) between its two nearest lags, or 0 with one."""
        m, squares = len(self.x), self._gram.diagonal()[-len(self.x) :]
        return self._gram.diagonal(m)[-m:] / (squares + 1e-9) if len(self.lags) > 1 else np.zeros(m)

    def factored(self, penalties: np.ndarray) -> Cholesky:
        """Return the factor that solves for ``w`` (k, p * m), ordered by lag and then by series.

        ``penalties`` (m, p, p) has each series' P.
        """
        (m, p, _), gram, own = penalties.shape, self._gram.copy(), np.arange(len(penalties))
        gram.reshape(p, m, p, m)[:, own, :, own] += penalties
        return Cholesky(gram)
