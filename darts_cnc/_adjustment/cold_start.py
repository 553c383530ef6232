"""The cold start: a young series takes its prior from the older series that it resembles.

Those are its *donors*, and the prior is the mean of a mixture over them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from darts_cnc._adjustment.backfitting import Backfitting, EffectSettings
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.link import Link
from darts_cnc._adjustment.sample import Sample
from darts_cnc._clustering.groups import intraclass_correlation
from darts_cnc._linear.ragged import groups
from darts_cnc._panel.tags import Tags

_COMPARED_STEPS = 400  # a limit on work
# Errors are autocorrelated, so k values count as (k - 1) / (2 + k / this) independent ones.
_MOST_EVIDENCE = 30.0


@dataclass(frozen=True)
class Donors:
    """The series of the panel's sample that are not young."""

    effects: Effects
    tags: Tags

    def __len__(self) -> int:
        return len(self.effects.moving)

    def fit_young(self, sample: Sample, settings: EffectSettings) -> Effects:
        """Fit young series, each a cluster of its own.

        A few values seldom single out one donor. So each counts by its posterior probability,
        given the series' tags and how well the donor's calendar explains the series so far.
        """
        sample = replace(sample, context=replace(sample.context, cold_start=True))
        exogenous = sample.context.exogenous

        def fitted(prior: Effects, link: Link | None = None) -> Effects:
            return Backfitting(sample, settings, prior).fit(settings, link)[0]

        bare = fitted(replace(self.effects, terms=()))
        values = bare.closures.hidden(sample.counted_values, exogenous)
        link = own = bare.link.like(self.effects.link, values)

        odds = self._log_prior(sample.tags)
        term = fitted(self._mixed(softmax(odds, 1)), link).covariates
        covariates, likelihood = term.at(exogenous) if term else 0, self._log_likelihood(sample)
        for _ in range(2):  # The size follows from the donors, and they are judged at that size.
            weights = softmax(odds + likelihood(link.transform(values) - covariates), 1)
            prior = self._mixed(weights)
            shapes = (table.at(exogenous) for table in prior.tables)
            link = own.resized(values, sum(shapes, np.zeros(values.shape)))
        return fitted(prior, link)

    def _mixed(self, weights: np.ndarray) -> Effects:
        return replace(self.effects, terms=tuple(t.mixed(weights) for t in self.effects.terms))

    def _log_prior(self, tags: Tags) -> np.ndarray:
        """Return log odds (n, donors). A shared tag counts by how alike it makes the donors."""
        odds = np.zeros((len(tags.values), len(self)))
        groupings = list(self.tags.groupings(tags))
        if not (groupings and self.effects.terms):
            return odds
        points = np.hstack([term.points for term in self.effects.terms])
        for own, theirs in groupings:
            same = (theirs[:, None] == own) & (own >= 0)
            lift = (1 - intraclass_correlation(own, points)) ** -2 - 1
            odds += same * np.log1p(lift * len(own) / np.maximum(same.sum(1, keepdims=True), 1))
        return odds

    def _log_likelihood(self, sample: Sample) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from linked values (n, T) to log likelihoods (n, donors).

        The values are taken to be a donor's calendar plus noise of unknown mean and variance.
        """
        n, count = len(sample.ends), min(sample.values.shape[1], _COMPARED_STEPS)
        dates = sample.context.dates.take(np.arange(n), count)
        tables = (one.looked_up(one.cells(dates).numbers[None]) for one in self.effects.tables)
        calendars = sum(tables, np.zeros((len(self), len(dates.ticks))))
        columns = np.broadcast_to(dates.expand(np.arange(len(dates.ticks))), (n, count))

        def likelihood(left: np.ndarray) -> np.ndarray:
            left = left[:, -count:]
            found = np.zeros((len(left), len(self)))
            for rows in groups(sample.ends):
                shapes = calendars[:, columns[rows[0]]]
                known, x = 1.0 * ~np.isnan(left[rows]), np.nan_to_num(left[rows])
                counts = np.maximum(known.sum(1, keepdims=True), 1)
                x = (x - x.sum(1, keepdims=True) / counts) * known
                squares = (x**2).sum(1, keepdims=True) - 2 * x @ shapes.T + known @ shapes.T**2
                squares = np.maximum(squares - (known @ shapes.T) ** 2 / counts, 0)
                evidence = (counts - 1) / (2 + counts / _MOST_EVIDENCE)
                found[rows] = -evidence / 2 * np.log(squares + 1e-12)
            return found

        return likelihood
