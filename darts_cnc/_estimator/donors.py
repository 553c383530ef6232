"""A young series starts from the effects and the growth of the older ones that it resembles."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from darts_cnc._clustering.kin import agreement
from darts_cnc._estimator.backfitting import fit_effects
from darts_cnc._estimator.equation import Effects
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.settings import Recipe
from darts_cnc._estimator.table import TableTerm
from darts_cnc._linear.ragged import groups
from darts_cnc._panel.tags import Tags

_COMPARED_STEPS = 400
# Errors come in runs: two values count as one, and no history as more than so many.
_MOST_EVIDENCE = 30.0


@dataclass(frozen=True)
class Donors:
    """The series of the panel's sample that are not young."""

    effects: Effects
    growth: np.ndarray  # (donors,) per step, on the linked scale
    tags: Tags

    def lend(self, sample: Sample, recipe: Recipe) -> tuple[Effects, np.ndarray]:
        """The effects of young series, each a cluster of its own, and the growth to expect.

        A few values seldom single out one kind. So each donor counts by how likely it is, given
        the series' tags and how well its calendar explains the series so far.
        """
        sample = replace(sample, design=replace(sample.design, lent=True))
        steps, rows = sample.design.steps, np.arange(len(sample.ends))
        bare = fit_effects(sample, recipe, replace(self.effects, terms=()))
        values = np.where(sample.design.weights > 0, sample.values, np.nan)
        values = bare.closures.hidden(values, steps, rows)
        link = own = bare.link.like(self.effects.link, values)

        odds = self._by_tags(sample.tags)
        first = fit_effects(sample, recipe, self._mixed(softmax(odds, 1)), link)
        covariates = sum(
            one.at(steps, rows) for one in first.terms if not isinstance(one, TableTerm)
        )
        by_history = self._matcher(sample)
        for _ in range(2):  # The size follows from the kind, and the kind is judged at that size.
            weights = softmax(odds + by_history(link.forward(values) - covariates), 1)
            lent = self._mixed(weights)
            shapes = (one.at(steps, rows) for one in lent.terms if isinstance(one, TableTerm))
            link = own.resized(values, sum(shapes, np.zeros(values.shape)))
        return fit_effects(sample, recipe, lent, link), weights @ self.growth

    def _mixed(self, weights: np.ndarray) -> Effects:
        return replace(self.effects, terms=tuple(t.mixed(weights) for t in self.effects.terms))

    def _by_tags(self, tags: Tags) -> np.ndarray:
        """(n, donors) log odds. The donors who share a tag count the more, the more they agree."""
        odds = np.zeros((len(tags.values), len(self.growth)))
        if not (groupings := list(self.tags.groupings(tags))):
            return odds
        points = np.hstack([self.growth[:, None], *(term.points for term in self.effects.terms)])
        for own, theirs in groupings:
            same = (theirs[:, None] == own) & (own >= 0)
            lift = (1 - agreement(own, points)) ** -2 - 1
            odds += same * np.log1p(lift * len(own) / np.maximum(same.sum(1, keepdims=True), 1))
        return odds

    def _matcher(self, sample: Sample) -> Callable[[np.ndarray], np.ndarray]:
        """Gives the log likelihoods (n, donors) of values whose level and noise are unknown."""
        n, count = len(sample.ends), min(sample.values.shape[1], _COMPARED_STEPS)
        dates = sample.design.steps.dates.take(np.arange(n), count)
        tables = (term.of_all(dates) for term in self.effects.terms if isinstance(term, TableTerm))
        calendars = sum(tables, np.zeros((len(self.growth), len(dates.ticks))))
        columns = np.broadcast_to(dates.spread(np.arange(len(dates.ticks))), (n, count))

        def match(left: np.ndarray) -> np.ndarray:
            left = left[:, -count:]
            found = np.zeros((len(left), len(self.growth)))
            for rows in groups(sample.ends):
                shapes = calendars[:, columns[rows[0]]]
                known, x = 1.0 * ~np.isnan(left[rows]), np.nan_to_num(left[rows])
                counts = np.maximum(known.sum(1, keepdims=True), 1)
                x = (x - x.sum(1, keepdims=True) / counts) * known
                squares = (x**2).sum(1, keepdims=True) - 2 * x @ shapes.T + known @ shapes.T**2
                squares = np.maximum(squares - (known @ shapes.T) ** 2 / counts, 0)
                evidence = (counts - 1) / (2 + counts / _MOST_EVIDENCE)
                # Among many donors, one fits a few values almost exactly by chance.
                floor = np.median(squares, 1, keepdims=True) / counts**2 + 1e-12
                found[rows] = -evidence / 2 * np.log(squares + floor)
            return found

        return match
