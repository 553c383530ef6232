"""The level of a launch, from the series that share its tags.

    level = mean * factor(store) * factor(department) * ...

The factors are fitted in turn, so that each group's levels add up. Each is shrunk toward 1 by its
credibility (Bühlmann and Straub, 1970). Levels that may be negative are first shifted above zero.
"""

from dataclasses import dataclass

import numpy as np

from darts_cnc._adjustment.point import Point
from darts_cnc._linear.normal_means import signal_variance
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._panel.tags import Tags
from darts_cnc._uncertainty.zeros import Zeros

_PASSES, _POINTS = 4, 32  # limits on work
_TINY, _MOSTLY = 1e-100, 0.9
# So many equally likely probabilities stand for a distribution.
PROBABILITIES = (np.arange(_POINTS) + 0.5) / _POINTS


@dataclass(frozen=True)
class Habits(PerSeries):
    """What only a history shows: how noisy a series is, how often zero, and if in whole numbers."""

    point: Point
    zeros: Zeros | None  # None where the model has no intervals
    errors: np.ndarray  # (n,) of one step, in the series' own units


@dataclass(frozen=True)
class Peers(PerSeries):
    """The series of a fit that are still alive."""

    levels: np.ndarray  # (n,) at present, in their own units and without effects
    tags: Tags
    habits: Habits | None = None

    def habits_at(self, levels: np.ndarray) -> Habits | None:
        """Return those of the peers that are nearest to these levels."""
        if self.habits is None or not len(self.levels):
            return None
        ranked = self.levels[order := np.argsort(self.levels)]
        return self.habits.take(order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, levels)])

    def expected(self, tags: Tags, point: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean or median level (k,) of launches, and its quantiles (k, PROBABILITIES).

        Those are from the peers' own errors, each left out in turn. Where a launch has a tag that
        no peer has, the peers' factors for that tag count as errors too.
        """
        k = len(tags.values)
        if not len(self.levels):  # All have stopped. A level of exactly zero would have no link.
            return np.full(k, 1e-30), np.zeros((k, _POINTS))
        if _MOSTLY < (positive := self.levels > 0).mean() < 1:  # The others are mostly returns.
            return self.take(positive).expected(tags, point)
        shift = 0 if (least := self.levels.min()) > 0 else np.ptp(self.levels) - 2 * least
        levels = self.levels + shift
        pairs = [(own + 1, theirs + 1) for own, theirs in self.tags.groupings(tags)]
        factors, left_out = _factors(levels, [own for own, _ in pairs])
        centres, seen = np.full(k, levels.mean()), np.zeros((k, len(pairs)), bool)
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
    fits, factors = np.full(len(levels), levels.mean()), [np.ones(x.max() + 1) for x in groupings]
    left_out = np.ones((len(groupings), len(levels)))
    for j, groups in list(enumerate(groupings)) * _PASSES:
        if not (spare := len(levels) - len(np.unique(groups))):
            continue
        fits = fits / factors[j][groups]
        totals, exposures = np.bincount(groups, levels), np.bincount(groups, fits)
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
