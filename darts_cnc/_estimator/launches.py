"""A launch has no history, and gets one value in its place: the level that its peers suggest.

Its cold start then gives it their effects. That level is uncertain, which widens its intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.link import Link
from darts_cnc._estimator.equation import Equation
from darts_cnc._estimator.fitting import FinalState
from darts_cnc._estimator.peers import PROBABILITIES, Habits, Peers
from darts_cnc._linear.batch import known_medians
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._panel.tags import Tags
from darts_cnc._uncertainty.error_model import root_link

_ALIVE = 0.01  # of its mean. A series with a lower level has stopped.


def present_levels(equation: Equation, ending: FinalState | None) -> np.ndarray:
    """Return each series' level in its own units, or NaN if it has stopped.

    After a clean save, its mean stands in.
    """
    link = equation.adjustment.effects.link
    if ending is None:
        return link.size
    tail, rows = ending.windows, np.arange(len(link.size))
    windows = tail.windows(rows, tail.ends, tail.values.shape[1])
    recent = equation.dynamics.levels(ending.state, windows).copy()
    for table in (one for one in equation.adjustment.effects.tables if not one.rare):
        recent += table.tables.mean(1) if table.tables.size else table.panel.mean()
    levels = link.inverse(recent) * equation.point.factors
    sizes = np.where(equation.point.nonnegative, levels, np.abs(levels))
    return np.where(sizes > _ALIVE * link.size, levels, np.nan)


def habits_of(equation: Equation, levels: np.ndarray) -> Habits:
    if (errors := equation.error_model) is None:
        return Habits(equation.point, None, np.zeros(len(levels)))
    link = _root_link(equation)
    above = link.inverse(link.transform(levels[:, None])[:, 0] + errors.spread.sizes)
    return Habits(equation.point, errors.zeros, above - levels)


def _root_link(equation: Equation) -> Link:
    return root_link(equation.adjustment.effects.link, equation.point.nonnegative)


def with_usual_plans(equation: Equation, plans: Exogenous) -> Equation:
    """Take the median of a series' plans as usual for an input that it has never had."""
    effects = equation.adjustment.effects
    if (term := effects.covariates) is None:
        return equation
    usual = np.where(np.isnan(term.usual), known_medians(plans.covariates), term.usual)
    effects = effects.with_covariates(replace(term, usual=usual))
    return replace(equation, adjustment=replace(equation.adjustment, effects=effects))


@dataclass(frozen=True)
class UncertainLevels(PerSeries):
    centres: np.ndarray  # (n,) at which the forecasts are made
    possible: np.ndarray  # (n, PROBABILITIES) equally likely
    habits: Habits | None  # of the peers at those centres

    @staticmethod
    def of(peers: Peers, tags: Tags, point: str) -> "UncertainLevels":
        centres, possible = peers.expected(tags, point)
        return UncertainLevels(centres, possible, peers.habits_at(centres))

    def with_habits(self, equation: Equation) -> Equation:
        """Give the launches the noise, the zeros and the rounding of their peers."""
        if (habits := self.habits) is None:
            return equation
        point = replace(equation.point, cuts=habits.point.cuts, whole=habits.point.whole)
        if (errors := equation.error_model) and habits.zeros:
            ends = np.c_[self.centres, self.centres + habits.errors]
            sizes = np.diff(_root_link(equation).transform(ends))[:, 0]
            errors = replace(errors, zeros=habits.zeros, spread=replace(errors.spread, sizes=sizes))
        return replace(equation, point=point, error_model=errors)

    def quantiles(
        self, at: Callable[[np.ndarray], np.ndarray], probabilities: np.ndarray
    ) -> np.ndarray:
        """Mix the distributions of all levels, given the quantile function ``at`` the centres."""
        mixed = self._moved(at(PROBABILITIES)[..., None], self.possible[:, None, None])
        return self._rounded(np.moveaxis(np.quantile(mixed, probabilities, axis=(2, 3)), 0, 2))

    def paths(self, given: np.ndarray, seed: int) -> np.ndarray:
        """Give each path (n, steps, samples) one level for all its steps."""
        n, _, samples = given.shape
        drawn = np.random.default_rng(seed).integers(len(PROBABILITIES), size=(n, samples))
        levels = np.take_along_axis(self.possible, drawn, 1)[:, None]
        return self._rounded(self._moved(given, levels))

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        zeros = self.habits and self.habits.zeros
        return np.where(zeros.whole[:, None, None], values.round(), values) if zeros else values

    def _moved(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        centres = self.centres.reshape(-1, *[1] * (values.ndim - 1))
        positive = (self.possible.min(1) >= 0).reshape(centres.shape)
        scaled = values * (levels / np.where(positive, centres, 1))
        return np.where(positive, scaled, values + levels - centres)
