"""Launches. Each gets one value in place of a history: the level that its peers suggest.

The cold start then gives it their effects. The level is uncertain, which widens its intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from darts_cnc._default.effects.link import Link, Point
from darts_cnc._default.errors.model import root_link
from darts_cnc._default.errors.rare_values import Zeros
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._default.records import FinalState, Fit
from darts_cnc._numerics.arrays import known_medians
from darts_cnc._numerics.empirical_bayes import signal_variance
from darts_cnc._numerics.records import Floats, PerSeries
from darts_cnc._panel.tags import Tags

# These limit the work.
_PASSES = 4
_POINTS = 32
_TINY = 1e-100
_MOSTLY = 0.9
# So many equally likely probabilities stand for a distribution.
PROBABILITIES = (np.arange(_POINTS) + 0.5) / _POINTS


@dataclass(frozen=True)
class Habits(PerSeries):
    """What only a history shows: how noisy a series is, how often zero, and if in whole numbers."""

    point: Point
    zeros: Zeros | None  # None where the model has no intervals
    errors: Annotated[Floats, "n"]  # of one step, in the series' own units


@dataclass(frozen=True)
class Peers(PerSeries):
    """The series of a fit that are still alive.

    A launch's level comes from the series that share its tags:

        level = mean * factor(store) * factor(department) * ...

    The factors are fitted in turn, so that each group's levels add up. Each is shrunk toward 1 by
    its credibility (Bühlmann and Straub, 1970). Levels that may be negative are first shifted above
    zero.
    """

    levels: Annotated[Floats, "n"]  # at present, in their own units and without effects
    tags: Tags
    habits: Habits | None = None

    def habits_at(self, levels: np.ndarray) -> Habits | None:
        """Return those of the peers that are nearest to these levels."""
        if self.habits is None or not len(self.levels):
            return None
        order = np.argsort(self.levels)
        ranked = self.levels[order]
        return self.habits.take(order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, levels)])

    def expected(self, tags: Tags, point: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean or median level (k,) of launches, and its quantiles (k, PROBABILITIES).

        Those are from the peers' own errors, each left out in turn. Where a launch has a tag that
        no peer has, the peers' factors for that tag count as errors too.
        """
        k = len(tags.values)
        if not len(self.levels):  # All have stopped. A level of exactly zero would have no link.
            return np.full(k, 1e-30), np.zeros((k, _POINTS))
        positive = self.levels > 0
        if _MOSTLY < positive.mean() < 1:  # The others are mostly returns.
            return self.take(positive).expected(tags, point)
        least = self.levels.min()
        shift = 0 if least > 0 else np.ptp(self.levels) - 2 * least
        levels = self.levels + shift
        pairs = [(own + 1, theirs + 1) for own, theirs in self.tags.groupings(tags)]
        factors, left_out = _factors(levels, [own for own, _ in pairs])
        centres = np.full(k, levels.mean())
        seen = np.zeros((k, len(pairs)), bool)
        for j, ((own, theirs), found) in enumerate(zip(pairs, factors)):
            seen[:, j] = (theirs > 0) & np.isin(theirs, own)
            centres[seen[:, j]] *= found[theirs[seen[:, j]]]
        kinds, which = np.unique(np.c_[seen, np.ones(k, bool)], axis=0, return_inverse=True)
        errors = (levels / levels.mean() / left_out[kind[:-1]].prod(0) for kind in kinds)
        ratios = np.array([np.quantile(one, PROBABILITIES) for one in errors])[which.ravel()]
        if point == "median":
            return centres * np.median(ratios, 1) - shift, centres[:, None] * ratios - shift
        return centres - shift, (centres / ratios.mean(1))[:, None] * ratios - shift


