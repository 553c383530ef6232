"""Terms that are regressions, with coefficients that are shrunk series → cluster → panel."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.residualised import Regressors, Residualised
from darts_cnc._adjustment.term import FitContext, PartialResidual, Term
from darts_cnc._linear import nested_ridge
from darts_cnc._linear.nested_ridge import Evidence, Prior
from darts_cnc._linear.per_series import empty
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import YEAR, Dates

# Frozen: saved models' forecasts depend on these waves over the day.
_HARMONICS = (1, 2)

# The work grows with the cube of the regressors. So beyond this many plain ones, each must beat
# chance by so many standard errors.
_ALWAYS_FITTED, _CLEAR_SCORE = 64, 3.0
# A refinement is dropped if it explains less than this share of one value's noise in a history.
_LEAST_EXPLAINED = 0.05


@dataclass(frozen=True)
class RidgeTerm(Term):
    variances: np.ndarray = empty()  # (3, F) of the nested ridge; zero for a dropped regressor
    coefs: np.ndarray = empty()  # (n, F)

    def ridge_fitter(
        self, regressors: Regressors, groups: np.ndarray, plain: int, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], Self]:
        """Prepare the fit. Regressors of a group share their variances, and group -1 is unused.

        The first so many regressors are ``plain``, and the others refine those.
        """
        used, sizes, n = groups >= 0, context.sizes, len(context.weights)
        if self.is_fitted:
            used &= self.variances[2] > 0
        regression = Residualised(regressors.only(used), context)
        groups, refining = (
            np.unique(groups[used], return_inverse=True)[1],
            used.nonzero()[0] >= plain,
        )

        def fit(residual: PartialResidual, last: Self | None) -> Self:
            evidence, coefs = regression.evidence(residual), np.zeros((n, len(used)))
            if self.is_fitted:
                panel, variances = self.panel, self.variances
                start = self.coefs if context.cold_start else panel
                prior = Prior(start[..., used], variances[:, used])
                coefs[:, used] = nested_ridge.solve(evidence, sizes, prior)
            else:
                panel, variances = np.zeros(len(used)), np.ones((3, 1)) * ~used
                kept = last.variances[2, used] > 0 if last else _promising(evidence, refining)
                own, evidence = np.flatnonzero(used)[kept], evidence.only(kept)
                earlier = last.variances[:, own] if last else None
                kinds = np.unique(groups[kept], return_inverse=True)[1]
                prior, coefs[:, own] = nested_ridge.estimate(evidence, sizes, kinds, earlier)
                panel[own], variances[:, own] = prior
                idle = np.bincount(kinds, evidence.explained(coefs[:, own])) < _LEAST_EXPLAINED
                dropped = own[idle[kinds] & refining[kept]]
                panel[dropped] = variances[:, dropped] = coefs[:, dropped] = 0
            return replace(self, panel=panel, variances=variances, coefs=coefs)

        return fit


def _promising(evidence: Evidence, refining: np.ndarray) -> np.ndarray:
    """Return a mask of the regressors to fit: sure independence screening (Fan and Lv, 2008)."""
    scores = np.where(refining, -np.inf, evidence.scores())
    doubtful = (scores <= _CLEAR_SCORE) & (np.argsort(np.argsort(-scores)) >= _ALWAYS_FITTED)
    return refining | ~doubtful


@dataclass(frozen=True)
class DateRegression(RidgeTerm):
    """A regression on inputs that follow from the dates alone."""

    shared: ClassVar[tuple[str, ...]] = ("panel", "variances")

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
        dates, (groups, rich) = context.dates, self.layout()
        if dates.step_days >= 28 and context.days >= 2 * YEAR:  # The year's table takes the rest.
            context = replace(context, cycle=dates.expand(dates.months % 12))
        crossed = (2 * groups[rich] + 1).repeat(phases(dates).shape[1])
        regressors = self._regressors(dates)
        ridge = self.ridge_fitter(regressors, np.r_[2 * groups, crossed], len(groups), context)

        def fit(residual: PartialResidual, last: Self | None) -> tuple[Self, np.ndarray]:
            return (term := ridge(residual, last)), regressors.times(term.coefs)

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
