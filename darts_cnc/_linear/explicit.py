"""``products.py`` and ``moments.py`` for a small job, which can afford its design matrices."""

import numpy as np

from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._linear.ragged import groups


def _padded(x: np.ndarray, before: int, after: int) -> np.ndarray:
    wide = np.zeros((len(x), before + x.shape[1] + after))
    wide[:, before : before + x.shape[1]] = x
    return wide


def _windows(x: np.ndarray, length: int) -> np.ndarray:
    """Return NumPy's `sliding_window_view` of a contiguous (n, T), without its checks."""
    shape = len(x), x.shape[1] - length + 1, length
    return np.ndarray(shape, x.dtype, x, 0, (x.shape[1] * x.itemsize, x.itemsize, x.itemsize))


def _columns(x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the lagged values (n, offsets, T), with zeros outside ``x``."""
    back = max(-offsets[0], 0)
    wide = _padded(x, back, max(offsets[-1], 0))
    return _windows(wide, x.shape[1])[:, back + offsets]


def moments(x: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> tuple:
    """Return the weighted products and sums of the lagged columns of n groups (n, m, T)."""
    n, m, steps = x.shape
    by_series = _columns(x.reshape(-1, steps), offsets).reshape(n, m, len(offsets), steps)
    columns = by_series.swapaxes(1, 2).reshape(n, m * len(offsets), steps)
    sums = (columns @ weights[..., None])[..., 0]
    columns *= np.sqrt(weights)[:, None]
    return columns @ columns.swapaxes(1, 2), sums


def lagged_sums(terms: LaggedTerms, x: np.ndarray, out: np.ndarray) -> None:
    coefs, owners, sources, starts, lags = terms
    count, low = out.shape[2], lags.min()
    reach = count + lags.max() - low
    firsts = (starts + low).clip(-reach, x.shape[1]) + reach
    stretches = _windows(_padded(x, reach, reach), reach)
    order = np.argsort(owners, kind="stable")
    # Each round takes one term of each owner.
    for now in groups(np.arange(len(order)) - owners[order].searchsorted(owners[order])):
        now = order[now]
        columns = _windows(stretches[sources[now], firsts[now]], count)[:, lags - low]
        out[owners[now]] += coefs[now] @ columns


def lagged_dots(x: np.ndarray, y: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return y[..., -lags[0] :] @ _columns(x, lags)[..., -lags[0] :].swapaxes(1, 2)
