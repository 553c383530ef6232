"""From several measurements of each series to one point, in which each counts by its signal."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

# These limit the work: in principal components, and in series.
_MOST_DIRECTIONS = 24
_SAMPLE, _BATCH = 5_000, 50_000


class Feature(NamedTuple):
    """One thing that is measured of n series, such as their weekly shape."""

    values: np.ndarray  # (n, d) NaN for a series of which it is unknown
    noise: np.ndarray  # (n,) the squared length of the error


Features: TypeAlias = dict[str, Feature]
LAGS = "lags"


def lag_feature(coefs: np.ndarray, lengths: np.ndarray) -> Feature:
    """Give lag coefficients the error that least squares has on series of these lengths."""
    size, count = (coefs**2).sum(1), coefs.shape[1]
    return Feature(coefs, np.minimum(count * (1 + size) / np.maximum(lengths - count, 1), size))


def joined(parts: Sequence[Features], rows: Sequence[np.ndarray], n: int) -> Features:
    """Join parts that have these rows into the features of n series, with NaN for the others."""
    whole = {}
    for name, like in parts[0].items():
        values, noise = np.full((n, like.values.shape[1]), np.nan, like.values.dtype), np.zeros(n)
        for part, where in zip(parts, rows):
            values[where], noise[where] = part[name]
        whole[name] = Feature(values, noise)
    return whole


def signal_points(features: Features) -> np.ndarray:
    """Return points (n, k) around zero, where an unknown feature lies. Without signal, k is 0."""
    return np.hstack([_signal(feature) for feature in features.values()])


def _signal(feature: Feature) -> np.ndarray:
    """Return the principal components, each times the share of it that exceeds the noise.

    Before that they have a total variance of 1, whatever the feature's unit and width.
    """
    n, known = len(feature.values), np.flatnonzero(~np.isnan(feature.values[:, 0]))
    if len(known) < 2:
        return np.zeros((n, 0), np.float32)
    sample = known[:: -(-len(known) // _SAMPLE)]
    x = feature.values[sample].astype(float)
    typical = np.median((x**2).sum(1)) + 1e-12

    def factors(values: np.ndarray) -> np.ndarray:
        """Scale large shapes to compare by their form, and leave small ones near zero."""
        return 1 / np.sqrt((values**2).sum(1, keepdims=True) + typical)

    scaled = x * (shrinking := factors(x))
    centre = scaled.mean(0)
    variances, axes = np.linalg.eigh((scaled - centre).T @ (scaled - centre) / len(x))
    width, total = max((scaled.var(0) > 1e-9).sum(), 1), variances.sum() + 1e-9
    chance = 1 + np.sqrt(width / len(x))  # In a sample, the strongest axis of noise stands out.
    noise = np.minimum(feature.noise[sample] * shrinking[:, 0] ** 2, 1).mean() * chance / width
    kept = np.flatnonzero(variances > noise + 1e-9)[-_MOST_DIRECTIONS:]
    projection = axes[:, kept] * (1 - noise / variances[kept]) / np.sqrt(total)

    out = np.zeros((n, len(kept)), np.float32)
    for rows in np.array_split(known, -(-len(known) // _BATCH)):
        values = feature.values[rows].astype(float)
        out[rows] = (values * factors(values) - centre) @ projection
    return out
