"""A set of fitted vector autoregressions, one per cluster."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.ragged import bounds_of, ranges


@dataclass(frozen=True)
class Var(PerSeries):
    """``z_i[t + h] = intercepts_ih + sum_j sum_l coefs_ijhl z_j[t + l]``.

    ``z`` is a standardised series, and ``j`` runs over the series that ``i`` reads in its
    cluster. The n series lie cluster after cluster. `recursion.forecast` runs it.
    """

    shared = ("lags", "ahead", "bounded")

    lags: np.ndarray  # (p,) negative offsets
    ahead: np.ndarray  # (H,) offsets of the targets
    bounded: bool  # whether forecasts are held within the envelope of `recursion`
    sizes: np.ndarray  # (clusters,)
    n_edges: np.ndarray  # (n,)
    partners: np.ndarray  # (edges,) position of the series read within its cluster
    coefs: np.ndarray  # (edges, H, p)
    intercepts: np.ndarray  # (n, H)
    mean: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)
    nonnegative: np.ndarray  # (n,) whether it stays at or above zero while its window does

    @staticmethod
    def without_edges(lags: np.ndarray, ahead: np.ndarray, sizes: np.ndarray) -> "Var":
        """Return a model with no terms and no scaling, for a fit to fill in."""
        n, horizon = int(sizes.sum()), len(ahead)
        return Var(
            lags=lags,
            ahead=ahead,
            bounded=False,
            sizes=sizes,
            n_edges=np.zeros(n, np.int64),
            partners=np.zeros(0, np.int64),
            coefs=np.zeros((0, horizon, len(lags))),
            intercepts=np.zeros((n, horizon)),
            mean=np.zeros(n),
            scale=np.ones(n),
            nonnegative=np.zeros(n, bool),
        )

    def rows_of(self, clusters: np.ndarray) -> np.ndarray:
        return ranges(bounds_of(self.sizes)[clusters], self.sizes[clusters])

    def take(self, clusters: np.ndarray) -> Self:
        """Keep these clusters, each of them whole."""
        rows = self.rows_of(clusters)
        edges = ranges(bounds_of(self.n_edges)[rows], self.n_edges[rows])
        index = {"sizes": clusters, "partners": edges, "coefs": edges}
        taken: dict = {name: array[index.get(name, rows)] for name, array in self.arrays().items()}
        return replace(self, **taken)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each edge, the series that it predicts and the series that it reads."""
        owners = np.repeat(np.arange(len(self.n_edges)), self.n_edges)
        return owners, np.repeat(bounds_of(self.sizes)[:-1], self.sizes)[owners] + self.partners

    def dense(self) -> np.ndarray:
        """Return the coefficients as (target, source, H, p)."""
        out = np.zeros((len(self.mean), len(self.mean), *self.coefs.shape[1:]))
        out[self.edges()] = self.coefs
        return out
