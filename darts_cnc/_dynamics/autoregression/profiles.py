"""Mean profiles over a fixed number of steps, smoothed as far as their own noise calls for."""

import threading
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from darts_cnc._dynamics.autoregression.edges import Edges
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.products import lagged_sums

# The oldest period weighs this much against the newest: profiles drift.
_OLDEST_WEIGHT = 0.3
_PERIODS_FOR_NOISE = 12
# A profile from fewer periods than this holds so much of each value's noise that lags about one
# period back would learn to undo it. They are left out of that variant.
_PERIODS_FOR_SEASONAL_LAGS = 12


@dataclass(frozen=True)
class PeriodicIntercept(PerSeries):
    """The profile at the target, less what the lags add of it."""

    shared = ("periods",)

    periods: np.ndarray
    tables: np.ndarray  # (n, H, sum of periods): one per season, by the phase of the origin

    def at(self, rows: np.ndarray, origins: np.ndarray, chunks: np.ndarray) -> np.ndarray:
        """(rows, chunks, H), at origin ``origins[s] + chunks[c]`` of series ``rows[s]``."""
        total, start = np.zeros((len(rows), self.tables.shape[1], len(chunks))), 0
        for period in self.periods.tolist() if self.tables.any() else ():
            count = min(period, chunks[-1] + 1)
            table = self.tables.take(start + np.arange(period + count) % period, 2)
            table = sliding_window_view(table, count, 2)[rows, :, origins % period]
            total += (
                table if len(chunks) == count == chunks[-1] + 1 else table.take(chunks % period, 2)
            )
            start += period
        return total.swapaxes(1, 2)


class Profiles:
    """The profiles of one batch, each fitted when first needed, to what those before it leave."""

    def __init__(self, batch: Batch, seasons: tuple[int, ...], intercept: bool) -> None:
        self._batch, self._seasons, self._intercept = batch, seasons, intercept
        self._departures = [batch.values]
        self._by_clock: list[np.ndarray] = []
        self._lock = threading.Lock()

    def first(self, count: int) -> list[np.ndarray]:
        """Each (n, season), by the phase of the panel's clock."""
        with self._lock:
            while len(self._by_clock) < count:
                self._add()
        return self._by_clock[:count]

    def _add(self) -> None:
        batch = self._batch
        season, x = self._seasons[len(self._by_clock)], self._departures[-1]
        profile = seasonal_profile(x, batch.weights, batch.lengths, season)
        if not self._intercept:
            profile -= profile.mean(1, keepdims=True)
        tiled = profile.take(np.arange(-x.shape[1], 0) % season, 1)
        self._departures.append(x - tiled * batch.inside)
        phases = (np.arange(season) - batch.ends[:, None]) % season
        self._by_clock.append(np.take_along_axis(profile, phases, 1))

    def without(self, count: int) -> Batch:
        """The batch less its first profiles."""
        self.first(count)
        return replace(self._batch, values=self._departures[count])

    def tables(self, count: int, edges: list[Edges]) -> np.ndarray:
        """Those of a `PeriodicIntercept`, for lags fitted without the first profiles."""
        batch, start = self._batch, 0
        tables = np.zeros((len(batch.ends), len(batch.ahead), sum(self._seasons)))
        for season, profile in zip(self._seasons, self.first(count)):
            table = profile[:, (batch.ahead[:, None] + np.arange(season)) % season].copy()
            twice = np.tile(profile, 2)
            for part in edges:
                lags = batch.lags[-part.coefs.shape[2] :] % season
                terms = LaggedTerms(-part.coefs, part.owners, part.sources, 0 * part.owners, lags)
                lagged_sums(terms, twice, table)
            tables[..., start : start + season] = table
            start += season
        return tables

    def usable_lags(self, count: int) -> np.ndarray:
        """(n, p) which lags each series keeps beside its first profiles."""
        season = self._seasons[count - 1] if count else 0
        few_periods = self._batch.lengths < _PERIODS_FOR_SEASONAL_LAGS * season
        return ~(few_periods[:, None] & (-self._batch.lags >= max(0.75 * season, 2)))


def seasonal_profile(
    x: np.ndarray, weights: np.ndarray, lengths: np.ndarray, season: int
) -> np.ndarray:
    """The mean of right-aligned series (n, T) at each phase of their last period: (n, season).

    The means pass a Wiener filter: each frequency keeps the share of its power that exceeds
    the noise, which is measured from how the periods differ. Under two periods, nothing is kept.
    """
    n, steps = x.shape
    padding = ((0, 0), (-steps % season, 0))
    x, weights = (np.pad(a, padding).reshape(n, -1, season) for a in (x, weights))
    periods = np.maximum(lengths / season, 1)
    recency = _OLDEST_WEIGHT ** (np.arange(x.shape[1])[::-1] / periods[:, None])
    totals = np.einsum("nks,nk->ns", weights, recency)
    means = np.einsum("nks,nks,nk->ns", x, weights, recency) / np.maximum(totals, 1e-300)

    seen = weights > 0
    counts = seen.sum((1, 2)) / season
    recent = slice(-_PERIODS_FOR_NOISE, None)
    departures = (x[:, recent] - means[:, None]) * seen[:, recent]
    noise = (np.abs(fft.rfft(departures)) ** 2).sum(1)
    noise /= np.maximum(seen[:, recent].sum((1, 2)) / season * (counts - 1), 1e-9)[:, None]
    spectrum = fft.rfft(means)
    power, width = np.abs(spectrum) ** 2, season / 100
    noise = gaussian_filter1d(noise, max(width, 1), mode="mirror")
    if width > 0.25:
        power = gaussian_filter1d(power, width, mode="mirror")
    gain = np.clip(1 - noise / (power + 1e-12), 0, 1) * (counts >= 1.5)[:, None]
    return fft.irfft(spectrum * gain, season)
