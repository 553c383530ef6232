"""From several measurements of each series to one point, in which each counts by its signal."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

# These limit the work: in principal components, and in series.
_MOST_DIRECTIONS = 24
_SAMPLE = 5_000
_BATCH = 50_000


class Feature(NamedTuple):
    """One thing that is measured of n series, such as their weekly shape."""

    values: np.ndarray  # (n, d) NaN for a series of which it is unknown
    noise: np.ndarray  # (n,) the squared length of the error


Features: TypeAlias = dict[str, Feature]
LAGS = "lags"


def lag_feature(coefs: np.ndarray, lengths: np.ndarray) -> Feature:
    """Give lag coefficients the error that least squares has on series of these lengths."""
    size = (coefs**2).sum(1)
    count = coefs.shape[1]
    return Feature(coefs, np.minimum(count * (1 + size) / np.maximum(lengths - count, 1), size))


def joined_features(parts: Sequence[tuple[np.ndarray, Features]], n: int) -> Features:
    """Join the features of some rows into those of n series, with NaN for the other series."""
    whole = {}
    for name, like in parts[0][1].items() if parts else ():
        values = np.full((n, like.values.shape[1]), np.nan, like.values.dtype)
        noise = np.zeros(n)
        for rows, part in parts:
            values[rows], noise[rows] = part[name]
        whole[name] = Feature(values, noise)
    return whole


def signal_points(features: Features) -> np.ndarray:
    """Return points (n, k) around zero, where an unknown feature lies. Without signal, k is 0."""
    return np.hstack([_signal(feature) for feature in features.values()])


def _signal(feature: Feature) -> np.ndarray:
    """Return the principal components, each times the share of it that exceeds the noise.

    Before that they have a total variance of 1, whatever the feature's unit and width.
    """
    n = len(feature.values)
    known = np.flatnonzero(~np.isnan(feature.values[:, 0]))
    if len(known) < 2:
        return np.zeros((n, 0), np.float32)
    sample = known[:: -(-len(known) // _SAMPLE)]
    x = feature.values[sample].astype(float)
    typical = np.median((x**2).sum(1)) + 1e-12

    def factors(values: np.ndarray) -> np.ndarray:
        """Scale large shapes to compare by their form, and leave small ones near zero."""
        return 1 / np.sqrt((values**2).sum(1, keepdims=True) + typical)

    shrinking = factors(x)
    scaled = x * shrinking
    centre = scaled.mean(0)
    variances, axes = np.linalg.eigh((scaled - centre).T @ (scaled - centre) / len(x))
    width = max((scaled.var(0) > 1e-9).sum(), 1)
    total = variances.sum() + 1e-9
    chance = 1 + np.sqrt(width / len(x))  # In a sample, the strongest axis of noise stands out.
    noise = np.minimum(feature.noise[sample] * shrinking[:, 0] ** 2, 1).mean() * chance / width
    kept = np.flatnonzero(variances > noise + 1e-9)[-_MOST_DIRECTIONS:]
    projection = axes[:, kept] * (1 - noise / variances[kept]) / np.sqrt(total)

    out = np.zeros((n, len(kept)), np.float32)
    for rows in np.array_split(known, -(-len(known) // _BATCH)):
        values = feature.values[rows].astype(float)
        out[rows] = (values * factors(values) - centre) @ projection
    return out


_MOST_CORRELATION = 0.99
_CHANCE_ERRORS = 2.0  # standard errors that are taken off a correlation


def intraclass_correlation(groups: np.ndarray, points: np.ndarray) -> float:
    """Return how the points (n, d) of two series of one group correlate, less what chance gives.

    A group of -1 is none.
    """
    known = groups >= 0
    sizes = np.bincount(groups[known])
    pairs = sizes @ (sizes - 1)
    if not pairs:
        return 0.0
    x = points[known] - points[known].mean(0)
    squares = (x**2).sum(1)
    # So that a few large ones do not decide.
    x /= np.sqrt(squares + np.median(squares) + 1e-12)[:, None]
    x -= x.mean(0)
    total = (x**2).sum() + 1e-12
    shared = ((group_sums(groups[known], x) ** 2).sum() - total) / pairs
    return float(
        np.clip(shared * len(x) / total - _CHANCE_ERRORS / pairs**0.5, 0, _MOST_CORRELATION)
    )


def group_means(
    points: np.ndarray, groups: np.ndarray, others: np.ndarray, their_groups: np.ndarray
) -> np.ndarray:
    """Return, for each of ``others``, the mean of the points in its group, or else itself."""
    known = groups >= 0
    found = others.copy()
    sizes = np.bincount(groups[known], minlength=their_groups.max() + 1)
    placed = (their_groups >= 0) & (sizes[their_groups] > 0)
    which = their_groups[placed]
    found[placed] = group_sums(groups[known], points[known])[which] / sizes[which, None]
    return found


def group_sums(groups: np.ndarray, points: np.ndarray) -> np.ndarray:
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ points
