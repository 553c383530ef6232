"""From the ``clusterer`` and ``n_clusters`` arguments to one label per series."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from darts_cnc._clustering.graph import metis_labels, unit_length
from darts_cnc._clustering.spectral import spectral_labels
from darts_cnc._runtime.batches import Runner

NAMES = ("metis", "residual", "spectral", "random")


def is_estimator(clusterer: Any) -> bool:
    return hasattr(clusterer, "fit_predict")


def is_ready(clusterer: Any) -> bool:
    """Whether ``clusterer`` is itself the labels."""
    return not isinstance(clusterer, str) and not is_estimator(clusterer)


def check_arguments(clusterer: Any, n_clusters: Any) -> None:
    named = isinstance(clusterer, str) and clusterer in NAMES
    estimator = is_estimator(clusterer) and not isinstance(clusterer, type)
    if not (named or estimator or np.ndim(clusterer) == 1):
        raise ValueError(
            f"`clusterer` must be one of {NAMES}, an instance of a scikit-learn clusterer, or one "
            f"label per series, not {clusterer!r}."
        )
    if n_clusters is None:
        return
    counts = list(n_clusters) if np.ndim(n_clusters) else [n_clusters]
    if not counts or any(
        isinstance(k, bool) or not isinstance(k, Integral) or k < 1 for k in counts
    ):
        raise ValueError(
            f"`n_clusters` must be None, a positive integer or a list of them, not {n_clusters!r}."
        )
    if estimator and _count_parameter(clusterer) is None:
        raise ValueError(
            f"{type(clusterer).__name__} finds its own cluster count. Leave `n_clusters` unset."
        )
    if is_ready(clusterer) and counts != [_compact(clusterer).max() + 1]:
        raise ValueError("`n_clusters` contradicts the labels in `clusterer`. Leave it unset.")


def candidate_counts(clusterer: Any, n_clusters: Any, n_series: int) -> list[int | None]:
    """The cluster counts to try. None leaves the count to the clusterer."""
    if is_ready(clusterer) and len(clusterer) != n_series:
        raise ValueError(
            f"`clusterer` has {len(clusterer)} labels for {n_series} series. Pass one for each "
            "component of each series."
        )
    if n_clusters is None or is_ready(clusterer):
        return [max(1, n_series // 10) if isinstance(clusterer, str) else None]
    counts = np.unique(n_clusters)[::-1].tolist()
    if counts[0] > n_series:
        raise ValueError(
            f"`n_clusters` asks for {counts[0]} clusters of only {n_series} series. "
            f"Use at most {n_series}."
        )
    return counts


def least_largest_size(clusterer: Any, counts: list[int | None], n_series: int) -> int:
    """How large the largest cluster is sure to be, before any clustering."""
    if is_ready(clusterer):
        return int(np.bincount(_compact(clusterer)).max())
    return n_series // (counts[-1] or n_series)


def assign(
    features: np.ndarray, clusterer: Any, count: int | None, seed: int, runner: Runner
) -> np.ndarray:
    """Labels from 0 up, with no gaps."""
    n = len(features)
    if is_ready(clusterer):
        return _compact(clusterer)
    if count == 1 or count == n or n == 1:
        return np.arange(n) % (count or 1)
    if count is None or is_estimator(clusterer):
        estimator = clone(clusterer)
        if count is not None:
            estimator.set_params(**{str(_count_parameter(estimator)): count})
        if estimator.get_params().get("random_state", 0) is None:
            estimator.set_params(random_state=seed)
        return _compact(estimator.fit_predict(unit_length(features)))
    if clusterer == "random":
        return np.random.default_rng(seed).permutation(n) % count
    if clusterer == "spectral":
        return spectral_labels(features, count, seed)
    return metis_labels(features, count, seed, runner)


def _count_parameter(estimator: Any) -> str | None:
    return next((name for name in ("n_clusters", "n_components") if hasattr(estimator, name)), None)


def _compact(labels: Any) -> np.ndarray:
    """Number any labels in their sorted order. Each -1, or missing label, stands alone."""
    column = pd.Series(np.asarray(labels, dtype=object))
    codes = pd.factorize(column.mask(column == -1), sort=True)[0].astype(np.int64)
    alone = codes < 0
    codes[alone] = codes.max() + 1 + np.arange(alone.sum())
    return codes
