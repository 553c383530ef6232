"""A launch has no history, and gets one value in its place: the level that its peers suggest.

Its cold start then gives it their effects. That level is uncertain, which widens its intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.peers import PROBABILITIES
from darts_cnc._estimator.equation import Equation
from darts_cnc._estimator.fitting import FinalState
from darts_cnc._linear.batch import known_medians
from darts_cnc._linear.per_series import PerSeries

_ALIVE = 0.01  # of its mean. A series with a lower level has stopped.


def present_levels(equation: Equation, ending: FinalState | None) -> np.ndarray:
    """Return each series' level in its own units, or NaN if it has stopped.

    After a clean save, its mean stands in.
    """
    link = equation.adjustment.effects.link
    if ending is None:
        return link.size
    tail, rows = ending.remainder, np.arange(len(link.size))
    recent = tail.windows(rows, tail.ends, tail.values.shape[1]).mean(1)
    for table in (one for one in equation.adjustment.effects.tables if not one.rare):
        recent += table.tables.mean(1) if table.tables.size else table.panel.mean()
    levels = link.inverse(ending.standing.baselines + recent) * equation.point.factors
    sizes = np.where(equation.point.nonnegative, levels, np.abs(levels))
    return np.where(sizes > _ALIVE * link.size, levels, np.nan)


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

    def quantiles(
        self, at: Callable[[np.ndarray], np.ndarray], probabilities: np.ndarray
    ) -> np.ndarray:
        """Mix the distributions of all levels, given the quantile function ``at`` the centres."""
        mixed = self._moved(at(PROBABILITIES)[..., None], self.possible[:, None, None])
        return np.moveaxis(np.quantile(mixed, probabilities, axis=(2, 3)), 0, 2)

    def paths(self, given: np.ndarray, seed: int) -> np.ndarray:
        """Give each path (n, steps, samples) one level for all its steps."""
        n, _, samples = given.shape
        drawn = np.random.default_rng(seed).integers(len(PROBABILITIES), size=(n, samples))
        return self._moved(given, np.take_along_axis(self.possible, drawn, 1)[:, None])

    def _moved(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        centres = self.centres.reshape(-1, *[1] * (values.ndim - 1))
        positive = (self.possible.min(1) >= 0).reshape(centres.shape)
        scaled = values * (levels / np.where(positive, centres, 1))
        return np.where(positive, scaled, values + levels - centres)
