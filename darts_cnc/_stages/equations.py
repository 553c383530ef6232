"""The fitted default model of all clusters, and its forecasts."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from darts_cnc._estimator.equation import Equation, Forecast, ForecastState
from darts_cnc._estimator.explaining import calendar_parts
from darts_cnc._estimator.fitting import FinalState, Tuned, fit
from darts_cnc._estimator.responses import Responses
from darts_cnc._linear.recursion import Starts
from darts_cnc._linear.var import Var
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.history import History
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tags import Tags
from darts_cnc._runtime.call import Options
from darts_cnc._stages.batched import refuse_options
from darts_cnc._stages.continuation import Continuation, Slots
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
        if self._reads_ahead:  # A history's last step then depends on where it is cut.
            distinct, given = jobs.rows, np.arange(len(jobs.rows))
        else:
            distinct, given = np.unique(jobs.rows, return_inverse=True)
        covariates = {kind: jobs.covariates[kind].take(distinct) for kind in self.reading.inputs}
        slots = Slots(clusters, origins, Source(jobs.layout.clock, covariates, given))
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
        self, past: Panel, slots: Slots, masks: tuple[np.ndarray, np.ndarray], request: Request
    ) -> np.ndarray:
        windows, standing = Continuation(self.equation, self.reading).at_origins(past, slots)
        starts = Starts(slots.clusters, windows, request.n)
        state = ForecastState(starts, slots.origins, standing, *masks)
        return self._forecast(state, slots.source, request)

    def _forecast(self, state: ForecastState, source: Source, request: Request) -> np.ndarray:
        shift, n = self.traits.shift, request.n
        reaches = {kind: self.traits.reach(kind, n) for kind in self.reading.inputs}
        last_seen = {kind: reach[1] - shift for kind, reach in reaches.items() if reach}
        exogenous = self.reading.read(source, state.origins + shift, n, last_seen)
        forecast = Forecast(self.equation, state, exogenous)
        if request.explanation is not None:
            (table, depth, which), covariates = request.explanation, self.reading.covariates()
            explainer = Responses(forecast, self.tuned.settings.seasons, covariates)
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
