"""Clusters of the series that lead each other, from the cross-correlations of their innovations.

The *innovations* (n, T) are each series' one-step errors, in columns by time. Series j leads i by

    s_ij = Σ_l corr(e_i[t], e_j[t - l])²,      over a few lags l

which is about the share of i's squared error that j explains, as in Granger's (1969) causality.
"""

import numpy as np

from darts_cnc._numerics.arrays import bounds_of

_LEADERS = 3  # of each series. On road sensors, further ones add only noise.
# Limits on work, and on memory.
_PROBES = 200
_PAIRS = 500_000
# A shock that all series share mostly comes from a date or a plan, which the effects will explain.
_SHARED_WEIGHT = 0.1


def missed_share(innovations: np.ndarray, labels: np.ndarray, lags: np.ndarray) -> float:
    """Estimate how much more of the squared error leaders would explain, were all in reach."""
    x = _standardised(innovations)
    common = x.mean(0)
    apart = x - np.outer(x @ common / (common @ common + 1e-12), common)
    return max(_missed(apart, labels, lags), _SHARED_WEIGHT * _missed(x, labels, lags))


def _missed(x: np.ndarray, labels: np.ndarray, lags: np.ndarray) -> float:
    """Pick and weigh a sample's leaders on each half of the steps, and judge them on the other.

    With the correlations a and b in the two, a forecast that is scaled by the best common factor
    explains ``(Σ a b)² / Σ a²``.
    """
    probes = np.linspace(0, len(x) - 1, min(len(x), _PROBES)).astype(np.int64)
    a, b = (_correlations(_standardised(half), probes, lags) for half in np.array_split(x, 2, 1))
    strengths = np.array([(a * a).sum(0), (b * b).sum(0)])
    agreements = (a * b).sum(0)[None]

    def explained(reach: np.ndarray | bool) -> float:
        best = _strongest(strengths * reach)
        agreed, claimed = (
            np.take_along_axis(one * reach, best, 2).sum() for one in (agreements, strengths)
        )
        return float(max(agreed, 0) ** 2 / (claimed + 1e-12) / (2 * len(probes)))

    return explained(True) - explained(labels[probes, None] == labels)


def led_labels(
    innovations: np.ndarray, labels: np.ndarray, count: int, lags: np.ndarray
) -> np.ndarray:
    """Return ``count`` clusters that keep series with their leaders.

    Pairs are joined from the strongest on, as in Kruskal's algorithm, up to a cluster's size. The
    groups then fill the clusters in the order of the ``labels``, so like series stay near.
    """
    x = _standardised(innovations)
    n = len(labels)
    groups = _joined(*_pairs(x, lags), n, n // count) if count > 1 else np.zeros(n, np.int64)
    _, first, groups, sizes = np.unique(groups, True, True, True)
    order = np.argsort(labels[first], kind="stable")
    middles = np.empty(len(sizes))
    middles[order] = bounds_of(sizes[order])[:-1] + sizes[order] / 2
    return (middles * count / n).astype(np.int64)[groups]


def _pairs(x: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the series and their leaders, as pairs from the strongest on."""
    leaders = []
    strengths = []
    for rows in np.array_split(np.arange(len(x)), -(-(len(x) ** 2) // _PAIRS)):
        found = (_correlations(x, rows, lags) ** 2).sum(0)
        best = _strongest(found)
        leaders.append(best)
        strengths.append(np.take_along_axis(found, best, 1))
    leader = np.concatenate(leaders)
    strength = np.concatenate(strengths).ravel()
    order = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]
    return order // leader.shape[1], leader.ravel()[order]


def _joined(firsts: np.ndarray, seconds: np.ndarray, n: int, most: int) -> np.ndarray:
    """Return each series' group, after joining each pair's groups where they are small enough."""
    groups = list(range(n))
    members = [[k] for k in range(n)]
    for first, second in zip(firsts.tolist(), seconds.tolist()):
        kept = groups[first]
        gone = groups[second]
        if kept != gone and len(members[kept]) + len(members[gone]) <= most:
            members[kept] += members[gone]
            for k in members[gone]:
                groups[k] = kept
    return np.array(groups)


def _strongest(strengths: np.ndarray) -> np.ndarray:
    """Return the places of the few largest values on the last axis."""
    left = strengths.copy()
    places = []
    for _ in range(min(_LEADERS, strengths.shape[-1])):
        places.append(left.argmax(-1)[..., None])
        np.put_along_axis(left, places[-1], -1, -1)
    return np.concatenate(places, -1)


def _correlations(x: np.ndarray, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return those (lags, rows, n) of standardised rows with each other series' past."""
    own = x[rows]
    found = np.array([own[:, -lag:] @ x[:, :lag].T for lag in lags.tolist()])
    found[:, np.arange(len(rows)), rows] = 0
    return found


def _standardised(x: np.ndarray) -> np.ndarray:
    """Cut each row at twice its mean size, and give it the mean 0 and the length 1."""
    limits = 2 * np.abs(x).mean(1, keepdims=True)
    x = x.clip(-limits, limits)
    x -= x.mean(1, keepdims=True)
    return x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-20)
