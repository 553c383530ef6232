"""From the ``clusterer`` and ``n_clusters`` arguments to one label per series."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from darts_cnc._numerics.features import group_sums
from darts_cnc._numerics.graph import fill_empty, metis_labels, unit_length
from darts_cnc._runtime.runner import Runner
from darts_cnc._runtime.threads import ONE_BLAS_THREAD, one_thread

_DIGITS = 7
CLUSTERERS = ("metis", "residual", "spectral", "random")
# A name, a scikit-learn clusterer, or one label per series.
Clusterer: TypeAlias = str | BaseEstimator | Sequence | np.ndarray


@dataclass(frozen=True)
class Clustering:
    """Stage 2 as the user asked for it. Bad arguments are refused at once."""

    clusterer: Clusterer = "metis"
    n_clusters: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        clusterer = self.clusterer
        n_clusters = self.n_clusters
        estimator = self._is_estimator and not isinstance(clusterer, type)
        if not (self.name in CLUSTERERS or estimator or np.ndim(clusterer) == 1):
            raise ValueError(
                f"`clusterer` must be one of {CLUSTERERS}, an instance of a scikit-learn "
                f"clusterer, or one label per series, not {clusterer!r}."
            )
        if n_clusters is None:
            return
        counts = np.atleast_1d(np.array(n_clusters, object)).tolist()
        if not counts or any(
            isinstance(k, bool) or not isinstance(k, Integral) or k < 1 for k in counts
        ):
            raise ValueError(
                "`n_clusters` must be None, a positive integer or a list of them, not "
                f"{n_clusters!r}."
            )
        if estimator and _count_parameter(clusterer) is None:
            raise ValueError(
                f"{type(clusterer).__name__} finds its own cluster count. Leave `n_clusters` unset."
            )
        if self._is_labels and counts != [compact(clusterer).max() + 1]:
            raise ValueError("`n_clusters` contradicts the labels in `clusterer`. Leave it unset.")

    @property
    def name(self) -> str | None:
        return self.clusterer if isinstance(self.clusterer, str) else None

    @property
    def _is_estimator(self) -> bool:
        return hasattr(self.clusterer, "fit_predict")

    @property
    def _is_labels(self) -> bool:
        return self.name is None and not self._is_estimator

    def counts(self, n_series: int) -> list[int | None]:
        """Return the cluster counts to try, the largest first.

        None leaves the count to the clusterer.
        """
        if self._is_labels and len(self.clusterer) != n_series:
            raise ValueError(
                f"`clusterer` has {len(self.clusterer)} labels for {n_series} series. Pass one for "
                "each component of each series."
            )
        if self.n_clusters is None or self._is_labels:
            return [max(1, n_series // 10) if self.name else None]
        counts = np.unique(self.n_clusters)[::-1].tolist()
        if counts[0] > n_series:
            raise ValueError(
                f"`n_clusters` asks for {counts[0]} clusters of only {n_series} series. "
                f"Use at most {n_series}."
            )
        return counts

    def least_largest_size(self, n_series: int) -> int:
        """Return how large the largest cluster is sure to be, before any clustering."""
        fewest = self.counts(n_series)[-1]
        if self._is_labels:
            return int(np.bincount(compact(self.clusterer)).max())
        return n_series // (fewest or n_series)

    def for_rows(self, rows: np.ndarray, n_series: int) -> "Clustering":
        """Return the same wish, for only these of the panel's series."""
        counts = self.counts(n_series)
        if self._is_labels:
            return Clustering(np.asarray(self.clusterer, object)[rows])
        if self.n_clusters is None:
            return self
        return replace(self, n_clusters=[min(count or 1, len(rows)) for count in counts])

    def labels(
        self, features: np.ndarray, order: np.ndarray, count: int | None, seed: int, runner: Runner
    ) -> np.ndarray:
        """Return each row's label, from 0 up with no gaps. The features are in this ``order``."""
        n = len(features)
        if self._is_labels:
            return compact(self.clusterer)
        if count == 1 or count == n or n == 1:
            return np.arange(n) % (count or 1)
        # The last digits depend on how the series were batched, and must not break ties.
        return self._partition(features.round(_DIGITS), count, seed, runner)[np.argsort(order)]

    def _partition(
        self, features: np.ndarray, count: int | None, seed: int, runner: Runner
    ) -> np.ndarray:
        if count is None or self._is_estimator:
            estimator = clone(self.clusterer)
            if count is not None:
                estimator.set_params(**{str(_count_parameter(estimator)): count})
            if estimator.get_params().get("random_state", 0) is None:
                estimator.set_params(random_state=seed)
            with ONE_BLAS_THREAD:  # Or scikit-learn could restore the limit of another call.
                return compact(estimator.fit_predict(unit_length(features)))
        if self.name == "random":
            return np.random.default_rng(seed).permutation(len(features)) % count
        if self.name == "spectral":
            return spectral_labels(features, count, seed)
        return metis_labels(features, count, seed, runner)


def lone_in_order(labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Swap the labels of the series that stand alone, so that they ascend in this order of rows."""
    lone = order[np.bincount(labels)[labels[order]] == 1]
    found = labels.copy()
    found[lone] = np.sort(labels[lone])
    return found


def _count_parameter(estimator: BaseEstimator) -> str | None:
    return next((name for name in ("n_clusters", "n_components") if hasattr(estimator, name)), None)


def compact(labels: Sequence | np.ndarray) -> np.ndarray:
    """Number any labels in their sorted order. Each -1, or missing label, stands alone."""
    column = pd.Series(np.asarray(labels, dtype=object))
    codes = pd.factorize(column.mask(column == -1), sort=True)[0].astype(np.int64)
    alone = codes < 0
    codes[alone] = codes.max() + 1 + np.arange(alone.sum())
    return codes


def spectral_labels(
    features: np.ndarray, n_clusters: int, seed: int, low_rank: bool = False
) -> np.ndarray:
    """Run k-means on the top k singular directions (Algorithm 2), or on the rank-k matrix (3)."""
    left, values, right = np.linalg.svd(features, full_matrices=False)
    points = left[:, :n_clusters] * values[:n_clusters]
    if low_rank:
        points = points @ right[:n_clusters]
    restarts = 10 if len(points) * n_clusters <= 10**6 else 1
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Duplicates; mended below.
        labels = KMeans(n_clusters, n_init=restarts, random_state=seed).fit_predict(points)
    return fill_empty(labels.astype(np.int64), n_clusters)


_MOST_GROWTH = 2  # times the mean size, or a cluster's share of the new series


def joined_labels(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Give each point of label -1 that of the nearest centroid, by cosine.

    The cost of a cluster is quadratic in its size, so a full one passes a point on to the next.
    """
    points, labels, new = unit_length(points), labels.copy(), labels < 0
    clusters, own, sizes = np.unique(labels[~new], return_inverse=True, return_counts=True)
    centroids = unit_length(group_sums(own, points[~new]))
    shares = _MOST_GROWTH * sizes * new.sum() / sizes.sum()
    room = np.ceil(np.maximum(_MOST_GROWTH * len(labels) / len(sizes) - sizes, shares))
    for row in np.flatnonzero(new):
        # As in the first clustering, the last digits must not break ties.
        best = np.where(room > 0, (centroids @ points[row]).round(7), -np.inf).argmax()
        labels[row] = clusters[best]
        room[best] = room[best] - 1
    return labels
