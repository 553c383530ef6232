"""Gram matrices of lagged values, without the design matrix. Offsets are as in ``products.py``."""

from typing import NamedTuple

import numpy as np

from darts_cnc._linear import explicit
from darts_cnc._linear.products import Overlap, add_products, dot
from darts_cnc._runtime.compiled import kernel, subkernel

_ROWS_PER_BLOCK = 512


class _Moments(NamedTuple):
    gram: np.ndarray  # (F, F)
    sums: np.ndarray  # (F,)


@subkernel
def _slide(x: np.ndarray, overlap: Overlap, block: np.ndarray) -> None:
    """Move the products of ``x`` with itself one column on, from this overlap."""
    a0, b0, length = overlap
    for i in range(x.shape[0]):
        head, tail = x[i, a0], x[i, a0 + length]
        for j in range(x.shape[0]):
            block[i, j] += tail * x[j, b0 + length] - head * x[j, b0]


@subkernel
def _lagged_products(
    x: np.ndarray, offsets: np.ndarray, lo: int, hi: int, gram: np.ndarray
) -> None:
    """Sum the cross-products of the lagged columns over origins ``lo`` to ``hi``.

    Two blocks whose offsets are equally far apart sum the same products over shifted ranges,
    so only the first is computed in full. The others add one edge and subtract the other.
    """
    m, count = x.shape[0], offsets.size
    latest = np.zeros(offsets[-1] - offsets[0] + 1, np.int64)
    blocks = np.zeros((latest.size, m, m))
    for a in range(count):
        for b in range(a, count):
            apart = offsets[b] - offsets[a]
            block, u, v = blocks[apart], offsets[a], offsets[b]
            gap = u - offsets[latest[apart] - 1] if latest[apart] else hi - lo
            latest[apart] = a + 1
            if gap == 1 and hi - lo > 1:
                _slide(x, Overlap(lo + u - 1, lo + v - 1, hi - lo), block)
            elif 2 * gap < hi - lo:
                add_products(x, x, Overlap(hi + u - gap, hi + v - gap, gap), 1.0, block)
                add_products(x, x, Overlap(lo + u - gap, lo + v - gap, gap), -1.0, block)
            else:
                block[:] = 0.0
                add_products(x, x, Overlap(lo + u, lo + v, hi - lo), 1.0, block)
            for i in range(m):
                for j in range(m):
                    gram[a * m + i, b * m + j] = gram[b * m + j, a * m + i] = block[i, j]


@subkernel
def _column_sums(x: np.ndarray, offsets: np.ndarray, lo: int, hi: int, sums: np.ndarray) -> None:
    """Sum the lagged columns over origins ``lo`` to ``hi``."""
    m = x.shape[0]
    for a, offset in enumerate(offsets):
        for i in range(m):
            total = 0.0
            if a and offset == offsets[a - 1] + 1:
                total = sums[(a - 1) * m + i] + x[i, hi + offset - 1] - x[i, lo + offset - 1]
            else:
                column = x[i, lo + offset : hi + offset]
                for t in range(column.size):
                    total += column[t]
            sums[a * m + i] = total


@subkernel
def _add_rows(
    x: np.ndarray,
    weights: np.ndarray,
    span: tuple[int, int, float],
    offsets: np.ndarray,
    out: _Moments,
) -> None:
    """Add the rows of the design matrix within a span, by how far they weigh more than its base."""
    (gram, sums), (lo, hi, base), m, odd, filled = out, span, x.shape[0], 0, 0
    within = weights[lo:hi]
    for t in range(within.size):
        odd += within[t] != base
    if not odd:
        return
    block = (min(odd, _ROWS_PER_BLOCK), sums.size)
    rows, scaled = np.empty(block), np.empty(block)
    for t in range(within.size):
        excess = within[t] - base
        if excess == 0:
            continue
        for i in range(m):
            for a in range(offsets.size):
                rows[filled, a * m + i] = x[i, np.uint64(lo + t + offsets[a])]
        for k in range(sums.size):
            scaled[filled, k] = rows[filled, k] * excess
            sums[k] += scaled[filled, k]
        filled, odd = filled + 1, odd - 1
        if filled == _ROWS_PER_BLOCK or not odd:
            _add_to(gram, np.dot(rows[:filled].T, scaled[:filled]))
            filled = 0


