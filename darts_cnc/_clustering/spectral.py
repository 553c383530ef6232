"""The clustering of the paper's theory."""

import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from darts_cnc._clustering.graph import fill_empty
from darts_cnc._runtime.threads import one_thread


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
