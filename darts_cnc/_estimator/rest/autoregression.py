"""The fitted model of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from darts_cnc._estimator.rest.profiles import PeriodicIntercept
from darts_cnc._linear import recursion
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._linear.products import lagged_sums
from darts_cnc._linear.recursion import Shocks, Starts, chunk_starts
from darts_cnc._linear.var import Var


@dataclass(frozen=True)
class Autoregression:
    """A `Var` with a periodic intercept, of n series that lie cluster after cluster."""

    lags: Var
    periodic: PeriodicIntercept
    errors: np.ndarray  # (n, H, R) past ones; column r holds origins equal to r modulo R

    def pushes(self, starts: Starts, origins: np.ndarray) -> np.ndarray:
        """(slots, chunks, H) the periodic intercept, for the origin of each slot."""
        chunks = chunk_starts(starts.n, len(self.lags.ahead))
        return self.periodic.at(self.lags.rows_of(starts.clusters), origins, chunks)

    def forecast(
        self, starts: Starts, pushes: np.ndarray, draws: np.ndarray | None = None
    ) -> np.ndarray:
        """(slots, n, samples). ``draws`` are as in `Shocks`."""
        shocks = None if draws is None else Shocks(self.errors, draws)
        return recursion.forecast(self.lags, starts, pushes, shocks)

    def one_step(self, batch: Batch, start: int, count: int) -> np.ndarray:
        """(n, H, count) fits of a standardised batch, at the origins from column ``start`` on."""
        var, rows = self.lags, np.arange(len(batch.ends))
        origins = batch.ends - batch.values.shape[1] + start
        periodic = self.periodic.at(rows, origins, np.arange(count))
        fitted = np.ascontiguousarray(periodic.swapaxes(1, 2)) + var.intercepts[..., None]
        owners, sources = var.links()
        starts = start + batch.ends[owners] - batch.ends[sources]
        lagged_sums(LaggedTerms(var.coefs, owners, sources, starts, var.lags), batch.values, fitted)
        return fitted

    def take(self, clusters: np.ndarray) -> "Autoregression":
        rows = self.lags.rows_of(clusters)
        return Autoregression(self.lags.take(clusters), self.periodic.take(rows), self.errors[rows])

    @staticmethod
    def join(parts: Sequence["Autoregression"]) -> "Autoregression":
        return Autoregression(
            Var.join([part.lags for part in parts]),
            PeriodicIntercept.join([part.periodic for part in parts]),
            np.concatenate([part.errors for part in parts]),
        )
