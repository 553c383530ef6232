"""Placing new series in the clusters that there are."""

import numpy as np

from darts_cnc._clustering.graph import unit_length
from darts_cnc._clustering.groups import group_sums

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
        labels[row], room[best] = clusters[best], room[best] - 1
    return labels
