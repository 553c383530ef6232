"""The cold start: a young series takes its prior from the older series that it resembles.

Those are its *donors*, and the prior is the mean of a mixture over them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from darts_cnc._default.effects.backfitting import Age, Backfitting, EffectSettings, WarmStart
from darts_cnc._default.effects.batch import Batch
from darts_cnc._default.effects.effects import Effects
from darts_cnc._default.effects.link import Link
from darts_cnc._numerics.arrays import groups
from darts_cnc._numerics.features import intraclass_correlation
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

    def fit(
        self, batch: Batch, settings: EffectSettings, start: WarmStart | None
    ) -> tuple[Effects, list[np.ndarray]]:
        """Fit a batch's effects under the panel's. Young series get a cold start.

        Also return parts that add up to the effects, with any covariates' part first.
        """
        n, steps = batch.values.shape
        young = batch.young & (len(self) > 0)
        done = np.zeros(n, bool)
        found: list[tuple[np.ndarray, Effects, list[np.ndarray] | None]] = []
        if start and start.age == Age.CURRENT:
            done = (start.places >= 0) & ~young
        if start and done.any():
            found.append((done, start.effects.take(start.places[done]), None))
        if young.any():
            found.append((young, self.fit_young(batch.take(young, True), settings), None))
        rest = ~done & ~young
        if rest.all():
            return Backfitting(batch, settings, self.effects, start).fit(settings)
        if rest.any():
            own = batch.take(rest)
            backfitting = Backfitting(own, settings, self.effects, start and start.take(rest))
            effects, parts = backfitting.fit(settings)
            found.append((rest, effects, parts if own.values.shape[1] == steps else None))
        lifts, others = np.zeros((2, n, steps))
        for chosen, effects, known in found:
            exogenous = batch.context.exogenous.take(np.flatnonzero(chosen), steps)
            known = known or [term.at(exogenous) for term in effects.terms]
            lifts[chosen] = effects.planned(exogenous, known)
            others[chosen] = effects.total(exogenous, known[1:] if effects.covariates else known)
        order = np.argsort(np.concatenate([np.flatnonzero(one[0]) for one in found]))
        return Effects.join([one[1] for one in found]).take(order), [lifts, others]

    def fit_young(self, batch: Batch, settings: EffectSettings) -> Effects:
        """Fit young series, each a cluster of its own.

        A few values seldom single out one donor. So each counts by its posterior probability,
        given the series' tags and how well the donor's calendar explains the series so far.
        """
        batch = replace(batch, context=replace(batch.context, cold_start=True))
        exogenous = batch.context.exogenous

        def fitted(prior: Effects, link: Link | None = None) -> Effects:
            return Backfitting(batch, settings, prior).fit(settings, link)[0]

        bare = fitted(replace(self.effects, terms=()))
        values = bare.closures.hidden(batch.counted_values, exogenous)
        link = own = bare.link.like(self.effects.link, values)

        odds = self._log_prior(batch.tags)
        term = fitted(self._mixed(softmax(odds, 1)), link).covariates
        covariates = term.at(exogenous) if term else 0
        likelihood = self._log_likelihood(batch)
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

    def _log_likelihood(self, batch: Batch) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from linked values (n, T) to log likelihoods (n, donors).

        The values are taken to be a donor's calendar plus noise of unknown mean and variance.
        """
        n = len(batch.ends)
        count = min(batch.values.shape[1], _COMPARED_STEPS)
        dates = batch.context.dates.take(np.arange(n), count)
        tables = (one.looked_up(one.cells(dates).numbers[None]) for one in self.effects.tables)
        calendars = sum(tables, np.zeros((len(self), len(dates.ticks))))
        columns = np.broadcast_to(dates.expand(np.arange(len(dates.ticks))), (n, count))

        def likelihood(left: np.ndarray) -> np.ndarray:
            left = left[:, -count:]
            found = np.zeros((len(left), len(self)))
            for rows in groups(batch.ends):
                shapes = calendars[:, columns[rows[0]]]
                known = 1.0 * ~np.isnan(left[rows])
                x = np.nan_to_num(left[rows])
                counts = np.maximum(known.sum(1, keepdims=True), 1)
                x = (x - x.sum(1, keepdims=True) / counts) * known
                squares = (x**2).sum(1, keepdims=True) - 2 * x @ shapes.T + known @ shapes.T**2
                squares = np.maximum(squares - (known @ shapes.T) ** 2 / counts, 0)
                evidence = (counts - 1) / (2 + counts / _MOST_EVIDENCE)
                found[rows] = -evidence / 2 * np.log(squares + 1e-12)
            return found

        return likelihood
