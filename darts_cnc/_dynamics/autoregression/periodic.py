"""An autoregression with a periodic intercept, as ``seasonal_lags.py`` fits it."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._dynamics.autoregression.model import Autoregression
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.recursion import Starts, chunk_starts


@dataclass(frozen=True)
class PeriodicAutoregression(Autoregression):
    """Its intercept repeats with each of some periods."""

    shared = ("var", "periods")

    periods: np.ndarray
    tables: np.ndarray  # (n, H, sum of periods): one per period, by the phase of the origin

    def forecast(
        self, starts: Starts, origins: np.ndarray, draws: np.ndarray | None = None
    ) -> np.ndarray:
        return self.run(starts, draws, self.intercepts(starts, origins))

    def one_step(self, batch: Batch, start: int, count: int) -> np.ndarray:
        origins = batch.ends - batch.values.shape[1] + start
        periodic = self._at(np.arange(len(origins)), origins, np.arange(count))
        return super().one_step(batch, start, count) + periodic.swapaxes(1, 2)

    def intercepts(self, starts: Starts, origins: np.ndarray) -> np.ndarray:
        """Return the periodic intercepts (slots, chunks, H) of a forecast."""
        offsets = chunk_starts(starts.n, len(self.var.ahead))
        return self._at(self.var.rows_of(starts.clusters), origins, offsets)

    def _at(self, rows: np.ndarray, origins: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        total = np.zeros((len(rows), len(offsets), chunk := self.tables.shape[1]))
        for first, period in zip(self.periods.cumsum() - self.periods, self.periods):
            # Two periods in a row spare a division for each step.
            twice = np.tile(self.tables[..., first : first + period], 2).swapaxes(1, 2)
            places = (rows * 2 * period + origins % period)[:, None] + offsets % period
            total += twice.reshape(-1, chunk).take(places, 0)
        return total
