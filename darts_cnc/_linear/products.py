"""Sums over lagged values, which never build a whole design matrix.

Offsets follow Darts. For a forecast whose first unknown step (its *origin*) is column ``t``,
offset ``-1`` is the last known value and offset ``0`` the first target. They are ascending.
"""

import numpy as np

from darts_cnc._linear import explicit
from darts_cnc._linear.correlations import correlations
from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._runtime.compiled import kernel


@kernel(explicit.lagged_sums)
def lagged_sums(terms: LaggedTerms, x: np.ndarray, out: np.ndarray) -> None:
    """Add weighted lags of the sources to their owners.

    ``out[owners[k], h, t] += sum_l coefs[k, h, l] * x[sources[k], starts[k] + t + lags[l]]``.

    Values outside ``x`` count as zero.
    """
    coefs, owners, sources, starts, lags = terms
    for k in range(owners.size):
        owner, source = owners[k], sources[k]
        for h in range(coefs.shape[1]):
            lo = hi = 0
            for a in range(lags.size):
                at, coef = starts[k] + lags[a], coefs[k, h, a]
                if a % 4 == 0:  # Where four lags all lie inside x, they share one pass over out.
                    lo = hi = 0
                    if a + 3 < lags.size and coef:
                        u, v = starts[k] + lags[a + 1], starts[k] + lags[a + 2]
                        w = starts[k] + lags[a + 3]
                        lo = max(-min(at, u, v, w), 0)
                        hi = max(min(out.shape[2], x.shape[1] - max(at, u, v, w)), lo)
                        cu, cv, cw = coefs[k, h, a + 1], coefs[k, h, a + 2], coefs[k, h, a + 3]
                        for t in range(hi - lo):
                            out[owner, h, np.uint64(lo + t)] += (
                                coef * x[source, np.uint64(lo + at + t)]
                                + cu * x[source, np.uint64(lo + u + t)]
                                + cv * x[source, np.uint64(lo + v + t)]
                                + cw * x[source, np.uint64(lo + w + t)]
                            )
                first, last = max(-at, 0), min(out.shape[2], x.shape[1] - at)
                for left, right in (first, min(lo, last)), (max(hi, first), last):
                    for t in range(right - left if coef else 0):
                        value = x[source, np.uint64(left + at + t)]
                        out[owner, h, np.uint64(left + t)] += coef * value


def lagged_cross(y: np.ndarray, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return ``y @ design(x, lags)``, over the origins that have all lags."""
    return np.hstack(list(correlations(y[:, -lags[0] :], x, lags - lags[0])))


@kernel(explicit.lagged_dots)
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
