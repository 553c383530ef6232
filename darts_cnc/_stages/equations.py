"""The fitted default model of all clusters, and its forecasts."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from darts_cnc._estimator.covariates import CovariateTerm
from darts_cnc._estimator.equation import Equation, Present
from darts_cnc._estimator.explaining import Explainer
from darts_cnc._estimator.fitting import Ending, Tuned, fit
from darts_cnc._estimator.sample import history_of
from darts_cnc._estimator.spread.spread import missing_steps
from darts_cnc._linear.ragged import groups
from darts_cnc._linear.recursion import Starts
from darts_cnc._linear.var import Var
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.history import BATCH_VALUES, History
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tags import Tags
from darts_cnc._runtime.batches import split
from darts_cnc._runtime.call import Options
from darts_cnc._stages.batched import refuse_options
from darts_cnc._stages.protocol import ClusterFit, Jobs, Request
from darts_cnc._stages.reading import Reading, Source
from darts_cnc._stages.samples import Sampler
from darts_cnc._stages.traits import Traits


@dataclass(frozen=True)
class ShrinkageClusters(ClusterFit):
    needs_partners: ClassVar[bool] = False

    equation: Equation
    reading: Reading
    traits: Traits
    tuned: Tuned
    length: int  # of a typical history in the whole panel
    ending: Ending | None  # None after a clean save

    @property
    def lags(self) -> Var:
        return self.equation.rest.lags

    def covariate_coefs(self) -> np.ndarray:
        """(n, H, q) of the straight part of each effect, on the linked scale."""
        found = [
            one.slopes for one in self.equation.effects.terms if isinstance(one, CovariateTerm)
        ]
        slopes = found[0] if found else np.zeros((len(self.lags.mean), 0))
        return slopes[:, None].repeat(len(self.lags.ahead), 1)

    def chosen_settings(self) -> Options:
        return asdict(self.tuned.settings)

    def cleaned(self) -> Self:
        return replace(self, ending=None)

    def take(self, clusters: np.ndarray) -> Self:
        """``clusters`` ascend."""
        ending = self.ending and self.ending.take(self.lags.rows_of(clusters))
        return replace(self, equation=self.equation.take(clusters), ending=ending)

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        refuse_options(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        model = replace(self, equation=self.equation.take(needed), ending=None)
        origins = jobs.origins.repeat(self.lags.sizes[jobs.clusters])
        distinct, given = np.unique(jobs.rows, return_inverse=True)
        covariates = {kind: jobs.covariates[kind].take(distinct) for kind in self.reading.inputs}
        slots = _Slots(clusters, origins, Source(jobs.layout.clock, covariates, given))
        negative = jobs.windows.min(1) < 0
        if not isinstance(jobs.history, History):
            assert self.ending is not None
            rows = self.lags.rows_of(jobs.clusters)
            windows = self.ending.rest.windows(rows, origins, -self.lags.lags[0])
            starts = Starts(clusters, windows, request.n)
            levels, missing = self.ending.levels[rows], self.ending.missing[rows]
            present = Present(starts, origins, levels, missing, negative)
            return partial(model._forecast, present, slots.source, request)
        # A series that is absent gets no values, and none gets any from its last origin on.
        raw, ends = jobs.history.raw, np.full(len(distinct), origins.min())
        np.maximum.at(ends, given, origins)
        past = raw.cut(distinct, np.where(distinct < 0, ends, raw.starts[distinct]), ends)
        return partial(model._continue, past, slots, negative, request)

    def newcomers(self, past: Panel, source: Source, tags: Tags, request: Request) -> np.ndarray:
        """Forecasts of series that no cluster holds. Each is fitted as a cluster of its own."""
        lags, everyone = self.lags, np.arange(len(past))
        n_errors = self.equation.rest.errors.shape[2] if request.num_samples > 1 else 1
        least = n_errors + lags.ahead[-1] - lags.lags[0] + 1
        sampler = Sampler(self.reading, lags.lags, lags.ahead, self.length)
        sample = sampler.of(past, source, np.ones_like(everyone), tags, least)
        equation, ending = fit(sample, self.tuned, n_errors)
        starts = Starts(everyone, ending.rest.values, request.n)
        present = Present(
            starts, past.ends, ending.levels, ending.missing, np.zeros(len(past), bool)
        )
        return replace(self, equation=equation)._forecast(present, source, request)

    def _continue(
        self, past: Panel, slots: "_Slots", negative: np.ndarray, request: Request
    ) -> np.ndarray:
        """From the histories in ``past``, which are taken apart as in the fit."""
        own, back = self.lags.rows_of(slots.clusters), -self.lags.lags[0]
        given, present = slots.source.rows, np.flatnonzero(past.lengths[slots.source.rows])
        windows, levels = self.lags.mean[own, None].repeat(back, 1), np.zeros(len(own))
        missing, row_of = np.zeros(len(own), np.int64), np.zeros(len(past), np.int64)
        row_of[given] = own
        by_length = np.argsort(past.lengths, kind="stable")[(past.lengths == 0).sum() :]
        runs = split(past.lengths[by_length] * width(slots.source.covariates), BATCH_VALUES)
        batch_of, place = np.zeros(len(past), np.int64), np.zeros(len(past), np.int64)
        for k, run in enumerate(runs):
            batch_of[by_length[run]], place[by_length[run]] = k, np.arange(run.stop - run.start)
        for run, group in zip(runs, groups(batch_of[given[present]])):
            which, wanted = by_length[run], present[group]
            values, ends = past.padded(which, np.nan), past.ends[which]
            source, count = replace(slots.source, rows=which), values.shape[1]
            steps = self.reading.steps(source, ends - count, count)
            rest, level = self.equation.split(values, steps, row_of[which])
            filler = self.equation.filler.take(row_of[which])
            rows, origins = place[given[wanted]], slots.origins[wanted]
            history = history_of(rest, past.lengths[which], ends, filler)
            windows[wanted] = history.windows(rows, origins, back)
            last = rows, (origins - ends[rows] + count - 1).clip(0, count - 1)
            levels[wanted], missing[wanted] = level[last], missing_steps(rest)[last]
        starts = Starts(slots.clusters, windows, request.n)
        return self._forecast(
            Present(starts, slots.origins, levels, missing, negative), slots.source, request
        )

    def _forecast(self, present: Present, source: Source, request: Request) -> np.ndarray:
        shift, n, equation = self.traits.shift, request.n, self.equation
        if request.explanation is not None:
            masks = [mask for _, mask in self.reading.covariates()]
            explainer = Explainer(equation, present, source.clock, self.reading.locale, masks)
            if request.explanation.table == "effects":
                return explainer.effects()[:, None]
        reaches = {kind: self.traits.reach(kind, n) for kind in self.reading.inputs}
        last_seen = {kind: reach[1] - shift for kind, reach in reaches.items() if reach}
        steps = self.reading.steps(source, present.origins + shift, n, last_seen)
        if request.explanation is not None:
            return explainer.components(steps)
        if request.parameters:
            levels = np.array(self.traits.quantiles)
        elif request.num_samples > 1:
            levels = equation.levels(present, request.num_samples, request.seed)
        else:
            return equation.forecast(present, steps)
        return equation.quantiles(present, steps, levels, self.tuned.point)


@dataclass(frozen=True)
class _Slots:
    clusters: np.ndarray  # (jobs,)
    origins: np.ndarray  # (slots,)
    source: Source  # with a row for each slot


def width(covariates: Mapping[str, Covariates]) -> int:
    return 1 + sum(len(found.names) for found in covariates.values())
