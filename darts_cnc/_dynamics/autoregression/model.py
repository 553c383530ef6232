"""The fitted vector autoregression."""

from dataclasses import replace
from typing import Self

import numpy as np

from darts_cnc._dynamics.protocol import Dynamics
from darts_cnc._linear import recursion
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._linear.products import lagged_sums
from darts_cnc._linear.recursion import Shocks, Starts


class Autoregression(Dynamics):
    def forecast(
        self, starts: Starts, origins: np.ndarray, draws: np.ndarray | None = None
    ) -> np.ndarray:
        return self.run(starts, draws, None)

    def run(self, starts: Starts, draws: np.ndarray | None, added: np.ndarray | None) -> np.ndarray:
        """Run the recursion. ``added`` (slots, chunks, H) joins the intercept of each step."""
        shocks = None if draws is None else Shocks(self.innovations, draws)
        return recursion.forecast(self.var, starts, added, shocks)

    def one_step(self, batch: Batch, start: int, count: int) -> np.ndarray:
        var, (owners, sources) = self.var, self.var.edges()
        fitted = var.intercepts[..., None].repeat(count, 2)
        starts = start + batch.ends[owners] - batch.ends[sources]
        lagged_sums(LaggedTerms(var.coefs, owners, sources, starts, var.lags), batch.values, fitted)
        return fitted

    def without_partners(self) -> Self:
        own = np.equal(*self.var.edges())[:, None, None]
        return replace(self, var=replace(self.var, coefs=self.var.coefs * own))
