"""Terms that are regressions, with coefficients that are shrunk series → cluster → panel.

A moving mean and the day's or week's shape are taken out of the series and of each regressor. By
the Frisch-Waugh-Lovell theorem, that gives the coefficients of fitting them all together.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from darts_cnc._default.effects.term import FitContext, PartialResidual, Term
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._numerics import loops
from darts_cnc._numerics.arrays import WIDEST, moving_mean
from darts_cnc._numerics.empirical_bayes import (
    Evidence,
    RidgePrior,
    estimate_nested,
    feature_scores,
    solve_nested,
)
from darts_cnc._numerics.records import Floats, empty
from darts_cnc._panel.calendar import YEAR, Dates
from darts_cnc._panel.clock import Clock
from darts_cnc._runtime.runner import split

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
        count = phases.shape[1]
        waves = np.ones((len(phases), 1 + count, basis.shape[2]))
        waves[:, 1:] = phases
        plain = np.arange(basis.shape[1])
        rich = np.flatnonzero(rich)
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
        weights = np.ascontiguousarray(context.weights)
        n, steps = context.weights.shape
        window = context.window
        cycle = np.zeros((1, steps), np.int64) if context.cycle is None else context.cycle
        count = cycle.max() + 1
        places = np.arange(n)[:, None] * count + cycle
        least = np.inf if context.cycle is None else 1e-12
        totals = np.bincount(places.ravel(), weights.ravel(), n * count) + least
        self._nuisance = _Nuisance(weights, min(window, WIDEST), places, totals)
        # The largest array of a fit. Single precision halves it, and NumPy asks for large pages.
        self._columns = np.empty((n, steps, len(regressors.functions)), np.float32)
        loops.write_residualised(regressors, self._nuisance, self._columns)
        self._discounted = context.discounted
        self._held = np.zeros(len(regressors.functions), bool)  # those that have Gram matrices
        self._held_columns = np.zeros((n, steps, 0), np.float32)
        self._grams = np.zeros((n, 0, 0))

    def scores(self, residual: PartialResidual) -> np.ndarray:
        """Return each regressor's `feature_scores`, which need no Gram matrix."""
        precisions = residual.weights / residual.noise[:, None]
        targets = self._nuisance.removed(residual.values) * precisions
        squares = np.einsum("ntf,ntf,nt->nf", self._columns, self._columns, precisions)
        return feature_scores(squares, np.einsum("ntf,nt->nf", self._columns, targets))

    def evidence(self, residual: PartialResidual, kept: np.ndarray) -> Evidence:
        """Return the evidence on the regressors of a mask."""
        if (kept & ~self._held).any():
            self._held = kept
            self._held_columns = self._columns if kept.all() else self._columns.compress(kept, 2)
            self._grams = _grams(self._held_columns, self._discounted)
        targets = self._nuisance.removed(residual.values) * residual.weights
        lost = np.zeros(self._grams.shape)
        rhs = np.zeros(self._grams.shape[:2])
        lost_weights = self._discounted - residual.weights
        loops.sparse_products(self._held_columns, lost_weights, targets, lost, rhs)
        noise = residual.noise[:, None, None]
        grams = np.subtract(self._grams, lost, out=lost)
        grams *= 1 / noise
        return Evidence(grams, rhs[..., None] / noise).only(kept[self._held])


