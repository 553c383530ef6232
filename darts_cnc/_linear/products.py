"""Compiled loops over lagged values, which never build a whole design matrix.

Offsets follow Darts. For a forecast whose first unknown step (its *origin*) is column ``t``,
offset ``-1`` is the last known value and offset ``0`` the first target. They are ascending.
"""

from typing import NamedTuple

import numpy as np

from darts_cnc._linear import explicit
from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._runtime.compiled import kernel, subkernel


class Overlap(NamedTuple):
    """``length`` columns of two arrays, each from a column of its own."""

    a_start: int
    b_start: int
    length: int


@subkernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for t in range(a.size):
        total += a[t] * b[t]
    return total


@subkernel
def add_products(
    a: np.ndarray, b: np.ndarray, overlap: Overlap, sign: float, out: np.ndarray
) -> None:
    """Compute ``out[i, j] += sign * sum_t a[i, a0 + t] * b[j, b0 + t]``, over the overlap.

    Ten sums advance together to stay in registers. BLAS is slower on so few rows.
    """
    (a0, b0, length), (n_a, n_b) = overlap, out.shape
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


@kernel(explicit.lagged_sums)
def lagged_sums(terms: LaggedTerms, x: np.ndarray, out: np.ndarray) -> None:
    """Add weighted lags of the sources to their owners.

    ``out[owners[k], h, t] += sum_l coefs[k, h, l] * x[sources[k], starts[k] + t + lags[l]]``.

    Values outside ``x`` count as zero.
    """
    coefs, owners, sources, starts, lags = terms
    for k in range(owners.size):
        for h in range(coefs.shape[1]):
            _add_lags(coefs[k, h], lags, x[sources[k]], starts[k], out[owners[k], h])


@subkernel
def _add_lags(
    coefs: np.ndarray, lags: np.ndarray, source: np.ndarray, start: int, out: np.ndarray
) -> None:
    # Where all lags lie inside the source, four are added in one pass over the output.
    count, earliest, latest = out.size, lags[0], lags[0]
    for lag in lags:  # NumPy's `min` would take half a second to compile.
        earliest, latest = min(earliest, lag), max(latest, lag)
    lo = min(max(0, -start - earliest), count)
    hi = max(min(count, source.size - start - latest), lo)
    grouped = lags.size - lags.size % 4 if hi > lo else 0
    for a in range(0, grouped, 4):
        target, at = out[lo:hi], start + lo
        u, v = source[at + lags[a] :], source[at + lags[a + 1] :]
        w, z = source[at + lags[a + 2] :], source[at + lags[a + 3] :]
        cu, cv, cw, cz = coefs[a], coefs[a + 1], coefs[a + 2], coefs[a + 3]
        for t in range(hi - lo):
            target[t] += cu * u[t] + cv * v[t] + cw * w[t] + cz * z[t]
    for a in range(lags.size):
        at, coef = start + lags[a], coefs[a]
        for left, right in ((0, lo), (hi, count)) if a < grouped else ((0, count), (0, 0)):
            left, right = max(left, -at), min(right, source.size - at)
            if left < right:
                target, column = out[left:right], source[at + left :]
                for t in range(right - left):
                    target[t] += coef * column[t]


@kernel(explicit.lagged_cross)
def lagged_cross(y: np.ndarray, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return ``y @ design(x, lags)``, over the origins that have all lags."""
    k, m, lo = y.shape[0], x.shape[0], -lags[0]
    out, block = np.empty((k, lags.size * m)), np.empty((k, m))
    for a in range(lags.size):
        block[:] = 0.0
        add_products(y, x, Overlap(lo, lo + lags[a], y.shape[1] - lo), 1.0, block)
        for i in range(k):
            for j in range(m):
                out[i, a * m + j] = block[i, j]
    return out


@kernel(explicit.lagged_dots)
def lagged_dots(x: np.ndarray, y: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return ``sum_t y[i, h, t] * x[i, t + lags[l]]`` as (n, H, p), over origins with all lags."""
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


def design(x: np.ndarray, offsets: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Build the explicit design matrix, with one row per origin."""
    return x.T[origins[:, None] + offsets].reshape(len(origins), -1)
