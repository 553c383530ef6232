"""The paper's simulated panels."""

import numpy as np
import pandas as pd
from darts import TimeSeries

from darts_cnc._runtime.memory import check_room

__all__ = ["simulate"]

_SPREAD = 0.01
_NORM = 2.5


def simulate(
    n_series: int = 200,
    n_clusters: int = 20,
    lags: int = 10,
    length: int = 3000,
    *,
    noise: float = 0.1,
    random_state: int | None = 0,
) -> tuple[list[TimeSeries], np.ndarray]:
    """Simulate clusters of series that drive each other, as in the paper's appendix.

    Each cluster is a vector autoregression, clipped to [-1, 1]. Its members' own coefficients lie
    around one centre, and the cross terms are drawn independently. All the coefficients of one
    series together have unit length in the 2.5-norm.

    Parameters
    ----------
    n_series, n_clusters
        The clusters are equal in size, or differ by one.
    lags
        The order of the autoregression.
    length, noise
        The steps of each series, and the deviation of the noise added at each.

    Returns
    -------
    The series, on an integer index and named ``series_0`` and so on, and each one's true cluster.
    """
    if not 1 <= n_clusters <= n_series:
        raise ValueError(
            f"`n_clusters` must be from 1 to `n_series` ({n_series}), not {n_clusters}."
        )
    if lags < 1 or length < 1 or not noise >= 0:
        raise ValueError("`lags` and `length` must be positive, and `noise` not negative.")
    rng = np.random.default_rng(random_state)
    size = -(-n_series // n_clusters)
    needed = 24 * int(n_series) * (int(length) + int(lags) * (10 + int(size)))
    check_room(
        needed, f"{n_series:,} series of {length:,} steps", "Simulate fewer, or shorter ones."
    )
    present = (np.arange(size * n_clusters) < n_series).reshape(size, n_clusters).T
    own = np.arange(size)

    coefs = rng.standard_normal((n_clusters, size, lags, size)) * present[:, None, None]
    centres = rng.standard_normal((n_clusters, lags))
    centres /= np.linalg.norm(centres, _NORM, axis=1, keepdims=True)
    coefs /= np.maximum(np.linalg.norm(coefs, _NORM, axis=2, keepdims=True), 1e-300)
    coefs[:, own, :, own] = centres + _SPREAD * rng.standard_normal((size, n_clusters, lags))
    coefs = coefs.reshape(n_clusters, size, -1)
    coefs /= np.linalg.norm(coefs, _NORM, axis=2, keepdims=True)

    burn_in = 10 * lags
    values = noise * rng.standard_normal((n_clusters, burn_in + length, size))
    for t in range(lags, burn_in + length):
        step = coefs @ values[:, t - lags : t].reshape(n_clusters, -1, 1)
        values[:, t] = np.clip(values[:, t] + step[..., 0], -1, 1)

    labels, places = rng.permutation(np.argwhere(present)).T
    index = pd.RangeIndex(length)
    series = [
        TimeSeries(index, values[label, burn_in:, place], components=[f"series_{k}"])
        for k, (label, place) in enumerate(zip(labels, places))
    ]
    return series, labels
