"""The fitted default model of all clusters, and its forecasts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._default.dynamics import Start
from darts_cnc._estimator.blend import OtherForecast
from darts_cnc._estimator.equation import Equation, Forecast, ForecastState
from darts_cnc._estimator.explaining import calendar_parts
from darts_cnc._estimator.fitting import FinalState, Tuned, fit
from darts_cnc._estimator.launches import UncertainLevels, present_levels, with_usual_plans
from darts_cnc._estimator.responses import Responses
from darts_cnc._linear.recursion import Starts
from darts_cnc._linear.var import Var
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.history import History
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tags import Tags
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.call import Options
from darts_cnc._screening.screen import PENDING, UNFINISHED
from darts_cnc._stages.batched import refuse_options
from darts_cnc._stages.blend.passed import PassedModel, Query, teams_of
from darts_cnc._stages.continuation import Continuation, Slots
from darts_cnc._stages.deep import Carried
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
    passed: PassedModel | None = None  # the other model of a blend

    @property
    def var(self) -> Var:
        return self.equation.dynamics.var

    def covariate_coefs(self) -> np.ndarray:
        """Return the slopes (n, H, q) of the straight part of each effect, on the linked scale."""
        term = self.equation.adjustment.effects.covariates
        slopes = term.slopes if term else np.zeros((len(self.var.mean), 0))
        return slopes[:, None].repeat(len(self.var.ahead), 1)

    def chosen_settings(self) -> Options:
        shares = self.equation.shares
        blend = {"blend": round(float(shares.values.mean()), 12)} if shares else {}
        return self.tuned.settings.as_arguments() | blend

    def doubts(self) -> dict[str, np.ndarray]:
        counts = self.equation.adjustment.screen.counts
        texts = {
            PENDING: "The last values jumped, and count only as far as such jumps have lasted",
            UNFINISHED: "The last value is left out, since most series fell there at once, as in a "
            "period that is not complete",
        }
        return {text: np.flatnonzero(counts[:, reason]) for reason, text in texts.items()}

    def mapper(self, runner: Runner) -> Callable[..., Iterator[np.ndarray]]:
        return runner.sharing if self.tuned.context else runner.numeric

    @property
    def most_at_once(self) -> float:
        return self.passed.most_at_once if self.passed else np.inf

    def with_shared(self, model: Carried | None) -> Self:
        return replace(self, passed=self.passed and replace(self.passed, model=model))

    def check_options(self, request: Request) -> None:
        if self.passed is None:
            refuse_options(request)

    def cleaned(self) -> Self:
        return replace(self, ending=None)

    def take(self, clusters: np.ndarray) -> Self:
        """Keep these clusters, which ascend."""
        ending = self.ending and self.ending.take(self.var.rows_of(clusters))
        return replace(self, equation=self.equation.take(clusters), ending=ending)

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        self.check_options(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        model = replace(self, equation=self.equation.take(needed), ending=None)
        origins = jobs.origins.repeat(self.var.sizes[jobs.clusters])
        if self._reads_ahead:  # A history's last step then depends on where it is cut.
            distinct, given = jobs.rows, np.arange(len(jobs.rows))
        else:
            distinct, given = np.unique(jobs.rows, return_inverse=True)
        covariates = {kind: jobs.covariates[kind].take(distinct) for kind in self.reading.inputs}
        slots = Slots(clusters, origins, Source(jobs.layout.clock, covariates, given))
        rows = self.var.rows_of(jobs.clusters)
        recent = jobs.windows[:, -self.traits.lookback :]
        negative = self.equation.adjustment.screen.take(rows).negative(recent, origins)
        history = jobs.history
        present = (history.starts[jobs.rows] < origins) & (origins <= history.ends[jobs.rows])
        present &= jobs.rows >= 0
        if not isinstance(history, History):
            assert self.ending is not None
            windows = self.ending.windows.windows(rows, origins, -self.var.lags[0])
            start = Start(
                Starts(clusters, windows, request.n), origins, self.ending.state.take(rows)
            )
            kept = self.ending.context
            context = kept.windows(rows, origins, kept.values.shape[1]) if kept else None
            state = ForecastState(start, self.ending.outages[rows], negative, present, context)
            return partial(model._forecast, state, slots.source, request)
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
        model, state = self._fitted_to(past, source, tags, request)
        return model._forecast(state, source, request)

    def launches(
        self,
        origins: np.ndarray,
        levels: UncertainLevels,
        source: Source,
        tags: Tags,
        request: Request,
    ) -> np.ndarray:
        """Forecast series that have no history."""
        past = Panel(levels.centres, np.arange(len(origins) + 1), origins)
        # That value is of no step in particular, so it must not be one of a closure or a promotion.
        later = {kind: found.since(origins) for kind, found in source.covariates.items()}
        unplanned = replace(source, covariates=later)
        model, _ = self._fitted_to(past, unplanned, tags, request)
        ratios = np.nan_to_num(levels.centres / model.levels(), nan=1.0)  # that its season explains
        model, state = self._fitted_to(
            replace(past, values=past.values * ratios), unplanned, tags, request
        )
        model = replace(model, equation=levels.with_habits(model.equation))
        return model._forecast(state, source, request, levels)

    def levels(self) -> np.ndarray:
        return present_levels(self.equation, self.ending)

    def _fitted_to(
        self, past: Panel, source: Source, tags: Tags, request: Request
    ) -> tuple[Self, ForecastState]:
        var, everyone = self.var, np.arange(len(past))
        n_innovations = (
            self.equation.dynamics.innovations.shape[2] if request.num_samples > 1 else 1
        )
        least = n_innovations + var.ahead[-1] - var.lags[0] + 1
        sampler = Sampler(self.reading, var.lags, var.ahead, self.length)
        sample = sampler.of(past, source, np.ones_like(everyone), tags, least)
        equation, ending = fit(sample, self.tuned.within(past.lengths.max()), n_innovations)
        start = Start(Starts(everyone, ending.windows.values, request.n), past.ends, ending.state)
        masks = everyone < 0, everyone >= 0
        context = ending.context.values if ending.context else None
        state = ForecastState(start, ending.outages, *masks, context)
        plans = self._ahead(source, past.ends, request.n)
        return replace(self, equation=with_usual_plans(equation, plans), ending=ending), state

    def _continue(
        self, past: Panel, slots: Slots, masks: tuple[np.ndarray, np.ndarray], request: Request
    ) -> np.ndarray:
        context = self.tuned.within(past.lengths.max()).context
        found = Continuation(self.equation, self.reading, context).at_origins(past, slots)
        start = Start(Starts(slots.clusters, found.windows, request.n), slots.origins, found.state)
        state = ForecastState(start, found.outages, *masks, found.context)
        return self._forecast(state, slots.source, request)

    def _forecast(
        self,
        state: ForecastState,
        source: Source,
        request: Request,
        levels: UncertainLevels | None = None,
    ) -> np.ndarray:
        exogenous = self._ahead(source, state.start.origins, request.n)
        forecast = Forecast(self.equation, state, exogenous, self._other(state, source, request))
        if request.explanation is not None:
            (table, depth, which), covariates = request.explanation, self.reading.covariates()
            default = Forecast(self.equation, state, exogenous) if self.passed else forecast
            explainer = Responses(default, self.tuned.settings.seasons, covariates)
            if table == "components":
                parts = explainer.components(self.tuned.point)
                if self.passed is None:
                    return parts
                points = forecast.points(self.tuned.point)
                return np.concatenate([points, parts[..., 1:], points - parts[..., :1]], 2)
            found = (
                explainer.effects()
                if table == "effects"
                else explainer.curve(covariates[which], depth // 3)
            )
            return found.reshape(len(found), 1, depth)
        at = partial(forecast.quantiles, point=self.tuned.point, length=self.length)
        if request.parameters:
            wanted = np.array(self.traits.quantiles)
            return levels.quantiles(at, wanted) if levels else at(wanted)
        if request.num_samples > 1:
            paths = at(forecast.path_probabilities(request.num_samples, request.seed))
            return levels.paths(paths, request.seed) if levels else paths
        return forecast.points(self.tuned.point)

    def _ahead(self, source: Source, origins: np.ndarray, n: int) -> Exogenous:
        """Read the forecast's steps, as far as they are known at its origin."""
        shift = self.traits.shift
        reaches = {kind: self.traits.reach(kind, n) for kind in self.reading.inputs}
        last_seen = {kind: reach[1] - shift for kind, reach in reaches.items() if reach}
        return self.reading.read(source, origins + shift, n, last_seen)

    def _other(
        self, state: ForecastState, source: Source, request: Request
    ) -> OtherForecast | None:
        """Run the other model of a blend, for the teams in which it has a share."""
        if state.context is None or self.passed is None or self.equation.shares is None:
            return None
        if request.explanation and request.explanation.table != "components":
            return None
        shares, clusters = self.equation.shares, state.start.jobs.clusters
        rows, teams = self.var.rows_of(clusters), teams_of(self.var.sizes[clusters])
        wanted = state.present & np.isin(teams, teams[state.present & shares.values[rows].any(1)])
        teams[~wanted] = -1
        query = Query(state.context, state.start.origins, teams, source)
        return self.passed.forecast(query, request.n, request.options)

    def calendar_parts(self, clock: Clock) -> list[str]:
        return calendar_parts(self.equation, self.tuned.settings.seasons, clock)
