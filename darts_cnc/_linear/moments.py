"""Gram matrices of lagged values, without the design matrix. Offsets are as in ``products.py``.

Two pairs of columns whose offsets are equally far apart sum the same products, over ranges that
differ only at their ends. So where most rows weigh 1, each distance costs one pass over the data.
The other rows are then corrected one by one.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._linear.correlations import correlations
from darts_cnc._linear.products import design
from darts_cnc._runtime.compiled import compiled_sums

Moments = tuple[np.ndarray, np.ndarray, np.ndarray]

_MOST_EXPLICIT = 2_000_000  # multiplications, up to which the design matrix is the quicker way
_ROWS_PER_BLOCK = 512


def joint_moments(
    x: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the centred Gram matrix, column means and total weight of the lags of ``x`` (m, T).

    Column ``a * m + i`` is series ``i`` at ``offsets[a]``. ``weights`` (T,) is by origin, and
    is zero wherever an offset would leave the array.
    """
    size, counted = len(x) * len(offsets), np.flatnonzero(weights)
    if not len(counted):
        return np.zeros((size, size)), np.zeros(size), 0.0
    weights, reach = weights[counted[0] : counted[-1] + 1], offsets[-1] - offsets[0]
    x, offsets = x[:, counted[0] + offsets[0] : counted[-1] + 1 + offsets[-1]], offsets - offsets[0]
    if 2 * (weights == 1).sum() > len(weights) + 2 * reach:
        (gram, sums), excess = _unweighted(x, offsets), weights - 1
    else:
        gram, sums, excess = np.zeros((size, size)), np.zeros(size), weights
    for origins in _blocks(np.flatnonzero(excess)):
        rows = design(x, offsets, origins)
        gram += (rows.T * excess[origins]) @ rows
        sums += excess[origins] @ rows
    gram -= sums[:, None] * (sums / (total := weights.sum()))
    return gram, sums / total, total


def _blocks(origins: np.ndarray) -> list[np.ndarray]:
    return [origins[k : k + _ROWS_PER_BLOCK] for k in range(0, len(origins), _ROWS_PER_BLOCK)]


