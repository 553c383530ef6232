"""Fitted autoregressions with no effects apart from their lags.

The default model of 0.1.0 was one, with its covariates inside the recursion, and is kept so that
its files give the same forecasts. Each scalar model of stage 1 is the simplest case.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from darts_cnc._default.innovations import innovation_draws
from darts_cnc._linear import recursion
from darts_cnc._linear.recursion import Shocks, Starts, chunk_starts
from darts_cnc._linear.var import Var
from darts_cnc._runtime.call import Options
from darts_cnc._stages.batched import refuse_options
from darts_cnc._stages.protocol import ClusterFit, Jobs, Request


@dataclass(frozen=True)
class PeriodicAutoregression:
    """A vector autoregression whose intercept repeats with each of some periods."""

    var: Var
    innovations: np.ndarray  # (n, H, R) standardised
    periods: np.ndarray
    tables: np.ndarray  # (n, H, sum of periods): one per period, by the phase of the origin

    def take(self, clusters: np.ndarray) -> "PeriodicAutoregression":
        rows = self.var.rows_of(clusters)
        var = self.var.take(clusters)
        return PeriodicAutoregression(var, self.innovations[rows], self.periods, self.tables[rows])

    def run(self, starts: Starts, draws: np.ndarray | None, added: np.ndarray) -> np.ndarray:
        """Run the recursion. ``added`` (slots, chunks, H) joins the intercept of each step."""
        shocks = None if draws is None else Shocks(self.innovations, draws)
        return recursion.forecast(self.var, starts, added, shocks)

    def intercepts(self, starts: Starts, origins: np.ndarray) -> np.ndarray:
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
    root: np.ndarray  # (n,) whether it is a model of the series' signed square root
    coefs: np.ndarray  # (n, H, q) of the covariates, in Darts' order
    covariate_lags: dict[str, np.ndarray]
    settings: Options

    @staticmethod
    def of(var: Var, errors: np.ndarray) -> "AutoregressionClusters":
        none = np.zeros((*var.intercepts.shape, 0))
        model = PeriodicAutoregression(var, errors, np.zeros(0, np.int64), none)
        return AutoregressionClusters(model, np.zeros(len(none), bool), none, {}, {})

    @property
    def var(self) -> Var:
        return self.model.var

    def covariate_coefs(self) -> np.ndarray:
        return self.coefs

    def chosen_settings(self) -> Options:
        return dict(self.settings)

    def take(self, clusters: np.ndarray) -> Self:
        rows = self.var.rows_of(clusters)
        model = self.model.take(clusters)
        return replace(self, model=model, root=self.root[rows], coefs=self.coefs[rows])

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        refuse_options(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        origins, chunk = jobs.origins.repeat(self.var.sizes[jobs.clusters]), len(self.var.ahead)
        ticks = origins[:, None] + chunk_starts(request.n, chunk)
        lagged = self.covariate_lags.items()
        parts = [jobs.covariates[kind].features(jobs.rows, ticks, lags) for kind, lags in lagged]
        features, draws = np.concatenate([np.empty((*ticks.shape, 0)), *parts], axis=2), None
        if request.num_samples > 1:
            draws = innovation_draws(request.seed, request.num_samples, ticks.shape[1], chunk)
        starts = Starts(clusters, jobs.windows, request.n)
        return partial(self.take(needed)._forecast, starts, origins, features, draws)

    def _forecast(
        self, starts: Starts, origins: np.ndarray, features: np.ndarray, draws: np.ndarray | None
    ) -> np.ndarray:
        rows, windows = self.var.rows_of(starts.clusters), starts.windows.copy()
        root = self.root[rows]
        windows[root] = np.copysign(np.sqrt(np.abs(windows[root])), windows[root])
        added = self.model.intercepts(starts, origins) + features @ self.coefs[rows].swapaxes(1, 2)
        values = self.model.run(replace(starts, windows=windows), draws, added)
        values[root] *= np.abs(values[root])
        return values
