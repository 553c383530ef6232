"""Sums over lagged values, which never build a whole design matrix.

Offsets follow Darts. For a forecast whose first unknown step (its *origin*) is column ``t``,
offset ``-1`` is the last known value and offset ``0`` the first target. They are ascending.
"""

from typing import NamedTuple

import numpy as np

from darts_cnc._linear.correlations import correlations
from darts_cnc._runtime.compiled import compiled, compiled_sums, subkernel


class LaggedTerms(NamedTuple):
    """Term k adds the lags of series ``sources[k]`` to series ``owners[k]``."""

    coefs: np.ndarray  # (terms, H, p)
    owners: np.ndarray  # (terms,)
    sources: np.ndarray  # (terms,)
    starts: np.ndarray  # (terms,) the source's column at the owner's column 0
    lags: np.ndarray  # (p,)


def own_terms(coefs: np.ndarray, lags: np.ndarray, start: int = 0) -> LaggedTerms:
    """Return the terms by which each series reads itself."""
    rows = np.arange(len(coefs))
    return LaggedTerms(coefs, rows, rows, np.full(len(rows), start), lags)


@subkernel
def _add_four(
    coefs: np.ndarray, lags: np.ndarray, source: np.ndarray, start: int, total: np.ndarray
) -> tuple[int, int]:
    """Add the first four lags in one pass, where all lie inside the source. Return that range."""
    if lags.size < 4 or not coefs[0]:
        return 0, 0
    u, v, w, z = start + lags[0], start + lags[1], start + lags[2], start + lags[3]
    cu, cv, cw, cz = coefs[0], coefs[1], coefs[2], coefs[3]
    lo = max(-min(u, v, w, z), 0)
    hi = max(min(total.size, source.size - max(u, v, w, z)), lo)
    for t in range(hi - lo):
        early = cu * source[np.uint64(lo + u + t)] + cv * source[np.uint64(lo + v + t)]
        late = cw * source[np.uint64(lo + w + t)] + cz * source[np.uint64(lo + z + t)]
        total[np.uint64(lo + t)] += early + late
    return lo, hi


@compiled
def lagged_sums(terms: LaggedTerms, x: np.ndarray, out: np.ndarray) -> None:
    """Add weighted lags of the sources to their owners.

    ``out[owners[k], h, t] += sum_l coefs[k, h, l] * x[sources[k], starts[k] + t + lags[l]]``.

    Values outside ``x`` count as zero.
    """
    coefs, owners, sources, starts, lags = terms
    for k in range(owners.size):
        for h in range(coefs.shape[1]):
            total, source, lo, hi = out[owners[k], h], x[sources[k]], 0, 0
            for a in range(lags.size):
                if a % 4 == 0:
                    lo, hi = _add_four(coefs[k, h, a:], lags[a:], source, starts[k], total)
                at, coef = starts[k] + lags[a], coefs[k, h, a]
                first, last = max(-at, 0), min(total.size, source.size - at) if coef else 0
                for t in range(min(lo, last) - first):
                    total[np.uint64(first + t)] += coef * source[np.uint64(first + at + t)]
                first = max(hi, first)
                for t in range(last - first):
                    total[np.uint64(first + t)] += coef * source[np.uint64(first + at + t)]


def lagged_cross(y: np.ndarray, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return ``y @ design(x, lags)``, over the origins that have all lags."""
    return np.hstack(list(correlations(y[:, -lags[0] :], x, lags - lags[0])))


@compiled_sums
def lagged_dots(x: np.ndarray, y: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return ``sum_t y[i, h, t] * x[i, t + lags[l]]`` as (n, H, p), over origins with all lags."""
    out, lo = np.empty((y.shape[0], y.shape[1], lags.size)), -lags[0]
    for i in range(y.shape[0]):
        for h in range(y.shape[1]):
            for a in range(lags.size):
                total, start = 0.0, lo + lags[a]
                for t in range(y.shape[2] - lo):
                    total += y[i, h, np.uint64(lo + t)] * x[i, np.uint64(start + t)]
                out[i, h, a] = total
    return out


def design(x: np.ndarray, offsets: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Build the explicit design matrix, with one row per origin."""
    return x.T[origins[:, None] + offsets].reshape(len(origins), -1)
