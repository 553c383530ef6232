"""The default model of 0.1.0: autoregressions with their seasons and covariates inside."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Self

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._driver.linear import lag_norms, refuse_options
from darts_cnc._driver.stage import ClusterFit, Explainable, FittedPanel, Jobs, Request
from darts_cnc._numerics.records import AnyFloats, Flags, Floats, Ints
from darts_cnc._numerics.var import (
    PathErrors,
    Var,
    VarStarts,
    chunk_starts,
    innovation_draws,
    run_var,
)
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.covariates import Covariates
from darts_cnc._runtime.call import Options
from darts_cnc._saving.checks import check, check_linear, check_within
from darts_cnc._saving.errors import require


@dataclass(frozen=True)
class PeriodicAutoregression:
    """A vector autoregression whose intercept repeats with each of some periods."""

    var: Var
    innovations: Annotated[AnyFloats, "n Chunk errors"]  # standardised
    periods: Annotated[Ints, "periods"]
    tables: Annotated[Floats, "n Chunk phases"]  # : one per period, by the phase of the origin

    def take(self, clusters: np.ndarray) -> "PeriodicAutoregression":
        rows = self.var.rows_of(clusters)
        var = self.var.take(clusters)
        return PeriodicAutoregression(var, self.innovations[rows], self.periods, self.tables[rows])

    def run(self, starts: VarStarts, draws: np.ndarray | None, added: np.ndarray) -> np.ndarray:
        """Run the recursion. ``added`` (slots, chunks, H) joins the intercept of each step."""
        shocks = None if draws is None else PathErrors(self.innovations, draws)
        return run_var(self.var, starts, added, shocks)

    def intercepts(self, starts: VarStarts, origins: np.ndarray) -> np.ndarray:
        """Return the periodic intercepts (slots, chunks, H) of a forecast."""
        rows = self.var.rows_of(starts.clusters)
        ticks = origins[:, None] + chunk_starts(starts.n, len(self.var.ahead))
        total = np.zeros((*ticks.shape, len(self.var.ahead)))
        for first, period in zip(self.periods.cumsum() - self.periods, self.periods):
            total += self.tables[rows[:, None], :, first + ticks % period]
        return total


@dataclass(frozen=True)
class AutoregressionClusters(ClusterFit):
    model: PeriodicAutoregression
    root: Annotated[Flags, "n"]  # whether it is a model of the series' signed square root
    coefs: Annotated[Floats, "n Chunk features"]  # of the covariates, in Darts' order
    covariate_lags: dict[str, Annotated[Ints, "lags"]]
    settings: Options

    @property
    def var(self) -> Var:
        return self.model.var

    def coefficients(self) -> tuple[Var, np.ndarray]:
        return self.var, self.coefs

    def influence(self, fitted: FittedPanel, cluster: int) -> np.ndarray:
        own = self.take(np.array([cluster]))
        scale = fitted.scalar.scale[fitted.clusters.members([cluster])]
        return lag_norms(own.var, np.where(own.root, 1, scale / own.var.scale))

    def darts_model(
        self, fitted: FittedPanel, pattern: ForecastingModel, cluster: int
    ) -> ForecastingModel:
        which = np.array([cluster])
        return pattern._holding(fitted.part(fitted.clusters.members(which), self.take(which)))

    def explainable(self, clock: Clock) -> Explainable:
        raise ValueError(
            "This model has no effects apart from its lags: it is of stage 1, or was fitted by "
            "darts-cnc 0.1.0. Fit it again to explain it."
        )

    def chosen_settings(self) -> Options:
        return dict(self.settings)

    def take(self, clusters: np.ndarray) -> Self:
        rows = self.var.rows_of(clusters)
        model = self.model.take(clusters)
        return replace(self, model=model, root=self.root[rows], coefs=self.coefs[rows])

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        refuse_options(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        origins = jobs.origins.repeat(self.var.sizes[jobs.clusters])
        chunk = len(self.var.ahead)
        ticks = origins[:, None] + chunk_starts(request.n, chunk)
        lagged = self.covariate_lags.items()
        parts = [_lagged(jobs.covariates[kind], jobs.rows, ticks, lags) for kind, lags in lagged]
        features = np.concatenate([np.empty((*ticks.shape, 0)), *parts], axis=2)
        draws = None
        if request.num_samples > 1:
            draws = innovation_draws(request.seed, request.num_samples, ticks.shape[1], chunk)
        starts = VarStarts(clusters, jobs.windows, request.n)
        return partial(self.take(needed)._forecast, starts, origins, features, draws)

    def _forecast(
        self, starts: VarStarts, origins: np.ndarray, features: np.ndarray, draws: np.ndarray | None
    ) -> np.ndarray:
        rows = self.var.rows_of(starts.clusters)
        windows = starts.windows.copy()
        root = self.root[rows]
        windows[root] = np.copysign(np.sqrt(np.abs(windows[root])), windows[root])
        added = self.model.intercepts(starts, origins) + features @ self.coefs[rows].swapaxes(1, 2)
        values = self.model.run(replace(starts, windows=windows), draws, added)
        values[root] *= np.abs(values[root])
        return values


def _lagged(
    covariates: Covariates, rows: np.ndarray, origins: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Return the lags (rows, k, lags * width) at origins (rows, k), in Darts' order."""
    ticks = origins[:, :, None, None] + lags[:, None]
    found = covariates.panel.at(covariates.columns[rows, None, None], ticks)
    return found.reshape(*origins.shape, -1)


def check_periods(periods: np.ndarray, tables: np.ndarray) -> None:
    width = tables.shape[2]
    inside = ((periods > 0) & (periods <= width)).all()
    require(inside and periods.sum() == width, "`periods` does not add up")


@check.register
def _(saved: PeriodicAutoregression) -> None:
    check_periods(saved.periods, saved.tables)


@check_within.register
def _(stage: AutoregressionClusters, saved: FittedPanel) -> None:
    check_linear(stage, saved)
    for kind, lags in stage.covariate_lags.items():
        ends = (lags.min(), lags.max()) if len(lags) else ()
        require(ends == saved.traits.reach(kind), "the covariates' lags differ")
    if saved.encoding is None:  # The width of an encoding is known only once it is run.
        names = saved.covariate_names
        count = sum(len(lags) * len(names[kind]) for kind, lags in stage.covariate_lags.items())
        require(stage.coefs.shape[2] == count, "features are miscounted")
