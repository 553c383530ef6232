"""Forecasts of new and very short series by the default model, which lends them its effects."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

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
        lengths = origins - history.starts[rows] + self.fitted.traits.lookback
        order = np.argsort(lengths, kind="stable")
        costs = (lengths + request.n) * width(self.covariates) + request.n * request.depth
        costs = np.maximum(
            costs + len(stage.tuned.donors.growth), BATCH_VALUES / stage.most_at_once
        )
        runs = [order[run] for run in split(costs[order], BATCH_VALUES)]

        def task(run: np.ndarray) -> tuple:
            past = raw.cut(places[run], raw.starts[places[run]], origins[run])
            covariates = {kind: found.take(rows[run]) for kind, found in self.covariates.items()}
            source = Source(self.given.layout.clock, covariates, np.arange(len(run)))
            return past, source, tags.take(run), request

        made = stage.mapper(self.runner)(stage.newcomers, map(task, runs), len(runs), "New series")
        for values, run in zip(made, runs):
            yield run, values