@subkernel
def _add_to(total: np.ndarray, more: np.ndarray) -> None:
    for a in range(total.shape[0]):
        for b in range(total.shape[1]):
            total[a, b] += more[a, b]


@subkernel
def _weighted_span(weights: np.ndarray) -> tuple[int, int, float, float]:
    """Return the first row with weight, the one after the last, their total, and a base weight.

    Where most rows weigh 1, all are taken at that weight by lagged products, and the rest are
    then corrected. Otherwise the base is 0.
    """
    lo, hi, plain, total = 0, weights.size, 0.0, 0.0
    while hi and not weights[hi - 1] > 0:
        hi -= 1
    while lo < hi and not weights[lo] > 0:
        lo += 1
    for t in range(weights.size):
        total, plain = total + weights[t], plain + (1.0 if weights[t] == 1 else 0.0)
    return lo, hi, total, 1.0 if 2 * plain > hi - lo else 0.0


@subkernel
def _centre(gram: np.ndarray, sums: np.ndarray, total: float) -> None:
    """Turn the sums into means, and centre the Gram matrix, of which the upper half is read."""
    for k in range(sums.size):
        sums[k] /= total
    for k in range(sums.size):
        for j in range(k, sums.size):
            gram[j, k] = gram[k, j] = gram[k, j] - total * sums[k] * sums[j]


def joint_moments(
    x: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the centred Gram matrix, column means and total weight of the lags of ``x`` (m, T).

    Column ``a * m + i`` is series ``i`` at ``offsets[a]``. ``weights`` (T,) is by origin, and
    is zero wherever an offset would leave the array.
    """
    grams, means, totals = group_moments(x[None], weights[None], offsets)
    return grams[0], means[0], totals[0]


@kernel(explicit.group_moments)
def group_moments(
    x: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `joint_moments` of each of n groups (n, m, T)."""
    n, size = x.shape[0], x.shape[1] * offsets.size
    grams, means, totals = np.zeros((n, size, size)), np.zeros((n, size)), np.zeros(n)
    for i in range(n):
        lo, hi, totals[i], base = _weighted_span(weights[i])
        out = _Moments(grams[i], means[i])
        if base:
            _lagged_products(x[i], offsets, lo, hi, out.gram)
            _column_sums(x[i], offsets, lo, hi, out.sums)
        if hi:
            _add_rows(x[i], weights[i], (lo, hi, base), offsets, out)
            _centre(out.gram, out.sums, totals[i])
    return grams, means, totals


@kernel(explicit.series_moments)
def series_moments(
    x: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `joint_moments` of each of n series alone.

    For one series, its blocks would only slow it.
    """
    n, size = x.shape[0], offsets.size
    grams, means, totals = np.zeros((n, size, size)), np.zeros((n, size)), np.zeros(n)
    for i in range(n):
        lo, hi, totals[i], base = _weighted_span(weights[i])
        gram, sums, own = grams[i], means[i], x[i : i + 1]
        if base:
            _own_products(x[i], offsets, lo, hi, gram)
            _column_sums(own, offsets, lo, hi, sums)
        if hi:
            _add_rows(own, weights[i], (lo, hi, base), offsets, _Moments(gram, sums))
            _centre(gram, sums, totals[i])
    return grams, means, totals


@subkernel
def _own_products(x: np.ndarray, offsets: np.ndarray, lo: int, hi: int, gram: np.ndarray) -> None:
    """Compute the upper half of `_lagged_products`, for one series."""
    latest = np.zeros(offsets[-1] - offsets[0] + 1, np.int64)
    sums = np.empty(latest.size)
    for a in range(offsets.size):
        for b in range(a, offsets.size):
            u, v = offsets[a], offsets[b]
            gap = u - offsets[latest[v - u] - 1] if latest[v - u] else hi - lo
            if gap == 1 and hi - lo > 1:
                total = sums[v - u] + x[hi + u - 1] * x[hi + v - 1] - x[lo + u - 1] * x[lo + v - 1]
            elif 2 * gap < hi - lo:
                total = sums[v - u] + dot(x[hi + u - gap : hi + u], x[hi + v - gap :])
                total -= dot(x[lo + u - gap : lo + u], x[lo + v - gap :])
            else:
                total = dot(x[lo + u : hi + u], x[lo + v :])
            gram[a, b] = sums[v - u] = total
            latest[v - u] = a + 1
