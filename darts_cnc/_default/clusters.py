"""The fitted default model, as the driver and the user's methods see it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, ClassVar, Self

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._default.batches import Batcher
from darts_cnc._default.exogenous import ExogenousReader
from darts_cnc._default.explaining import calendar_parts
from darts_cnc._default.histories import Histories, Slots
from darts_cnc._default.launches import Peers, habits_of, present_levels
from darts_cnc._default.newcomers import Newcomers, forecast_newcomers
from darts_cnc._default.notes import note_unfamiliar, notes_on
from darts_cnc._default.records import FinalState, Fit, Prior
from darts_cnc._default.responder import Responder
from darts_cnc._default.screening.screen import PENDING, STRAY_INPUT, UNFINISHED
from darts_cnc._driver.linear import lag_norms, refuse_options
from darts_cnc._driver.stage import (
    Asked,
    ClusterFit,
    Explainable,
    FittedPanel,
    Jobs,
    LocalFit,
    Request,
    SetAside,
)
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.records import Floats
from darts_cnc._numerics.scalar import ScalarAR
from darts_cnc._numerics.var import PathErrors, Var, VarStarts, innovation_draws, run_var
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import ExogenousSource
from darts_cnc._panel.panel import Panel, Tail
from darts_cnc._panel.tags import read_tags
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.runner import Runner
from darts_cnc._wrapped.other_model import OtherModel


@dataclass(frozen=True)
class DefaultClusters(ClusterFit):
    needs_partners: ClassVar[bool] = False
    borrows: ClassVar[bool] = True
    any_quantiles: ClassVar[bool] = True

    fit: Fit
    reader: ExogenousReader
    traits: Traits
    prior: Prior
    length: int  # of a typical history in the whole panel
    ending: FinalState | None  # None after a clean save
    other: OtherModel | None = None  # of a blend

    @property
    def var(self) -> Var:
        return self.fit.dynamics.var

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        responder = self._responder(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        fit = self.fit.take(needed)
        rows = self.var.rows_of(jobs.clusters)
        origins = jobs.origins.repeat(self.var.sizes[jobs.clusters])
        history = jobs.history
        recent = jobs.windows[:, -self.traits.lookback :]
        negative = self.fit.adjustment.screen.take(rows).negative(recent, origins)
        present = (history.starts[jobs.rows] < origins) & (origins <= history.ends[jobs.rows])
        slots = Slots(clusters, origins, negative, present & (jobs.rows >= 0))

        if self._reads_ahead:  # A history's last step then depends on where it is cut.
            distinct = jobs.rows
            places = np.arange(len(jobs.rows))
        else:
            distinct, places = np.unique(jobs.rows, return_inverse=True)
        covariates = {kind: jobs.covariates[kind].take(distinct) for kind in self.reader.inputs}
        source = ExogenousSource(jobs.layout.clock, covariates, places)
        if isinstance(history, Tail):
            assert self.ending is not None
            return partial(responder.from_state, fit, self.ending.of_slots(rows, slots), source)
        # A series that is absent gets no values, and none gets any from its last origin on.
        ends = np.full(len(distinct), origins.min())
        np.maximum.at(ends, places, origins)
        starts = np.where(distinct < 0, ends, history.starts[distinct])
        histories = Histories(history.raw.cut(distinct, starts, ends), source, self.reader)
        return partial(responder.from_histories, fit, histories, slots)

    def newcomers(
        self, asked: Asked, rows: np.ndarray, origins: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        batcher = Batcher(self.reader, self.var.lags, self.var.ahead, self.length)
        kept = self.fit.dynamics.innovations.shape[2] if asked.request.num_samples > 1 else 1
        newcomers = Newcomers(self._responder(asked.request), batcher, kept)
        return forecast_newcomers(newcomers, asked, rows, origins)

    def peers(self, fitted: FittedPanel) -> Peers:
        levels = present_levels(self.fit, self.ending)
        alive = ~np.isnan(levels)
        tags = read_tags(fitted.layout, fitted.clusters.order[alive])
        return Peers(levels[alive], tags, habits_of(self.fit, levels).take(alive))

    def mapper(self, runner: Runner) -> Callable[..., Iterator[np.ndarray]]:
        return runner.sharing if self.prior.context(1) else runner.numeric

    @property
    def most_at_once(self) -> float:
        return self.other.most_at_once if self.other else np.inf

    def note_unfamiliar(self, asked: Asked, rows: np.ndarray, origins: np.ndarray) -> None:
        note_unfamiliar(self.fit.adjustment, self.reader, asked, rows, origins)

    def believed(self, asked: Asked, past: Panel) -> Panel:
        rows = np.arange(len(past))
        source = ExogenousSource(asked.given.layout.clock, asked.given.covariates, rows)
        histories = Histories(past, source, self.reader)
        return histories.believed(self.fit.adjustment, self.fit.dynamics, asked.fitted.places(rows))

    def set_aside(self, fitted: FittedPanel) -> SetAside:
        found = super().set_aside(fitted)
        screen = self.fit.adjustment.screen
        rows = fitted.clusters.order
        found.counts[rows] = screen.counts[:, :STRAY_INPUT].sum(1)
        found.notes[rows] = notes_on(self.fit.adjustment, self.reader, fitted.layout.clock)
        found.moments[rows] = screen.moments
        return found

    def doubts(self) -> dict[str, np.ndarray]:
        counts = self.fit.adjustment.screen.counts
        texts = {
            PENDING: "The last values jumped, and count only as far as such jumps have lasted",
            UNFINISHED: "The last value is left out, since most series fell there at once, as in a "
            "period that is not complete",
        }
        return {text: np.flatnonzero(counts[:, reason]) for reason, text in texts.items()}

    def facts(self, fitted: FittedPanel) -> dict[str, str | np.ndarray]:
        aside = self.fit.adjustment.screen.counts.any(1)
        share = self.chosen_settings().get("blend")
        return {
            "With values set aside": np.sort(fitted.clusters.order[aside]),
            "Calendar": ", ".join(self.explainable(fitted.layout.clock).calendar),
            "Blended share": f"{share:.2f}" if share else "",
        }

    def explainable(self, clock: Clock) -> Explainable:
        calendar = calendar_parts(self.fit, self.prior.settings.seasons, clock)
        events = self.reader.locale.events
        return Explainable(
            calendar=calendar,
            covariates=[(one.name, one.distinct_codes) for one in self.reader.covariates()],
            holidays=events.names if events and "holidays" in calendar else [],
            blended=self.other is not None,
        )

    def darts_model(
        self, fitted: FittedPanel, pattern: ForecastingModel, cluster: int
    ) -> ForecastingModel:
        which = np.array([cluster])
        ending = self.ending and self.ending.take(self.var.rows_of(which))
        own = replace(self, fit=self.fit.take(which), ending=ending)
        return pattern._holding(fitted.part(fitted.clusters.members(which), own))

    def coefficients(self) -> tuple[Var, np.ndarray]:
        """The slopes are those of the straight part of each effect, on the linked scale."""
        term = self.fit.adjustment.effects.covariates
        slopes = term.slopes if term else np.zeros((len(self.var.mean), 0))
        return self.var, slopes[:, None].repeat(len(self.var.ahead), 1)

    def influence(self, fitted: FittedPanel, cluster: int) -> np.ndarray:
        var = self.var.take(np.array([cluster]))
        return lag_norms(var, np.ones(len(var.mean)))

    def chosen_settings(self) -> Options:
        shares = self.fit.shares
        blend = {"blend": round(float(shares.values.mean()), 12)} if shares else {}
        return self.prior.settings.as_arguments() | blend

    @property
    def has_lasting_prior(self) -> bool:
        return self.prior.lasting

    def with_shared(self, model: object) -> Self:
        return replace(self, other=self.other and replace(self.other, model=model))

    def cleaned(self) -> Self:
        return replace(self, ending=None)

    @property
    def _reads_ahead(self) -> bool:
        """Say whether a covariate acts a step early."""
        term = self.fit.adjustment.effects.covariates
        count = self.reader.neighbours
        return bool(term and count and (term.scales[-count:] < np.inf).any())

    def _responder(self, request: Request) -> Responder:
        if self.other is None:
            refuse_options(request)
        return Responder(request, self.prior, self.reader, self.traits, self.length, self.other)


@dataclass(frozen=True)
class DefaultLocal(LocalFit):
    scalar: ScalarAR | None  # None where it is the one that fills the panel's gaps

    def darts_model(
        self, fitted: FittedPanel, pattern: ForecastingModel, row: int
    ) -> ForecastingModel:
        rows = np.array([row])
        scalar = (self.scalar or fitted.scalar).take(rows)
        model = type(pattern)(scalar.lags.tolist())
        own = ScalarCluster(scalar.as_var(), scalar.normal_errors(np.random.default_rng(row)))
        part = replace(
            fitted.part(rows, own),
            traits=replace(Traits.of(model), covariates=()),
            covariate_names={},
            encoding=None,
            tail_covariates={},
            bounds=Bounds(),
        )
        return model._holding(part)


@dataclass(frozen=True)
class ScalarCluster(ClusterFit):
    """One series' autoregression of stage 1, as a model of its own."""

    var: Var
    innovations: Annotated[Floats, "n Chunk errors"]  # standardised

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        refuse_options(request)
        errors = None
        if request.num_samples > 1:
            draws = innovation_draws(request.seed, request.num_samples, request.n)
            errors = PathErrors(self.innovations, draws)
        starts = VarStarts(jobs.clusters, jobs.windows, request.n)
        return partial(run_var, self.var, starts, None, errors)

    def darts_model(
        self, fitted: FittedPanel, pattern: ForecastingModel, cluster: int
    ) -> ForecastingModel:
        return pattern._holding(fitted)

    def explainable(self, clock: Clock) -> Explainable:
        raise ValueError("A model of stage 1 has no effects apart from its lags.")

    def coefficients(self) -> tuple[Var, np.ndarray]:
        return self.var, np.zeros((1, 1, 0))