def _grams(left: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted Gram matrices (n, F, F). NumPy uses their symmetry, and numba does not."""
    n, steps, size = left.shape
    grams = np.empty((n, size, size))
    for run in split(np.full(n, steps * size), _CACHED_VALUES):
        rows = left[run] * np.sqrt(weights[run])[..., None]
        np.matmul(rows.swapaxes(1, 2), rows, out=grams[run])
    return grams


_HARMONICS = (1, 2)  # the waves over the day, which lay out the saved coefficients

# The work grows with the cube of the regressors. So beyond this many plain ones, each must beat
# chance by so many standard errors.
_ALWAYS_FITTED = 64
_CLEAR_SCORE = 3.0
# A refinement is dropped if it explains less than this share of one value's noise in a history.
_LEAST_EXPLAINED = 0.05


@dataclass(frozen=True)
class RidgeTerm(Term):
    # Of the nested ridge; zero for a dropped regressor.
    variances: Annotated[Floats, "levels features"] = empty()
    coefs: Annotated[Floats, "n features"] = empty()

    def ridge_fitter(
        self, regressors: Regressors, groups: np.ndarray, plain: int, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], Self]:
        """Prepare the fit. Regressors of a group share their variances, and group -1 is unused.

        The first so many regressors are ``plain``, and the others refine those.
        """
        used = groups >= 0
        sizes = context.sizes
        n = len(context.weights)
        if self.is_fitted:
            used &= self.variances[2] > 0
        regression = Residualised(regressors.only(used), context)
        groups = np.unique(groups[used], return_inverse=True)[1]
        refining = used.nonzero()[0] >= plain

        def fit(residual: PartialResidual, last: Self | None) -> Self:
            coefs = np.zeros((n, len(used)))
            if self.is_fitted:
                panel = self.panel
                variances = self.variances
                start = self.coefs if context.cold_start else panel
                prior = RidgePrior(start[..., used], variances[:, used])
                evidence = regression.evidence(residual, np.ones(used.sum(), bool))
                coefs[:, used] = solve_nested(evidence, sizes, prior)
            else:
                panel = np.zeros(len(used))
                variances = np.ones((3, 1)) * ~used
                if last:
                    kept = last.variances[2, used] > 0
                else:
                    kept = _promising(regression, residual, refining)
                own = np.flatnonzero(used)[kept]
                evidence = regression.evidence(residual, kept)
                earlier = last.variances[:, own] if last else None
                kinds = np.unique(groups[kept], return_inverse=True)[1]
                prior, coefs[:, own] = estimate_nested(evidence, sizes, kinds, earlier)
                panel[own], variances[:, own] = prior
                idle = np.bincount(kinds, evidence.explained(coefs[:, own])) < _LEAST_EXPLAINED
                dropped = own[idle[kinds] & refining[kept]]
                panel[dropped] = variances[:, dropped] = coefs[:, dropped] = 0
            return replace(self, panel=panel, variances=variances, coefs=coefs)

        return fit


def _promising(
    regression: Residualised, residual: PartialResidual, refining: np.ndarray
) -> np.ndarray:
    """Return a mask of the regressors to fit: sure independence screening (Fan and Lv, 2008)."""
    if (~refining).sum() <= _ALWAYS_FITTED:
        return np.ones(len(refining), bool)
    scores = np.where(refining, -np.inf, regression.scores(residual))
    doubtful = (scores <= _CLEAR_SCORE) & (np.argsort(np.argsort(-scores)) >= _ALWAYS_FITTED)
    return refining | ~doubtful


@dataclass(frozen=True)
class DateRegression(RidgeTerm):
    """A regression on inputs that follow from the dates alone."""

    @abstractmethod
    def part(self, clock: Clock) -> str:
        """Name the column of an explanation to which the term belongs."""

    @abstractmethod
    def inputs(self, dates: Dates) -> np.ndarray:
        """Return the inputs (q, distinct steps)."""

    @abstractmethod
    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each input's group, and whether its effect may vary with the weekday or hour."""

    def fitter(
        self, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], tuple[Self, np.ndarray]]:
        dates = context.dates
        groups, rich = self.layout()
        if dates.step_days >= 28 and context.days >= 2 * YEAR:  # The year's table takes the rest.
            context = replace(context, cycle=dates.expand(dates.months % 12))
        crossed = (2 * groups[rich] + 1).repeat(phases(dates).shape[1])
        regressors = self._regressors(dates)
        ridge = self.ridge_fitter(regressors, np.r_[2 * groups, crossed], len(groups), context)

        def fit(residual: PartialResidual, last: Self | None) -> tuple[Self, np.ndarray]:
            term = ridge(residual, last)
            return term, regressors.times(term.coefs)

        return fit

    @property
    def points(self) -> np.ndarray:
        return self.coefs[:, :0]  # Series are not told apart by what so few steps show.

    def at(self, exogenous: Exogenous) -> np.ndarray:
        return self._regressors(exogenous.dates).times(self.coefs)

    def _regressors(self, dates: Dates) -> Regressors:
        basis = np.stack([dates.expand(one) for one in self.inputs(dates)], axis=1)
        return Regressors.of(basis, phases(dates), self.layout()[1])


def phases(dates: Dates) -> np.ndarray:
    """Return contrasts (n or 1, P, T) of the weekdays, or waves over the day, or else none."""
    if dates.step_days < 1:
        angles = 2 * np.pi * dates.expand(dates.day_shares)
        return np.stack([wave(k * angles) for k in _HARMONICS for wave in (np.sin, np.cos)], axis=1)
    if dates.step_days == 1:
        return (dates.expand(dates.weekdays)[:, None] == np.arange(7)[:, None]) - 1 / 7
    return np.zeros((1, 0, 1))
