"""The regression behind the covariates' effects, on all that no level or cycle explains as well."""

from typing import NamedTuple

import numpy as np

from darts_cnc._estimator.smoothing import WIDEST, blurred, mean_factors
from darts_cnc._estimator.term import Design, Remainder
from darts_cnc._linear.nested_ridge import Evidence
from darts_cnc._runtime.compiled import kernel, subkernel

_SLOWER_WITHIN_A_DAY = 9


class Features(NamedTuple):
    """Feature f is function ``functions[f]`` of the basis, times phase ``phases[f]``."""

    basis: np.ndarray  # (n, B, T)
    waves: np.ndarray  # (n or 1, 1 + P, T) of which the first is 1
    functions: np.ndarray  # (F,)
    phases: np.ndarray  # (F,)

    def whole(self) -> np.ndarray:
        """(n, F, T)."""
        return self.basis[:, self.functions] * self.waves[:, self.phases]

    def times(self, coefs: np.ndarray) -> np.ndarray:
        """(n, T) for coefficients (n, F), without building the features."""
        grid = np.zeros((len(coefs), self.waves.shape[1], self.basis.shape[1]))
        grid[:, self.phases, self.functions] = coefs
        return np.einsum("npt,npt->nt", grid @ self.basis, self.waves)


class _Slow(NamedTuple):
    """What is taken out: a moving mean, and then the mean of each place in the cycle."""

    weights: np.ndarray  # (n, T)
    window: int
    factors: np.ndarray  # (n, T) of the moving mean
    places: np.ndarray  # (n, T) of series i, from ``i * C`` on
    totals: np.ndarray  # (n * C,) of the weights in each place. Infinite without a cycle.

    def removed(self, values: np.ndarray) -> np.ndarray:
        """From (n, T)."""
        moves = values - blurred(values * self.weights, self.window) * self.factors
        sums = np.bincount(self.places.ravel(), (moves * self.weights).ravel(), len(self.totals))
        return moves - (sums / self.totals).take(self.places)


class Moves:
    """Most values keep their weight from pass to pass, so only the others' products are redone."""

    def __init__(self, features: Features, design: Design) -> None:
        weights, (n, steps) = np.ascontiguousarray(design.weights), design.weights.shape
        # Weather acts for days, which to hourly steps must not look like a new level.
        window = design.window * (_SLOWER_WITHIN_A_DAY if design.steps.dates.step_days < 1 else 1)
        cycle = np.zeros((1, steps), np.int64) if design.cycle is None else design.cycle
        places = np.arange(n)[:, None] * (count := cycle.max() + 1) + cycle
        least = np.inf if design.cycle is None else 1e-12
        totals = np.bincount(places.ravel(), weights.ravel(), n * count) + least
        self._slow = _Slow(
            weights, min(window, WIDEST), mean_factors(weights, window), places, totals
        )
        # The largest array of a fit. Single precision halves it, and NumPy asks for large pages.
        self._moves = np.empty((n, steps, len(features.functions)), np.float32)
        _write_moves(features, self._slow, self._moves)
        self._fading = design.fading
        self._grams = _products(self._moves, design.fading, design.fading)[0]

    def evidence(self, remainder: Remainder) -> Evidence:
        targets = self._slow.removed(remainder.values) * remainder.weights
        lost, sides = _products(self._moves, self._fading - remainder.weights, targets)
        noise = remainder.noise[:, None, None]
        return Evidence((self._grams - lost) / noise, sides[..., None] / noise)


def _write_one_by_one(features: Features, slow: _Slow, out: np.ndarray) -> None:
    for f, feature in enumerate(features.whole().swapaxes(0, 1)):
        out[..., f] = slow.removed(feature)


@kernel(_write_one_by_one)
def _write_moves(features: Features, slow: _Slow, out: np.ndarray) -> None:
    """To ``out`` (n, T, F)."""
    (basis, waves, functions, phases), (n, steps, size) = features, out.shape
    x, moves, count = np.empty((steps, size)), np.empty((steps, size)), slow.totals.size // n
    for i in range(n):
        means, row, places = np.zeros((count, size)), i % len(waves), slow.places[i]
        for t in range(steps):
            for f in range(size):
                x[t, f] = basis[i, functions[f], t] * waves[row, phases[f], t]
        _less_moving_mean(x, slow.weights[i], slow.factors[i], slow.window, moves)
        for t in range(steps):
            place, share = places[t] - i * count, slow.weights[i, t] / slow.totals[places[t]]
            for f in range(size):
                means[place, f] += share * moves[t, f]
        for t in range(steps):
            place = places[t] - i * count
            for f in range(size):
                out[i, t, f] = moves[t, f] - means[place, f]


@subkernel
def _less_moving_mean(
    x: np.ndarray, weights: np.ndarray, factors: np.ndarray, window: int, out: np.ndarray
) -> None:
    """Of (T, F), by a running sum of running sums. The window is odd."""
    (steps, size), half = x.shape, window // 2
    once, twice, ring = np.zeros(size), np.zeros(size), np.zeros((window, size))
    for u in range(steps + 2 * half):
        new, old, slot = min(u, steps - 1), max(u - window, 0), u % window
        comes, goes = weights[new] * (u < steps), weights[old] * (u >= window)
        inside = 1.0 * (u < steps + half)
        for f in range(size):
            once[f] += comes * x[new, f] - goes * x[old, f]
            twice[f] += inside * once[f] - ring[slot, f]
            ring[slot, f] = inside * once[f]
        t = u - 2 * half
        if t >= 0:
            factor = factors[t] / window**2
            for f in range(size):
                out[t, f] = x[t, f] - factor * twice[f]


def _all_products(moves: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> tuple:
    rows = moves * np.sqrt(weights)[..., None]
    return rows.swapaxes(1, 2) @ rows, (targets[:, None] @ moves)[:, 0]


@kernel(_all_products)
def _products(
    moves: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted Gram matrices (n, F, F), and products with the targets (n, F)."""
    n, steps, size = moves.shape
    grams, sides, rows = np.zeros((n, size, size)), np.zeros((n, size)), np.empty((steps, size))
    for i in range(n):
        filled = 0
        for t in range(steps):
            target = targets[i, t]
            for f in range(size):
                sides[i, f] += target * moves[i, t, f]
            if weights[i, t] > 0:
                root = np.sqrt(weights[i, t])
                for f in range(size):
                    rows[filled, f] = root * moves[i, t, f]
                filled += 1
        if filled:
            np.dot(rows[:filled].T, rows[:filled], grams[i])
    return grams, sides