def _unweighted(x: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gram matrix and column sums over the origins that have all offsets, from 0 up.

    Only the first offset of each consecutive run is worked out from the data. Any other block is
    the one before it on its diagonal, with one origin more at the end and one fewer at the start.
    """
    (m, steps), reach, follows = x.shape, offsets[-1], offsets[1:] - offsets[:-1] == 1
    starts = np.concatenate([[True], ~follows])
    known, apart = starts.repeat(m), offsets - offsets[starts, None]
    padded, blocks = np.zeros((m, steps + 2 * reach)), np.empty((2 * reach + 1, m, m))
    padded[:, reach : reach + steps], distances = x, np.unique(np.abs(apart))
    blocks[distances] = found = correlations(x, padded[:, reach:], distances)
    blocks[-distances] = found.swapaxes(1, 2)
    firsts = blocks[apart].swapaxes(1, 2).reshape(-1, len(known))
    sums = np.tile(x.sum(1), len(offsets))
    for origins in _blocks(np.concatenate([np.arange(reach), np.arange(reach) + steps])):
        outside = design(padded, offsets, origins)
        firsts -= outside[:, known].T @ outside
        sums -= outside.sum(0)
    ends = design(padded, offsets, np.array([reach - 1, steps - 1]))
    gram, slides = (ends.T * [-1.0, 1.0]) @ ends, follows.repeat(m).astype(float)
    gram[known], gram[:, known] = firsts, firsts.T
    by_offset = gram.reshape(len(offsets), m, -1)
    for a in np.flatnonzero(follows).tolist():
        by_offset[a + 1, :, m:] += by_offset[a, :, :-m] * slides
    return gram, sums


def group_moments(x: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> Moments:
    """Return the `joint_moments` of each of n groups (n, m, T)."""
    if x.shape[2] * (x.shape[1] * len(offsets)) ** 2 <= _MOST_EXPLICIT:
        return _centred(_explicit_moments(x, weights, offsets), weights.sum(1))
    grams, means, totals = zip(*(joint_moments(*group, offsets) for group in zip(x, weights)))
    return np.array(grams), np.array(means), np.array(totals)


def _explicit_moments(x: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> tuple:
    """Return the weighted products and sums of the lagged columns of n groups (n, m, T)."""
    n, _, steps = x.shape
    back = max(-offsets[0], 0)
    wide = np.pad(x, ((0, 0), (0, 0), (back, max(offsets[-1], 0))))
    by_series = sliding_window_view(wide, steps, 2)[:, :, back + offsets]
    columns = by_series.swapaxes(1, 2).reshape(n, -1, steps)
    sums = (columns @ weights[..., None])[..., 0]
    columns *= np.sqrt(weights)[:, None]
    return columns @ columns.swapaxes(1, 2), sums


def series_moments(x: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> Moments:
    """Return the `joint_moments` of each of n series (n, T) alone."""
    counted, totals = weights > 0, weights.sum(1)
    spans = np.array([counted.argmax(1), x.shape[1] - counted[:, ::-1].argmax(1), totals > 0])
    spans[2] &= 2 * np.count_nonzero(weights == 1, 1) > spans[1] - spans[0]
    return _centred(_own_moments(x, weights, offsets, spans), totals)


def _centred(raw: tuple[np.ndarray, np.ndarray], totals: np.ndarray) -> Moments:
    grams, sums = raw
    means = sums / np.where(totals > 0, totals, 1)[:, None]
    grams -= np.einsum("na,nb->nab", sums, means)
    return grams, means, totals


@compiled_sums
def _own_moments(
    x: np.ndarray, weights: np.ndarray, offsets: np.ndarray, spans: np.ndarray
) -> tuple:
    """Return the weighted products (n, F, F) and sums (n, F) of each series' lagged columns.

    ``spans`` (3, n) has the first origin, the one after the last, and 1 if most of them weigh 1.
    """
    n, size, reach = len(x), offsets.size, offsets[-1] - offsets[0]
    grams, sums, row = np.empty((n, size, size)), np.empty((n, size)), np.empty(size)
    last = np.empty((reach + 1, 2))  # by distance: the last sum of products, and where it starts
    for i in range(n):
        lo, hi, base = spans[0, i], spans[1, i], spans[2, i]
        for distance in range(reach + 1):
            last[distance, 1] = -1
        column, count = 0.0, base * (hi - lo)
        for t in range(count):
            column += x[i, np.uint64(lo + offsets[0] + t)]
        start = base * (lo + offsets[0])
        for a in range(size):
            old, start = start, base * (lo + offsets[a])
            while old < start:
                column, old = column + x[i, old + count] - x[i, old], old + 1
            sums[i, a] = column
            for b in range(a, size):
                distance = offsets[b] - offsets[a]
                known = last[distance, 1] >= 0
                product = last[distance, 0] if known else 0.0
                for t in range(0 if known else count):
                    product += x[i, np.uint64(start + t)] * x[i, np.uint64(start + distance + t)]
                t = int(last[distance, 1]) if known else start
                while t < start:
                    product += x[i, t + count] * x[i, t + count + distance]
                    product, t = product - x[i, t] * x[i, t + distance], t + 1
                grams[i, a, b] = grams[i, b, a] = last[distance, 0] = product
                last[distance, 1] = start
        for t in range(lo, hi):
            excess = weights[i, t] - base
            if excess == 0:
                continue
            for a in range(size):
                row[a] = x[i, np.uint64(t + offsets[a])]
            for a in range(size):
                weighted = excess * row[a]
                sums[i, a] += weighted
                for b in range(size):
                    grams[i, a, b] += weighted * row[b]
    return grams, sums
