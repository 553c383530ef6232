"""The paper's clustering: METIS on the nearest-neighbour graph of unit-length vectors."""

import threading
import warnings
from functools import cache

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import leaves_list, linkage
from sklearn.cluster import AgglomerativeClustering
from sklearn.neighbors import NearestNeighbors

from darts_cnc._runtime.runner import Runner
from darts_cnc._runtime.threads import one_thread

NEIGHBOURS = 11
# Exact neighbours cost n^2, so larger panels are first cut into buckets of at most this size.
_LARGEST_EXACT = 10_000
_BUCKET = 4_000
# METIS keeps its random state in a global.
_METIS_LOCK = threading.Lock()
HOW_TO_INSTALL = (
    "pymetis has no wheel for Windows, or for Linux on ARM. Install it from conda-forge, or with "
    "`pip install pymetis` and a C++ compiler."
)


def has_metis() -> bool:
    try:
        import pymetis  # noqa: F401
    except ImportError:
        return False
    return True


@cache
def _say_once() -> None:
    text = "pymetis is not installed, so series are clustered by balanced k-means instead."
    warnings.warn(f"{text} That is about as accurate. {HOW_TO_INSTALL}", stacklevel=2)


def unit_length(features: np.ndarray) -> np.ndarray:
    return features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-30)


def metis_labels(features: np.ndarray, n_clusters: int, seed: int, runner: Runner) -> np.ndarray:
    points = unit_length(features)
    parts = buckets(points, n_clusters)
    tasks = ((points[rows], count, seed) for rows, count in parts)
    if 3 * n_clusters <= len(points) and not has_metis():
        _say_once()
    labels = np.empty(len(points), np.int64)
    used = 0
    for (rows, count), found in zip(parts, runner.threads(_partition, tasks, len(parts))):
        labels[rows] = found + used
        used = used + count
    return labels


def buckets(points: np.ndarray, n_clusters: int) -> list[tuple[np.ndarray, int]]:
    """Halve the points along their main axis until each bucket is small: (rows, clusters)."""
    done = []
    pending = [(np.arange(len(points)), n_clusters)]
    while pending:
        rows, count = pending.pop()
        if count == 1 or len(rows) <= _BUCKET or len(points) <= _LARGEST_EXACT:
            done.append((rows, count))
            continue
        sample = points[rows[:: len(rows) // _BUCKET]]
        sample = sample - sample.mean(0)
        axis = np.linalg.eigh(sample.T @ sample)[1][:, -1]
        order = rows[np.argsort(points[rows] @ axis, kind="stable")]
        cut = len(rows) * (count // 2) // count
        pending += [(np.sort(order[cut:]), count - count // 2), (np.sort(order[:cut]), count // 2)]
    return done


def neighbour_graph(points: np.ndarray) -> sparse.csr_array:
    """Join each point to its nearest neighbours.

    The graph is symmetric, without loops, and has positive integer weights, or METIS may crash.
    """
    n = len(points)
    count = min(NEIGHBOURS, len(points) - 1)
    search = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(points)
    with one_thread():  # How ties break depends on the number of threads.
        distances, neighbours = search.kneighbors()
    # Weighting by distance keeps METIS from splitting a tight group to cut fewer edges.
    width = np.median(distances[:, min(2, count - 1)]) + 1e-6
    weights = 1 + (1000 / (1 + (distances / width) ** 4)).astype(np.int64)
    edges = (np.arange(n).repeat(count), neighbours.ravel())
    graph = sparse.csr_array((weights.ravel(), edges), shape=(n, n))
    # METIS follows the order of the edges, which would differ between versions of SciPy.
    return graph.maximum(graph.T).tocsr().sorted_indices()


def _partition(points: np.ndarray, n_clusters: int, seed: int) -> np.ndarray:
    if n_clusters == 1:
        return np.zeros(len(points), np.int64)
    if 3 * n_clusters > len(points):
        # For parts of one or two, METIS returns empty ones and prints complaints.
        return AgglomerativeClustering(n_clusters).fit_predict(points)
    if not has_metis():
        with one_thread():
            return balanced_labels(points, n_clusters)
    import pymetis

    graph = neighbour_graph(points)
    with _METIS_LOCK:
        found = pymetis.part_graph(
            n_clusters,
            pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64)),
            eweights=graph.data,
            recursive=True,  # k-way partitioning, the default above 8 parts, fails on small parts.
            options=pymetis.Options(seed=seed % (2**31 - 1)),
        )
    return fill_empty(np.array(found.vertex_part, np.int64), n_clusters)


def fill_empty(labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """Give each empty cluster half of the largest."""
    for empty in np.setdiff1d(np.arange(n_clusters), labels):
        largest = np.flatnonzero(labels == np.bincount(labels).argmax())
        labels[largest[len(largest) // 2 :]] = empty
    return labels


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
    labels = np.full(len(costs), -1)
    room = sizes.copy()
    while len(left := np.flatnonzero(labels < 0)):
        free = np.flatnonzero(room)
        offers = costs[np.ix_(left, free)]
        wanted = free[offers.argmin(1)]
        best = np.partition(offers, min(1, len(free) - 1))[:, :2]
        order = np.lexsort((best[:, 0] - best[:, -1], wanted))
        places = np.arange(len(left)) - np.searchsorted(wanted[order], wanted[order])
        taken = order[places < room[wanted[order]]]
        labels[left[taken]] = wanted[taken]
        room -= np.bincount(wanted[taken], minlength=len(room))
    return labels
