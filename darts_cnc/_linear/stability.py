"""How fast the recursion of a `Var` can grow."""

from dataclasses import replace

import numpy as np

from darts_cnc._linear import recursion
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.var import Var
from darts_cnc._runtime.compiled import compiled

_SEGMENTS, _LEAST_SEGMENT = 16, 128
_DIED_OUT = -12.0  # the logarithm of a size from which no run comes back
_BISECTIONS = 16


def largest_roots(var: Var) -> np.ndarray:
    """Return the modulus of the largest root that acts on each series, but at least 1.

    It is exact for a series alone. For a cluster with cross terms, and for chunks of several
    steps, it is the rate at which a long run of the recursion grows.
    """
    roots = np.ones(len(var.mean))
    if var.ahead[0]:  # A shifted chunk is never fed back.
        return roots
    labels, (owners, sources) = np.arange(len(var.sizes)).repeat(var.sizes), var.edges()
    coupled = np.arange(len(var.sizes))
    if len(var.ahead) == 1:
        own, cross = owners == sources, owners != sources
        roots[owners[own]] = _scalar_roots(var.coefs[own, 0], var.lags)
        # Without a loop of edges, a cluster has just the roots of its members.
        doubtful = (roots > 1) | _after_loops(owners[cross], sources[cross], len(roots))
        coupled = np.intersect1d(labels[doubtful], labels[owners[cross]])
    if len(coupled):
        rates = _growth_rates(var.take(coupled))
        roots[var.rows_of(coupled)] = rates.repeat(var.sizes[coupled])
    return roots


def _after_loops(owners: np.ndarray, sources: np.ndarray, n: int) -> np.ndarray:
    """Return a mask (n,) of the series that lie in a loop of these edges, or read one that does."""
    while True:
        led = np.bincount(owners, minlength=n) > 0
        kept = led[sources]
        if kept.all():
            return led
        owners, sources = owners[kept], sources[kept]


def _growth_rates(var: Var) -> np.ndarray:
    """Return the largest root of each cluster, by power iteration."""
    n, back, chunk = len(var.mean), -var.lags[0], len(var.ahead)
    free = Var.without_edges(var.lags, var.ahead, var.sizes)
    free = replace(free, n_edges=var.n_edges, partners=var.partners, coefs=var.coefs)
    # Each cluster starts alike in any batch, or its rate would depend on its neighbours.
    start = np.random.default_rng(0).standard_normal((var.sizes.max(), back))
    windows = start[np.arange(n) - bounds_of(var.sizes)[:-1].repeat(var.sizes)]
    steps = -(-max(_LEAST_SEGMENT, back) // chunk) * chunk
    growth = np.zeros((_SEGMENTS, len(var.sizes)))
    for segment in range(_SEGMENTS):
        died = (growth.sum(0) < _DIED_OUT) & (growth[segment - 1] <= 0)
        if not len(running := np.flatnonzero(~died)):
            break
        rows, sizes = var.rows_of(running), var.sizes[running]
        path = recursion.forecast(free, recursion.Starts(running, windows[rows], steps))[..., 0]
        path = np.nan_to_num(path, nan=1e300).clip(-1e300, 1e300)
        size = np.maximum.reduceat(np.abs(path).max(1), bounds_of(sizes)[:-1]) + 1e-300
        windows[rows] = path[:, -back:] / size.repeat(sizes)[:, None]
        growth[segment, running] = np.log(size)
    return np.exp(np.maximum(growth[_SEGMENTS // 2 :].mean(0), 0) / steps)


def _scalar_roots(coefs: np.ndarray, lags: np.ndarray) -> np.ndarray:
    def below(rows: np.ndarray, radii: np.ndarray) -> np.ndarray:
        dense = np.zeros((len(rows), -lags[0]))
        dense[:, -lags - 1] = coefs[rows] * radii[:, None] ** lags
        _step_down(dense)
        return np.abs(dense).max(1) < 1

    # No root exceeds 1 or the sum of the coefficients' sizes.
    roots, bounds = np.ones(len(coefs)), np.abs(coefs).sum(1)
    rows = np.flatnonzero(bounds > 1)
    rows = rows[~below(rows, np.full(len(rows), 1 + 1e-9))]
    low, high = roots[rows], bounds[rows]
    for _ in range(_BISECTIONS if len(rows) else 0):
        inside = below(rows, middle := (low + high) / 2)
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    roots[rows] = high
    return roots


@compiled
def _step_down(coefs: np.ndarray) -> None:
    """Turn coefficients (n, L), from the nearest lag on, into reflection coefficients.

    That is Levinson's recursion, backwards. By the Schur-Cohn test, a model is stationary if none
    exceeds 1, so a row stops at the first that does.
    """
    earlier = np.empty(coefs.shape[1])
    for i in range(len(coefs)):
        for last in range(coefs.shape[1] - 1, 0, -1):
            reflection = coefs[i, last]
            if not abs(reflection) < 1:
                break
            factor = 1 / (1 - reflection * reflection)
            for k in range(last):
                earlier[k] = coefs[i, np.uint64(last - 1 - k)]
            for k in range(last):
                coefs[i, k] = (coefs[i, k] + reflection * earlier[k]) * factor
