"""The fitted default model of all clusters, and its forecasts."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.rivals import Edges
from darts_cnc._estimator.equation import Equation, Forecast, ForecastState, Standing
from darts_cnc._estimator.explaining import Explainer, calendar_parts
from darts_cnc._estimator.fitting import FinalState, Tuned, fit, history_of
from darts_cnc._linear.ragged import groups, ranges
from darts_cnc._linear.recursion import Starts
from darts_cnc._linear.var import Var
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.history import BATCH_VALUES, History
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tags import Tags
from darts_cnc._runtime.batches import split
from darts_cnc._runtime.call import Options
from darts_cnc._stages.batched import refuse_options
from darts_cnc._stages.exogenous import ExogenousReader, Source
from darts_cnc._stages.protocol import ClusterFit, Jobs, Request
from darts_cnc._stages.samples import Sampler
from darts_cnc._stages.traits import Traits


@dataclass(frozen=True)
class ShrinkageClusters(ClusterFit):
    needs_partners: ClassVar[bool] = False

    equation: Equation
    reading: ExogenousReader
    traits: Traits
    tuned: Tuned
    length: int  # of a typical history in the whole panel
    ending: FinalState | None  # None after a clean save

    @property
    def var(self) -> Var:
        return self.equation.dynamics.var

    def covariate_coefs(self) -> np.ndarray:
        """Return the slopes (n, H, q) of the straight part of each effect, on the linked scale."""
        term = self.equation.adjustment.effects.covariates
        slopes = term.slopes if term else np.zeros((len(self.var.mean), 0))
        return slopes[:, None].repeat(len(self.var.ahead), 1)

    def chosen_settings(self) -> Options:
        return asdict(self.tuned.settings)

    def cleaned(self) -> Self:
        return replace(self, ending=None)

    def take(self, clusters: np.ndarray) -> Self:
        """Keep these clusters, which ascend."""
        ending = self.ending and self.ending.take(self.var.rows_of(clusters))
        return replace(self, equation=self.equation.take(clusters), ending=ending)

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        refuse_options(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        model = replace(self, equation=self.equation.take(needed), ending=None)
        origins = jobs.origins.repeat(self.var.sizes[jobs.clusters])
        distinct, given = np.unique(jobs.rows, return_inverse=True)
        covariates = {kind: jobs.covariates[kind].take(distinct) for kind in self.reading.inputs}
        slots = _Slots(clusters, origins, Source(jobs.layout.clock, covariates, given))
        rows = self.var.rows_of(jobs.clusters)
        negative = self.equation.adjustment.screen.take(rows).negative(jobs.windows)
        history = jobs.history
        present = (history.starts[jobs.rows] < origins) & (origins <= history.ends[jobs.rows])
        present &= jobs.rows >= 0
        if not isinstance(history, History):
            assert self.ending is not None
            windows = self.ending.remainder.windows(rows, origins, -self.var.lags[0])
            starts, standing = Starts(clusters, windows, request.n), self.ending.standing.take(rows)
            state = ForecastState(starts, origins, standing, negative, present)
            return partial(model._forecast, state, slots.source, request)
        if self._reads_ahead:  # A history's last step then depends on where it is cut.
            distinct, given = jobs.rows, np.arange(len(jobs.rows))
            covariates = {kind: jobs.covariates[kind].take(distinct) for kind in covariates}
            slots = _Slots(clusters, origins, Source(jobs.layout.clock, covariates, given))
        # A series that is absent gets no values, and none gets any from its last origin on.
        raw, ends = history.raw, np.full(len(distinct), origins.min())
        np.maximum.at(ends, given, origins)
        past = raw.cut(distinct, np.where(distinct < 0, ends, raw.starts[distinct]), ends)
        return partial(model._continue, past, slots, (negative, present), request)

    @property
    def _reads_ahead(self) -> bool:
        """Say whether a covariate acts a step early."""
        term, count = self.equation.adjustment.effects.covariates, self.reading.neighbours
        return bool(term and count and (term.scales[-count:] < np.inf).any())

    def newcomers(self, past: Panel, source: Source, tags: Tags, request: Request) -> np.ndarray:
        """Forecast series that no cluster holds. Each is fitted as a cluster of its own."""
        var, everyone = self.var, np.arange(len(past))
        n_innovations = (
            self.equation.dynamics.innovations.shape[2] if request.num_samples > 1 else 1
        )
        least = n_innovations + var.ahead[-1] - var.lags[0] + 1
        sampler = Sampler(self.reading, var.lags, var.ahead, self.length)
        sample = sampler.of(past, source, np.ones_like(everyone), tags, least)
        equation, ending = fit(sample, self.tuned, n_innovations)
        starts = Starts(everyone, ending.remainder.values, request.n)
        state = ForecastState(starts, past.ends, ending.standing, everyone < 0, everyone >= 0)
        return replace(self, equation=equation)._forecast(state, source, request)

    def _continue(
        self, past: Panel, slots: "_Slots", masks: tuple[np.ndarray, np.ndarray], request: Request
    ) -> np.ndarray:
        """Forecast from the histories in ``past``, which are taken apart as in the fit."""
        own, back = self.var.rows_of(slots.clusters), -self.var.lags[0]
        given, present = slots.source.rows, np.flatnonzero(past.lengths[slots.source.rows])
        windows, row_of = self.var.mean[own, None].repeat(back, 1), np.zeros(len(past), np.int64)
        row_of[given], drift = own, self.equation.adjustment.drift
        standing = Standing.none(len(own), drift)
        by_length = np.argsort(past.lengths, kind="stable")[(past.lengths == 0).sum() :]
        runs = split(past.lengths[by_length] * width(slots.source.covariates), BATCH_VALUES)
        batch_of, place = np.zeros(len(past), np.int64), np.zeros(len(past), np.int64)
        for k, run in enumerate(runs):
            batch_of[by_length[run]], place[by_length[run]] = k, np.arange(run.stop - run.start)
        from_rivals = self._from_rivals(past, slots, row_of, [by_length[run] for run in runs])
        for run, group in zip(runs, groups(batch_of[given[present]])):
            which, wanted = by_length[run], present[group]
            values, exogenous = self._read(past, slots.source, which)
            ends, count = past.ends[which], values.shape[1]
            adjustment = self.equation.adjustment.take(row_of[which])
            taken = from_rivals(which, count) * adjustment.effects.moving[:, None]
            parts = adjustment.transform(values, exogenous, taken)
            filler = self.equation.filler.take(row_of[which])
            rows, origins = place[given[wanted]], slots.origins[wanted]
            history = history_of(parts.remainder, past.lengths[which], ends, filler)
            windows[wanted] = history.windows(rows, origins, back)
            last = (origins - ends[rows] + count - 1).clip(0, count - 1)
            for name, found in Standing.after(parts, drift, rows, last).arrays().items():
                getattr(standing, name)[wanted] = found
        starts = Starts(slots.clusters, windows, request.n)
        state = ForecastState(starts, slots.origins, standing, *masks)
        return self._forecast(state, slots.source, request)

    def _read(self, past: Panel, source: Source, rows: np.ndarray) -> tuple[np.ndarray, Exogenous]:
        count = (values := past.padded(rows, np.nan)).shape[1]
        return values, self.reading.read(replace(source, rows=rows), past.ends[rows] - count, count)

    def _from_rivals(
        self, past: Panel, slots: "_Slots", row_of: np.ndarray, batches: list[np.ndarray]
    ) -> Callable[[np.ndarray, int], np.ndarray]:
        """Return a function for what rows of ``past`` gained from rivals in their last steps."""
        adjustment, given = self.equation.adjustment, slots.source.rows
        rivals = adjustment.rivals and adjustment.rivals.take(self.var.rows_of(slots.clusters))
        if not (rivals and len((edges := rivals.edges(self.var.sizes[slots.clusters])).rows)):
            return lambda rows, count: np.zeros((len(rows), 1))
        lifts = replace(past, values=np.zeros(len(past.values)))
        for rows in batches:
            found = adjustment.take(row_of[rows]).lifts(*self._read(past, slots.source, rows))
            inside = np.arange(found.shape[1], 0, -1) <= past.lengths[rows, None]
            lifts.values[ranges(past.bounds[rows], past.lengths[rows])] = found[inside]
        # A series has the same rivals at each of its origins.
        kept = np.flatnonzero(np.isin(edges.rows, np.unique(given, return_index=True)[1]))
        kept = kept[np.argsort(given[edges.rows[kept]], kind="stable")]
        edges = Edges(given[edges.rows[kept]], given[edges.rivals[kept]], edges.rates[kept])
        return partial(edges.taken, lifts)

    def _forecast(self, state: ForecastState, source: Source, request: Request) -> np.ndarray:
        shift, n = self.traits.shift, request.n
        reaches = {kind: self.traits.reach(kind, n) for kind in self.reading.inputs}
        last_seen = {kind: reach[1] - shift for kind, reach in reaches.items() if reach}
        exogenous = self.reading.read(source, state.origins + shift, n, last_seen)
        forecast = Forecast(self.equation, state, exogenous)
        if request.explanation is not None:
            (table, depth, which), covariates = request.explanation, self.reading.covariates()
            explainer = Explainer(forecast, self.tuned.settings.seasons, covariates)
            if table == "components":
                return explainer.components(self.tuned.point)
            found = (
                explainer.effects()
                if table == "effects"
                else explainer.curve(covariates[which], depth // 3)
            )
            return found.reshape(len(found), 1, depth)
        if request.parameters:
            probabilities = np.array(self.traits.quantiles)
        elif request.num_samples > 1:
            probabilities = forecast.path_probabilities(request.num_samples, request.seed)
        else:
            return forecast.points(self.tuned.point)
        return forecast.quantiles(probabilities, self.tuned.point, self.length)

    def calendar_parts(self, clock: Clock) -> list[str]:
        return calendar_parts(self.equation, self.tuned.settings.seasons, clock)


@dataclass(frozen=True)
class _Slots:
    clusters: np.ndarray  # (jobs,)
    origins: np.ndarray  # (slots,)
    source: Source  # with a row for each slot


def width(covariates: Mapping[str, Covariates]) -> int:
    return 1 + sum(len(found.names) for found in covariates.values())
