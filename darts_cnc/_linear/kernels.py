"""Compiled loops over lagged values, which never build a whole design matrix.

Offsets follow Darts. For a forecast whose first unknown step (its *origin*) is column ``t``,
offset ``-1`` is the last known value and offset ``0`` the first target. They are ascending.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_ROWS_PER_BLOCK = 256


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. Sums may be reordered, for SIMD; NaN keeps its meaning."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No writable folder for the cache.
        return numba.njit(**options)(function)


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for t in range(a.size):
        total += a[t] * b[t]
    return total


@kernel
def add_products(
    a: np.ndarray, a0: int, b: np.ndarray, b0: int, length: int, sign: float, out: np.ndarray
) -> None:
    """``out[i, j] += sign * sum_t a[i, a0 + t] * b[j, b0 + t]``, over ``t < length``.

    Ten sums advance together to stay in registers. BLAS is slower on so few rows.
    """
    n_a, n_b = out.shape
    whole_a, whole_b = n_a - n_a % 2, n_b - n_b % 5
    for i in range(0, whole_a, 2):
        u, v = a[i, a0 : a0 + length], a[i + 1, a0 : a0 + length]
        for j in range(0, whole_b, 5):
            c, d, e = b[j, b0:], b[j + 1, b0:], b[j + 2, b0:]
            f, g = b[j + 3, b0:], b[j + 4, b0:]
            uc = ud = ue = uf = ug = vc = vd = ve = vf = vg = 0.0
            for t in range(length):
                uc, vc = uc + u[t] * c[t], vc + v[t] * c[t]
                ud, vd = ud + u[t] * d[t], vd + v[t] * d[t]
                ue, ve = ue + u[t] * e[t], ve + v[t] * e[t]
                uf, vf = uf + u[t] * f[t], vf + v[t] * f[t]
                ug, vg = ug + u[t] * g[t], vg + v[t] * g[t]
            first, second = (uc, ud, ue, uf, ug), (vc, vd, ve, vf, vg)
            for k in range(5):
                out[i, j + k] += sign * first[k]
                out[i + 1, j + k] += sign * second[k]
    for i in range(n_a):
        for j in range(whole_b if i < whole_a else 0, n_b):
            out[i, j] += sign * dot(a[i, a0 : a0 + length], b[j, b0:])


@kernel
def _lagged_products(
    x: np.ndarray, offsets: np.ndarray, lo: int, hi: int, gram: np.ndarray, sums: np.ndarray
) -> None:
    """Sums and cross-products of the lagged columns over origins ``lo`` to ``hi``.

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
                for i in range(m):
                    head, tail = x[i, lo + u - 1], x[i, hi + u - 1]
                    for j in range(m):
                        block[i, j] += tail * x[j, hi + v - 1] - head * x[j, lo + v - 1]
            elif 2 * gap < hi - lo:
                add_products(x, hi + u - gap, x, hi + v - gap, gap, 1.0, block)
                add_products(x, lo + u - gap, x, lo + v - gap, gap, -1.0, block)
            else:
                block[:] = 0.0
                add_products(x, lo + u, x, lo + v, hi - lo, 1.0, block)
            for i in range(m):
                for j in range(m):
                    gram[a * m + i, b * m + j] = gram[b * m + j, a * m + i] = block[i, j]
        for i in range(m):
            total = 0.0
            if a and offsets[a] == offsets[a - 1] + 1:
                total = sums[(a - 1) * m + i] + x[i, hi + u - 1] - x[i, lo + u - 1]
            else:
                column = x[i, lo + u : hi + u]
                for t in range(column.size):
                    total += column[t]
            sums[a * m + i] = total


@kernel
def _moments(
    x: np.ndarray,
    exog: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    gram: np.ndarray,
    means: np.ndarray,
) -> float:
    m, q, size = x.shape[0], exog.shape[0], means.size
    lo, hi, plain, total = weights.size, 0, 0, 0.0
    for t in range(weights.size):
        if weights[t] > 0:
            lo, hi, total = min(lo, t), t + 1, total + weights[t]
            plain += weights[t] == 1
    if hi == 0:
        return 0.0
    # Where most rows weigh 1, take all at that weight by lagged products, then correct the rest.
    base = 1.0 if q == 0 and 2 * plain > hi - lo else 0.0
    if base:
        _lagged_products(x, offsets, lo, hi, gram, means)
    if not base or plain < hi - lo:
        rows, scaled = np.empty((size, _ROWS_PER_BLOCK)), np.empty((size, _ROWS_PER_BLOCK))
        filled = np.int64(0)
        for t in range(lo, hi):
            if weights[t] != base:
                for k in range(q):
                    rows[k, filled] = exog[k, t]
                for a in range(offsets.size):
                    for i in range(m):
                        rows[q + a * m + i, filled] = x[i, t + offsets[a]]
                for k in range(size):
                    scaled[k, filled] = rows[k, filled] * (weights[t] - base)
                    means[k] += scaled[k, filled]
                filled += 1
            if filled == _ROWS_PER_BLOCK or t == hi - 1:
                add_products(rows, np.int64(0), scaled, np.int64(0), filled, 1.0, gram)
                filled = np.int64(0)
    for k in range(size):
        means[k] /= total
    for k in range(size):
        for j in range(size):
            gram[k, j] -= total * means[k] * means[j]
    return total


