"""How fast the recursion of a `Var` can grow."""

from dataclasses import replace

import numpy as np

from darts_cnc._linear import recursion
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.var import Var
from darts_cnc._runtime.compiled import kernel, subkernel

_SEGMENTS, _LEAST_SEGMENT = 16, 128
_DIED_OUT = -12.0  # the logarithm of a size from which no run comes back
_BISECTIONS = 24


def largest_roots(var: Var) -> np.ndarray:
    """For each series, the modulus of the largest root that acts on it, but at least 1.

    It is exact for a series alone. For a cluster with cross terms, and for chunks of several
    steps, it is the rate at which a long run of the recursion grows.
    """
    roots = np.ones(len(var.mean))
    if var.ahead[0]:  # A shifted chunk is never fed back.
        return roots
    labels = np.arange(len(var.sizes)).repeat(var.sizes)
    coupled = np.unique(labels[(var.n_links > 1) | (len(var.ahead) > 1)])
    alone = np.flatnonzero(~np.isin(labels, coupled))
    roots[alone] = _scalar_roots(var.coefs[bounds_of(var.n_links)[alone], 0], var.lags)
    if len(coupled):
        rates = _growth_rates(var.take(coupled))
        roots[var.rows_of(coupled)] = rates.repeat(var.sizes[coupled])
    return roots


def _growth_rates(var: Var) -> np.ndarray:
    """By power iteration: (clusters,)."""
    n, back, chunk = len(var.mean), -var.lags[0], len(var.ahead)
    free = Var.unlinked(var.lags, var.ahead, var.sizes)
    free = replace(free, n_links=var.n_links, partners=var.partners, coefs=var.coefs)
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


@kernel
def _scalar_roots(coefs: np.ndarray, lags: np.ndarray) -> np.ndarray:
    roots, work = np.ones(coefs.shape[0]), np.empty(-lags[0])
    for i in range(coefs.shape[0]):
        bound = 0.0  # No root exceeds 1 or the sum of the coefficients' sizes.
        for a in range(lags.size):
            bound += abs(coefs[i, a])
        if bound > 1 and not _roots_below(coefs[i], lags, 1 + 1e-9, work):
            low, high = 1.0, bound
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                below = _roots_below(coefs[i], lags, middle, work)
                low, high = (low, middle) if below else (middle, high)
            roots[i] = high
    return roots


@subkernel
def _roots_below(coefs: np.ndarray, lags: np.ndarray, radius: float, work: np.ndarray) -> bool:
    """The Schur-Cohn test: Levinson's recursion, run backwards, meets no reflection above 1."""
    work[:] = 0.0
    for a in range(lags.size):
        work[-lags[a] - 1] = coefs[a] * radius ** float(lags[a])
    for last in range(work.size - 1, -1, -1):
        reflection = work[last]
        if abs(reflection) >= 1:
            return False
        gain = 1 / (1 - reflection * reflection)
        for j in range((last + 1) // 2):
            near, far = work[j], work[last - 1 - j]
            work[j] = (near + reflection * far) * gain
            work[last - 1 - j] = (far + reflection * near) * gain
    return True
