"""Clusters of equal size without METIS: Ward's centres, then k-means under a limit on sizes."""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from sklearn.cluster import AgglomerativeClustering

_ROUNDS = 10


def balanced_labels(points: np.ndarray, n_clusters: int) -> np.ndarray:
    """Return labels of clusters of equal size.

    Like clusters get near numbers, as they do from METIS.
    """
    labels = AgglomerativeClustering(n_clusters).fit_predict(points)
    ranks = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    sizes = len(points) // n_clusters + (ranks < len(points) % n_clusters)
    for _ in range(_ROUNDS):
        centres = _centres(points, labels)
        labels, before = _assigned((centres**2).sum(1) - 2 * points @ centres.T, sizes), labels
        if np.array_equal(labels, before):
            break
    return np.argsort(leaves_list(linkage(centres, "ward")))[labels]


def _centres(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sums = np.zeros((labels.max() + 1, points.shape[1]))
    np.add.at(sums, labels, points)
    return sums / np.bincount(labels)[:, None]


def _assigned(costs: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Assign each point to a cluster, given the costs (points, clusters).

    Each point asks its nearest cluster that has room, and that takes first those who would lose
    most elsewhere.
    """
    labels, room = np.full(len(costs), -1), sizes.copy()
    while len(left := np.flatnonzero(labels < 0)):
        offers = costs[np.ix_(left, free := np.flatnonzero(room))]
        wanted, best = free[offers.argmin(1)], np.partition(offers, min(1, len(free) - 1))[:, :2]
        order = np.lexsort((best[:, 0] - best[:, -1], wanted))
        places = np.arange(len(left)) - np.searchsorted(wanted[order], wanted[order])
        taken = order[places < room[wanted[order]]]
        labels[left[taken]] = wanted[taken]
        room -= np.bincount(wanted[taken], minlength=len(room))
    return labels