def _factors(
    levels: np.ndarray, groupings: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each grouping's factors by group, and by series (groupings, n) as without it."""
    fits = np.full(len(levels), levels.mean())
    factors = [np.ones(x.max() + 1) for x in groupings]
    left_out = np.ones((len(groupings), len(levels)))
    for j, groups in list(enumerate(groupings)) * _PASSES:
        spare = len(levels) - len(np.unique(groups))
        if not spare:
            continue
        fits = fits / factors[j][groups]
        totals = np.bincount(groups, levels)
        exposures = np.bincount(groups, fits)
        ratios = totals / np.maximum(exposures, _TINY)
        own = fits * ratios[groups]
        dispersion = ((levels - own) ** 2 / own).sum() / spare
        signal = signal_variance(ratios - 1, dispersion / np.maximum(exposures, _TINY), exposures)
        prior = dispersion / (signal + 1e-12) + _TINY  # the exposure that a factor of 1 counts as
        factors[j] = (totals + prior) / (exposures + prior)
        others = (x[groups] - one for x, one in ((totals, levels), (exposures, fits)))
        left_out[j] = np.divide(*(one.clip(0) + prior for one in others))
        fits = fits * factors[j][groups]
    return factors, left_out


_ALIVE = 0.01  # of its mean. A series with a lower level has stopped.


def present_levels(fit: Fit, ending: FinalState | None) -> np.ndarray:
    """Return each series' level in its own units, or NaN if it has stopped.

    After a clean save, its mean stands in.
    """
    link = fit.adjustment.effects.link
    if ending is None:
        return link.size
    tail = ending.windows
    rows = np.arange(len(link.size))
    windows = tail.windows(rows, tail.ends, tail.values.shape[1])
    recent = fit.dynamics.levels(ending.state, windows).copy()
    for table in (one for one in fit.adjustment.effects.tables if not one.rare):
        recent += table.tables.mean(1) if table.tables.size else table.panel.mean()
    levels = link.inverse(recent) * fit.point.factors
    sizes = np.where(fit.point.nonnegative, levels, np.abs(levels))
    return np.where(sizes > _ALIVE * link.size, levels, np.nan)


def habits_of(fit: Fit, levels: np.ndarray) -> Habits:
    errors = fit.error_model
    if errors is None:
        return Habits(fit.point, None, np.zeros(len(levels)))
    link = _root_link(fit)
    above = link.inverse(link.transform(levels[:, None])[:, 0] + errors.spread.sizes)
    return Habits(fit.point, errors.zeros, above - levels)


def _root_link(fit: Fit) -> Link:
    return root_link(fit.adjustment.effects.link, fit.point.nonnegative)


def with_usual_plans(fit: Fit, plans: Exogenous) -> Fit:
    """Take the median of a series' plans as usual for an input that it has never had."""
    effects = fit.adjustment.effects
    term = effects.covariates
    if term is None:
        return fit
    usual = np.where(np.isnan(term.usual), known_medians(plans.covariates), term.usual)
    effects = effects.with_covariates(replace(term, usual=usual))
    return replace(fit, adjustment=replace(fit.adjustment, effects=effects))


@dataclass(frozen=True)
class UncertainLevels(PerSeries):
    centres: Annotated[Floats, "n"]  # at which the forecasts are made
    possible: Annotated[Floats, "n probabilities"]  # equally likely
    habits: Habits | None  # of the peers at those centres

    @staticmethod
    def of(peers: Peers, tags: Tags, point: str) -> "UncertainLevels":
        centres, possible = peers.expected(tags, point)
        return UncertainLevels(centres, possible, peers.habits_at(centres))

    def with_habits(self, fit: Fit) -> Fit:
        """Give the launches the noise, the zeros and the rounding of their peers."""
        habits = self.habits
        if habits is None:
            return fit
        point = replace(fit.point, cuts=habits.point.cuts, whole=habits.point.whole)
        errors = fit.error_model
        if errors and habits.zeros:
            ends = np.c_[self.centres, self.centres + habits.errors]
            sizes = np.diff(_root_link(fit).transform(ends))[:, 0]
            errors = replace(errors, zeros=habits.zeros, spread=replace(errors.spread, sizes=sizes))
        return replace(fit, point=point, error_model=errors)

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