def joint_moments(
    x: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Centred Gram matrix, column means and total weight of the lags of ``x`` (m, T).

    Column ``a * m + i`` is series ``i`` at ``offsets[a]``. ``weights`` (T,) is by origin, and
    is zero wherever an offset would leave the array.
    """
    size = len(x) * len(offsets)
    gram, means = np.zeros((size, size)), np.zeros(size)
    total = _moments(x, np.empty((0, x.shape[1])), weights, offsets, gram, means)
    return gram, means, total


@kernel
def series_moments(
    x: np.ndarray, exog: np.ndarray, weights: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`joint_moments` of each of n series alone, with its ``exog`` (n, q, T) columns first."""
    n, size = x.shape[0], exog.shape[1] + offsets.size
    grams, means, totals = np.zeros((n, size, size)), np.zeros((n, size)), np.zeros(n)
    for i in range(n):
        totals[i] = _moments(x[i : i + 1], exog[i], weights[i], offsets, grams[i], means[i])
    return grams, means, totals


@kernel
def lagged_sums(
    coefs: np.ndarray,
    owners: np.ndarray,
    sources: np.ndarray,
    starts: np.ndarray,
    lags: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """``out[owners[k], h, t] += sum_l coefs[k, h, l] * x[sources[k], starts[k] + t + lags[l]]``.

    Values outside ``x`` count as zero.
    """
    count, earliest, latest = out.shape[2], lags.min(), lags.max()
    for k in range(owners.size):
        source, start = x[sources[k]], starts[k]
        # Where all lags lie inside x, four are added in one pass over the output.
        lo = min(max(0, -start - earliest), count)
        hi = max(min(count, source.size - start - latest), lo)
        grouped = lags.size - lags.size % 4 if hi > lo else 0
        for h in range(coefs.shape[1]):
            c, row = coefs[k, h], out[owners[k], h]
            for a in range(0, grouped, 4):
                target, at = row[lo:hi], start + lo
                u, v = source[at + lags[a] :], source[at + lags[a + 1] :]
                w, z = source[at + lags[a + 2] :], source[at + lags[a + 3] :]
                cu, cv, cw, cz = c[a], c[a + 1], c[a + 2], c[a + 3]
                for t in range(hi - lo):
                    target[t] += cu * u[t] + cv * v[t] + cw * w[t] + cz * z[t]
            for a in range(lags.size):
                at, coef = start + lags[a], c[a]
                for left, right in ((0, lo), (hi, count)) if a < grouped else ((0, count), (0, 0)):
                    left, right = max(left, -at), min(right, source.size - at)
                    if left < right:
                        target, column = row[left:right], source[at + left :]
                        for t in range(right - left):
                            target[t] += coef * column[t]


@kernel
def lagged_dots(x: np.ndarray, y: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """``out[i, h, l] = sum_t y[i, h, t] * x[i, t + lags[l]]``, over origins with all lags."""
    out, lo = np.empty((y.shape[0], y.shape[1], lags.size)), -lags[0]
    for i in range(y.shape[0]):
        for h in range(y.shape[1]):
            r, grouped = y[i, h, lo:], lags.size - lags.size % 4
            for a in range(0, grouped, 4):
                u, v = x[i, lo + lags[a] :], x[i, lo + lags[a + 1] :]
                w, z = x[i, lo + lags[a + 2] :], x[i, lo + lags[a + 3] :]
                su = sv = sw = sz = 0.0
                for t in range(r.size):
                    su, sv = su + r[t] * u[t], sv + r[t] * v[t]
                    sw, sz = sw + r[t] * w[t], sz + r[t] * z[t]
                for k, total in enumerate((su, sv, sw, sz)):
                    out[i, h, a + k] = total
            for a in range(grouped, lags.size):
                out[i, h, a] = dot(r, x[i, lo + lags[a] :])
    return out


@kernel
def factorise(matrices: np.ndarray) -> np.ndarray:
    """Overwrite each lower triangle with its Cholesky factor. Returns each smallest pivot."""
    smallest = np.full(matrices.shape[0], np.inf)
    for k in range(matrices.shape[0]):
        a = matrices[k]
        for i in range(a.shape[0]):
            for j in range(i + 1):
                rest = a[i, j]
                for c in range(j):
                    rest -= a[i, c] * a[j, c]
                if j < i:
                    a[i, j] = rest / a[j, j]
                else:
                    smallest[k] = min(smallest[k], rest)
                    a[i, i] = np.sqrt(rest) if rest > 0 else np.inf
    return smallest


@kernel
def substitute(factors: np.ndarray, sides: np.ndarray) -> None:
    """Overwrite ``sides`` (n, H, F) with the solutions, given the factors from `factorise`."""
    for k in range(sides.shape[0]):
        a = factors[k]
        for h in range(sides.shape[1]):
            y = sides[k, h]
            for i in range(y.size):
                rest = y[i]
                for c in range(i):
                    rest -= a[i, c] * y[c]
                y[i] = rest / a[i, i]
            for i in range(y.size - 1, -1, -1):
                solved = y[i] = y[i] / a[i, i]
                for c in range(i):
                    y[c] -= a[i, c] * solved


def design(x: np.ndarray, offsets: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """The explicit matrix behind `joint_moments`: one row per origin."""
    return x.T[origins[:, None] + offsets].reshape(len(origins), -1)
