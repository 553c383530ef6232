"""Forecasts of launches and of new or short series, from the series that are like them.

Each pair of a row and an origin is fitted now, as a cluster of its own, on the values before that
origin.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from darts_cnc._default import model
from darts_cnc._default.batches import Batcher
from darts_cnc._default.dynamics.interface import State
from darts_cnc._default.histories import Slots, width
from darts_cnc._default.launches import (
    PROBABILITIES,
    Peers,
    UncertainLevels,
    present_levels,
    with_usual_plans,
)
from darts_cnc._default.records import FinalState, Fit
from darts_cnc._default.responder import Responder
from darts_cnc._driver.stage import Asked
from darts_cnc._panel.covariates import ExogenousSource
from darts_cnc._panel.panel import BATCH_VALUES, History, Panel
from darts_cnc._panel.tags import Tags, read_tags
from darts_cnc._runtime.runner import split


@dataclass(frozen=True)
class Newcomers:
    responder: Responder
    batcher: Batcher
    n_innovations: int

    def from_histories(self, past: Panel, source: ExogenousSource, tags: Tags) -> np.ndarray:
        fit, _, state = self._fitted(past, source, tags)
        return self.responder.from_state(fit, state, source)

    def launched(
        self, origins: np.ndarray, levels: UncertainLevels, source: ExogenousSource, tags: Tags
    ) -> np.ndarray:
        """Forecast series that have no history. Each gets its level as its one value."""
        past = Panel(levels.centres, np.arange(len(origins) + 1), origins)
        # That value is of no step in particular, so it must not be one of a closure or a promotion.
        later = {kind: found.since(origins) for kind, found in source.covariates.items()}
        unplanned = replace(source, covariates=later)
        fit, ending, _ = self._fitted(past, unplanned, tags)
        explained = np.nan_to_num(levels.centres / present_levels(fit, ending), nan=1.0)
        fit, _, state = self._fitted(replace(past, values=past.values * explained), unplanned, tags)
        return self.responder.from_state(levels.with_habits(fit), state, source, levels)

    def _fitted(
        self, past: Panel, source: ExogenousSource, tags: Tags
    ) -> tuple[Fit, FinalState, State]:
        prior = self.responder.prior
        everyone = np.arange(len(past))
        least = self.n_innovations + self.batcher.ahead[-1] - self.batcher.lags[0] + 1
        batch = self.batcher.of_histories(past, source, np.ones_like(everyone), tags, least)
        fit, ending = model.fit(batch, prior, self.n_innovations, prior.context(past.lengths.max()))
        slots = Slots(everyone, past.ends, negative=everyone < 0, present=everyone >= 0)
        fit = with_usual_plans(fit, self.responder.ahead(source, past.ends))
        return fit, ending, ending.of_slots(everyone, slots)


def forecast_newcomers(
    newcomers: Newcomers, asked: Asked, rows: np.ndarray, origins: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, batch by batch, some of the pairs, and their forecasts."""
    fitted = asked.fitted
    given = asked.given
    request = asked.request
    prior = newcomers.responder.prior
    if isinstance(given.history, History):
        raw = given.history.raw
        places = rows
    else:
        assert fitted.short is not None
        raw = fitted.short
        places = np.flatnonzero(~fitted.usable()).searchsorted(rows)
    distinct, which = np.unique(rows, return_inverse=True)
    tags = read_tags(given.layout, distinct).take(which)
    known = np.maximum(origins - given.history.starts[rows], 0)
    # A lone zero may be from before the launch, and gives no size.
    launched = (known == 0) | (raw.lengths[places] == 0)
    launched |= (known == 1) & (raw.stretches(places, origins - 1, 1)[:, 0] == 0)
    levels = None
    if launched.any():
        peers = given.peers or fitted.stage.peers(fitted)
        assert isinstance(peers, Peers)
        levels = UncertainLevels.of(peers, tags, prior.point)

    lengths = known + fitted.traits.lookback
    depth = np.where(launched, len(PROBABILITIES) ** 2 * request.parameters, 0) + request.depth
    costs = (lengths + request.n) * width(given.covariates) + request.n * depth
    costs = np.maximum(costs + len(prior.donors), BATCH_VALUES / fitted.stage.most_at_once)
    order = np.argsort(lengths, kind="stable")
    kinds = order[~launched[order]], order[launched[order]]
    runs = [one[run] for one in kinds if len(one) for run in split(costs[one], BATCH_VALUES)]

    def task(run: np.ndarray) -> tuple[Callable[[], np.ndarray]]:
        covariates = {kind: found.take(rows[run]) for kind, found in given.covariates.items()}
        rest = ExogenousSource(given.layout.clock, covariates, np.arange(len(run))), tags.take(run)
        if levels and launched[run[0]]:
            return (partial(newcomers.launched, origins[run], levels.take(run), *rest),)
        past = raw.cut(places[run], raw.starts[places[run]], origins[run])
        return (partial(newcomers.from_histories, past, *rest),)

    mapper = fitted.stage.mapper(asked.call.runner)
    for values, run in zip(mapper(operator.call, map(task, runs), len(runs), "New series"), runs):
        yield run, values
