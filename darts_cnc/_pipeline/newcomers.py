"""Forecasts of launches and of new or short series by the default model, from their like."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from darts_cnc._estimator.launches import UncertainLevels, habits_of
from darts_cnc._estimator.peers import PROBABILITIES, Peers
from darts_cnc._panel.attributes import read_tags
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.history import BATCH_VALUES, History
from darts_cnc._pipeline.fitted import FittedPanel
from darts_cnc._pipeline.given import GivenPanel
from darts_cnc._runtime.batches import Runner, split
from darts_cnc._stages.continuation import width
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.exogenous import Source
from darts_cnc._stages.protocol import Request


@dataclass(frozen=True)
class Newcomers:
    """Each pair of a row and an origin is fitted now, on the values before that origin."""

    fitted: FittedPanel
    given: GivenPanel
    covariates: dict[str, Covariates]  # with the encodings
    request: Request
    runner: Runner

    def forecasts(
        self, rows: np.ndarray, origins: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, batch by batch, some of the pairs, and their forecasts."""
        stage, history, request = self.fitted.stage, self.given.history, self.request
        assert isinstance(stage, ShrinkageClusters)
        stage.check_options(request)
        if isinstance(history, History):
            raw, places = history.raw, rows
        else:
            assert self.fitted.short is not None
            raw, places = (
                self.fitted.short,
                np.flatnonzero(~self.fitted.usable()).searchsorted(rows),
            )
        distinct, which = np.unique(rows, return_inverse=True)
        tags = read_tags(self.given.layout, distinct).take(which)
        known = np.maximum(origins - history.starts[rows], 0)
        # A lone zero may be from before the launch, and gives no size.
        launched = (known == 0) | (raw.lengths[places] == 0)
        launched |= (known == 1) & (raw.stretches(places, origins - 1, 1)[:, 0] == 0)
        peers = (self.given.peers or peers_of(self.fitted)) if launched.any() else None
        lengths = known + self.fitted.traits.lookback
        depth = np.where(launched, len(PROBABILITIES) ** 2 * request.parameters, 0) + request.depth
        costs = (lengths + request.n) * width(self.covariates) + request.n * depth
        costs = np.maximum(costs + len(stage.tuned.donors), BATCH_VALUES / stage.most_at_once)
        order = np.argsort(lengths, kind="stable")
        kinds = order[~launched[order]], order[launched[order]]
        runs = [one[run] for one in kinds if len(one) for run in split(costs[one], BATCH_VALUES)]
        levels = peers and UncertainLevels.of(peers, tags, stage.tuned.point)

        def task(run: np.ndarray) -> tuple[Callable[[], np.ndarray]]:
            covariates = {kind: found.take(rows[run]) for kind, found in self.covariates.items()}
            source = Source(self.given.layout.clock, covariates, np.arange(len(run)))
            rest = source, tags.take(run), request
            if levels and launched[run[0]]:
                return (partial(stage.launches, origins[run], levels.take(run), *rest),)
            past = raw.cut(places[run], raw.starts[places[run]], origins[run])
            return (partial(stage.newcomers, past, *rest),)

        made = stage.mapper(self.runner)(operator.call, map(task, runs), len(runs), "New series")
        for values, run in zip(made, runs):
            yield run, values


def peers_of(fitted: FittedPanel) -> Peers:
    assert isinstance(fitted.stage, ShrinkageClusters)
    alive = ~np.isnan(levels := fitted.stage.levels())
    tags = read_tags(fitted.layout, fitted.clusters.order[alive])
    return Peers(levels[alive], tags, habits_of(fitted.stage.equation, levels).take(alive))
