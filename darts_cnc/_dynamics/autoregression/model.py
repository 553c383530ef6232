"""The fitted vector autoregression."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from darts_cnc._dynamics.autoregression.profiles import PeriodicIntercept
from darts_cnc._dynamics.protocol import Dynamics
from darts_cnc._linear import recursion
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._linear.products import lagged_sums
from darts_cnc._linear.recursion import Shocks, Starts, chunk_starts


@dataclass(frozen=True)
class Autoregression(Dynamics):
    periodic: PeriodicIntercept

    def forecast(
        self,
        starts: Starts,
        origins: np.ndarray,
        draws: np.ndarray | None = None,
        added: np.ndarray | float = 0,
    ) -> np.ndarray:
        """Run the recursion. ``added`` (slots, chunks, H) joins the intercept of each step."""
        chunks = chunk_starts(starts.n, len(self.var.ahead))
        intercepts = self.periodic.at(self.var.rows_of(starts.clusters), origins, chunks) + added
        shocks = None if draws is None else Shocks(self.innovations, draws)
        return recursion.forecast(self.var, starts, intercepts, shocks)

    def one_step(self, batch: Batch, start: int, count: int) -> np.ndarray:
        var, rows = self.var, np.arange(len(batch.ends))
        origins = batch.ends - batch.values.shape[1] + start
        periodic = self.periodic.at(rows, origins, np.arange(count))
        fitted = np.ascontiguousarray(periodic.swapaxes(1, 2)) + var.intercepts[..., None]
        owners, sources = var.edges()
        starts = start + batch.ends[owners] - batch.ends[sources]
        lagged_sums(LaggedTerms(var.coefs, owners, sources, starts, var.lags), batch.values, fitted)
        return fitted

    def without_partners(self) -> Self:
        own = np.equal(*self.var.edges())[:, None, None]
        return replace(self, var=replace(self.var, coefs=self.var.coefs * own))
