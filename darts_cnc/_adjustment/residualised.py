"""The regression behind the covariates' effects, on residualised regressors.

A moving mean and the day's or week's shape are taken out of the series and of each regressor. By
the Frisch-Waugh-Lovell theorem, that gives the coefficients of fitting them all together.
"""

from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.smoothing import LEAST_WEIGHT, WIDEST, moving_mean
from darts_cnc._adjustment.term import FitContext, PartialResidual
from darts_cnc._linear.nested_ridge import Evidence
from darts_cnc._runtime.batches import split
from darts_cnc._runtime.compiled import compiled

_CACHED_VALUES = 100_000  # about what a core's cache holds


class Regressors(NamedTuple):
    """Regressor f is function ``functions[f]`` of the basis, times phase ``phases[f]``."""

    basis: np.ndarray  # (n or 1, B, T)
    waves: np.ndarray  # (n or 1, 1 + P, T) of which the first is 1
    functions: np.ndarray  # (F,)
    phases: np.ndarray  # (F,)

    @staticmethod
    def of(basis: np.ndarray, phases: np.ndarray, rich: np.ndarray) -> "Regressors":
        """Return each function of the basis, and then each ``rich`` one times each phase."""
        waves = np.ones((len(phases), 1 + (count := phases.shape[1]), basis.shape[2]))
        waves[:, 1:] = phases
        plain, rich = np.arange(basis.shape[1]), np.flatnonzero(rich)
        crossed = np.tile(np.arange(1, count + 1), len(rich))
        pairs = np.r_[plain, rich.repeat(count)], np.r_[0 * plain, crossed]
        return Regressors(basis, waves, *(one.astype(np.uint64) for one in pairs))

    def only(self, kept: np.ndarray) -> "Regressors":
        return self._replace(functions=self.functions[kept], phases=self.phases[kept])

    def whole(self) -> np.ndarray:
        """Build the regressors, of shape (n, F, T)."""
        return self.basis[:, self.functions] * self.waves[:, self.phases]

    def times(self, coefs: np.ndarray) -> np.ndarray:
        """Return the sum (n, T) for coefficients (n, F), without building the regressors."""
        grid = np.zeros((len(coefs), self.waves.shape[1], self.basis.shape[1]))
        grid[:, self.phases, self.functions] = coefs
        if not grid[:, 1:].any():
            return (grid[:, :1] @ self.basis)[:, 0]
        return np.einsum("npt,npt->nt", grid @ self.basis, self.waves)


class _Nuisance(NamedTuple):
    """What is taken out: a moving mean, and then the mean of each place in the cycle."""

    weights: np.ndarray  # (n, T)
    window: int
    places: np.ndarray  # (n, T) of series i, from ``i * C`` on
    totals: np.ndarray  # (n * C,) of the weights in each place. Infinite without a cycle.

    def removed(self, values: np.ndarray) -> np.ndarray:
        """Take it out of values of shape (n, T)."""
        left = values - moving_mean(values, self.weights, self.window)
        sums = np.bincount(self.places.ravel(), (left * self.weights).ravel(), len(self.totals))
        return left - (sums / self.totals).take(self.places)


class Residualised:
    """The regressors of one sample, with their Gram matrices.

    Most values keep their weight from pass to pass, so only the others' products are redone.
    """

    def __init__(self, regressors: Regressors, context: FitContext) -> None:
        weights, (n, steps) = np.ascontiguousarray(context.weights), context.weights.shape
        window = context.window
        cycle = np.zeros((1, steps), np.int64) if context.cycle is None else context.cycle
        places = np.arange(n)[:, None] * (count := cycle.max() + 1) + cycle
        least = np.inf if context.cycle is None else 1e-12
        totals = np.bincount(places.ravel(), weights.ravel(), n * count) + least
        self._nuisance = _Nuisance(weights, min(window, WIDEST), places, totals)
        # The largest array of a fit. Single precision halves it, and NumPy asks for large pages.
        self._columns = np.empty((n, steps, len(regressors.functions)), np.float32)
        _write_columns(regressors, self._nuisance, self._columns)
        self._discounted = context.discounted
        self._grams = _grams(self._columns, context.discounted)

    def evidence(self, residual: PartialResidual) -> Evidence:
        targets = self._nuisance.removed(residual.values) * residual.weights
        lost, rhs = _products(self._columns, self._discounted - residual.weights, targets)
        noise = residual.noise[:, None, None]
        grams = np.subtract(self._grams, lost, out=lost)
        grams *= 1 / noise
        return Evidence(grams, rhs[..., None] / noise)


@compiled
def _write_columns(regressors: Regressors, nuisance: _Nuisance, out: np.ndarray) -> None:
    """Write the residualised regressors to ``out`` (n, T, F)."""
    (basis, waves, functions, phases), (n, steps, size) = regressors, out.shape
    weights, window, places, totals = nuisance
    half, count = window // 2, totals.size // n
    for i in range(n):
        own, row, means = basis[i % len(basis)], i % len(waves), np.zeros((count, size))
        # As in `moving_mean`, for all regressors at once. The last column is that of the weights.
        x, once, twice = np.ones((window + 1, size + 1)), np.zeros(size + 1), np.zeros(size + 1)
        ring = np.zeros((window, size + 1))
        for u in range(steps + 2 * half):
            new, old, slot = u % (window + 1), (u + 1) % (window + 1), u % window
            for f in range(size if u < steps else 0):
                x[new, f] = own[functions[f], u] * waves[row, phases[f], u]
            comes = weights[i, u] if u < steps else 0.0
            goes = weights[i, u - window] if u >= window else 0.0
            inside = 1.0 * (u < steps + half)
            for f in range(size + 1):
                once[f] += comes * x[new, f] - goes * x[old, f]
                twice[f] += inside * once[f] - ring[slot, f]
                ring[slot, f] = inside * once[f]
            t = u - 2 * half
            if t >= 0:
                factor = 1 / max(float(twice[size]), LEAST_WEIGHT * window * window)
                place, middle = places[i, t] - i * count, t % (window + 1)
                share = weights[i, t] / totals[places[i, t]]
                for f in range(size):
                    out[i, t, f] = x[middle, f] - factor * twice[f]
                    means[place, f] += share * out[i, t, f]
        for t in range(steps):
            place = places[i, t] - i * count
            for f in range(size):
                out[i, t, f] -= means[place, f]


def _grams(left: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted Gram matrices (n, F, F). NumPy uses their symmetry, and numba does not."""
    n, steps, size = left.shape
    grams = np.empty((n, size, size))
    for run in split(np.full(n, steps * size), _CACHED_VALUES):
        rows = left[run] * np.sqrt(weights[run])[..., None]
        np.matmul(rows.swapaxes(1, 2), rows, out=grams[run])
    return grams


@compiled
def _products(
    left: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `_grams` for weights that are mostly zero, and products with the targets (n, F)."""
    n, steps, size = left.shape
    grams, rhs, rows = np.zeros((n, size, size)), np.zeros((n, size)), np.empty((steps, size))
    for i in range(n):
        filled = 0
        for t in range(steps):
            target = targets[i, t]
            for f in range(size):
                rhs[i, f] += target * left[i, t, f]
            if weights[i, t] > 0:
                root = np.sqrt(weights[i, t])
                for f in range(size):
                    rows[filled, f] = root * left[i, t, f]
                filled += 1
        if filled:
            np.dot(rows[:filled].T, rows[:filled], grams[i])
    return grams, rhs
