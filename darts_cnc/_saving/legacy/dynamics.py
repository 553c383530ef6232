"""The dynamics of releases 0.2 and 0.3. They only forecast, and exactly as those releases did.

    x[t] = trend[t] + drift[t] + level[t - 1] + remainder[t]

The trend is a line plus Holt's damped slope. A drift is the seasonal equation of Holt and Winters.
The level is exponential smoothing with a test for spikes and one for shifts, and is drawn toward a
slower mean of itself. The remainder has the cluster's autoregression. No number here may change.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.dynamics.interface import Dynamics, FilterState, State
from darts_cnc._default.effects.adjustment import Adjusted
from darts_cnc._numerics.records import Floats, Ints
from darts_cnc._numerics.scalar import ScalarAR
from darts_cnc._panel.panel import History, Panel
from darts_cnc._saving.checks import check
from darts_cnc._saving.errors import require
from darts_cnc._saving.legacy.autoregression import PeriodicAutoregression, check_periods


@dataclass(frozen=True)
class SmoothedState(FilterState):
    baselines: Annotated[Floats, "n"]  # the trend plus the level
    slopes: Annotated[Floats, "n"]  # Holt's
    shapes: Annotated[Floats, "n steps"]  # each drift, from the origin on


class _Parts(NamedTuple):
    remainder: np.ndarray  # (n, T) NaN where a value is missing or a spike
    baselines: np.ndarray  # (n, T) after each step
    slopes: np.ndarray  # (n, T + 1) before each step
    drifts: list[np.ndarray]  # (n, T + its period) each


@dataclass(frozen=True)
class SmoothedDynamics(Dynamics):
    table_periods: Annotated[Ints, "tables"]  # of the autoregression's intercept
    tables: Annotated[Floats, "n Chunk phases"]
    filler: ScalarAR  # of the remainder's gaps
    damping: float  # the share of growth that lasts from one forecast step to the next
    growth: Annotated[Floats, "n"]  # per step
    anchors: Annotated[Ints, "n"]  # the tick at which the line is zero
    slope_gains: Annotated[Floats, "n"]
    slope_limits: Annotated[Floats, "n"]  # of a change
    drift_gains: Annotated[Floats, "n Seasons"]  # with a drift for each of the k periods
    drift_limits: Annotated[Floats, "n Seasons"]  # of a change over a period
    # From which the first drift's mean moves, or (n, 0) if it stays.
    centres: Annotated[Floats, "n means"]
    half_life: float  # of the level. If it is infinite, there is none.
    spike_limits: Annotated[Floats, "n"]
    lasting: Annotated[Floats, "2"]  # the share of a shift up that counts, and of one down
    reversion: float  # the share of its gap to the slower mean that the level makes up
    reaches: Annotated[Floats, "n"]  # the widest gap that counts

    def filter(
        self, series: np.ndarray, past: Adjusted, rows: np.ndarray, origins: np.ndarray
    ) -> tuple[FilterState, np.ndarray]:
        parts = self._parts(series, past)
        last = past.columns(rows, origins)
        columns = np.arange(past.values.shape[1])
        latest = np.maximum.accumulate(np.where(np.isnan(parts.remainder), -1, columns), 1)
        shapes = [
            drift[rows[:, None], last[:, None] + 1 + np.arange(period)]
            for drift, period in zip(parts.drifts, self.periods)
        ]
        state = SmoothedState(
            missing=last - latest[rows, last],
            baselines=parts.baselines[rows, last],
            slopes=parts.slopes[rows, last + 1],
            shapes=np.hstack([np.zeros((len(rows), 0)), *shapes]),
        )
        windows = self._history(series, past, parts).windows(rows, origins, -self.var.lags[0])
        absent = past.lengths[rows, None] == 0
        return state, np.where(absent, self.var.mean[series[rows], None], windows)

    def filled(self, series: np.ndarray, past: Adjusted) -> Panel:
        parts = self._parts(series, past)
        count = past.values.shape[1]
        expected = np.hstack([parts.baselines[:, :1], parts.baselines[:, :-1]])
        expected = sum((drift[:, :count] for drift in parts.drifts), expected)
        guesses = past.flat(expected).values + self._history(series, past, parts).filled.values
        known = past.flat(past.values)
        return Panel(
            np.where(np.isnan(known.values), guesses, known.values), known.bounds, known.ends
        )

    def forecast(
        self, start: State, n: int, effects: np.ndarray, partners: bool = True
    ) -> np.ndarray:
        state = start.filtered
        rows = self.var.rows_of(start.clusters)
        assert isinstance(state, SmoothedState)
        ahead = self.var.ahead[0] + np.arange(n)
        total = self._run(start, n, None, partners)[..., 0] + state.baselines[:, None]
        for first, period in zip(self.periods.cumsum() - self.periods, self.periods):
            total += state.shapes[:, first + ahead % period]
        if self.damping:
            powers = np.arange(ahead[-1] + 1.0)
            total += self.growth[rows, None] * np.cumsum(self.damping**powers)[ahead]
            kept = 1 - self.slope_gains[rows, None] / 2
            total += state.slopes[:, None] * np.cumsum(kept**powers, 1)[:, ahead]
        return total

    def paths(self, start: State, n: int, draws: np.ndarray) -> np.ndarray:
        return self._run(start, n, draws, partners=True)

    def levels(self, state: FilterState, windows: np.ndarray) -> np.ndarray:
        assert isinstance(state, SmoothedState)
        lasting = self.filler.coefs.sum(1).clip(0, 1)
        mean = self.filler.mean
        return state.baselines + mean + lasting * (windows.mean(1) - mean)

    def _run(self, start: State, n: int, draws: np.ndarray | None, partners: bool) -> np.ndarray:
        """Return paths (slots, steps, samples) of the remainder and the level that it draws."""
        var = self.var
        if not partners:
            var = replace(var, coefs=var.coefs * np.equal(*var.edges())[:, None, None])
        model = PeriodicAutoregression(var, self.innovations, self.table_periods, self.tables)
        starts = start.starts(n)
        paths = model.run(starts, draws, model.intercepts(starts, start.origins))
        paths[:, 1:] += (1 - 0.5 ** (1 / self.half_life)) * paths[:, :-1].cumsum(1)
        return paths

    def _history(self, series: np.ndarray, past: Adjusted, parts: _Parts) -> History:
        return History.of(past.flat(parts.remainder), self.filler.take(series))

    def _parts(self, series: np.ndarray, past: Adjusted) -> _Parts:
        """Take the series apart. Nothing looks ahead."""
        left = past.values
        n, count = past.values.shape
        trend = np.zeros((n, count))
        slopes = np.zeros((n, count + 1))
        if self.damping:
            ticks = past.ends[:, None] + np.arange(-count, 0)
            trend = self.growth[series, None] * (ticks - self.anchors[series, None])
            gains = self.slope_gains[series, None]
            limits = self.slope_limits[series, None]
            changes = np.nan_to_num(np.diff(left - trend, prepend=np.nan)).clip(-limits, limits)
            slopes = _decayed_sums(gains * changes, 1 - 1.5 * gains)
            trend = trend + slopes[:, :-1].cumsum(1)
        left = left - trend
        drifts = []
        for k, period in enumerate(self.periods.tolist()):
            drifts.append(self._drift(left, series, k))
            left = left - drifts[-1][:, :-period]
        remainder = _without_spikes(left, self.spike_limits[series])
        levels = np.zeros((n, count))
        if self.half_life < np.inf:
            remainder, levels = self._level(remainder, self.spike_limits[series])
        if self.reversion:
            reaches = self.reaches[series, None]
            pulls = self.reversion * self._gaps(remainder, levels).clip(-reaches, reaches)
            levels += pulls
            remainder[:, 1:] -= pulls[:, :-1]
        return _Parts(remainder, levels + trend, slopes, drifts)

    def _drift(self, values: np.ndarray, series: np.ndarray, k: int) -> np.ndarray:
        period = int(self.periods[k])
        limits = self.drift_limits[series, k, None]
        padded = np.pad(values, ((0, 0), (2 * period, 0)), constant_values=np.nan)
        before = padded[:, period:-period], padded[:, : -2 * period]
        clipped = values.clip(np.fmin(*before) - limits, np.fmax(*before) + limits)
        shapes = _centred(clipped, period)
        gains = self.drift_gains[series, k, None]
        drift = _decayed_sums(gains * shapes, 1 - 1.03 * gains, period)
        if k == 0 and self.centres.size:
            means = clipped - shapes - self.centres[series]
            drift += _decayed_sums(gains / 2 * means, 1 - 1.03 * (gains / 2), period)
        return drift

    def _level(self, values: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's departure from the level before it, and the level after it.

        A run above the level, and one below it, each has its excess, length and total (2, n). Once
        an excess passes 1.5 limits, the run's mean is the new level: that is Page's CUSUM.
        """
        n = len(values)
        decay = 0.5 ** (1 / self.half_life)
        sides = np.array([[1], [-1]])
        departures, levels = np.empty((2, *values.shape))
        level, weight = np.zeros((2, n))
        runs = np.zeros((3, 2, n))
        started = np.zeros(n, bool)
        for t, value in enumerate(values.T):
            known = ~np.isnan(value)
            level = np.where(known & ~started, value, level)
            started |= known
            departures[:, t] = departure = value - level
            weight = decay * weight + known
            level = np.where(known, level + departure * (1 / np.maximum(weight, 1)), level)
            excess = np.minimum(sides * departure * (1 / limits), 1) - 0.25
            grown = runs + np.array([excess, np.ones((2, n)), [value, value]])
            runs = np.where(known, np.where(grown[0] > 0, grown, 0), runs)
            rows = np.flatnonzero((runs[0] > 1.5).any(0))
            if len(rows):
                side = 1 * (runs[0, 0, rows] <= 1.5)
                _, length, total = runs[:, side, rows]
                share = self.lasting[side]
                level[rows] = share * (total / length) + (1 - share) * level[rows]
                weight[rows] = share * length + (1 - share) * weight[rows]
                runs[..., rows] = 0
            levels[:, t] = level
        return departures, levels

    def _gaps(self, remainder: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the slower mean of the levels at known values, less the level."""
        known = ~np.isnan(remainder)
        kept = 0.5 ** (1 / 8 / self.half_life)
        sums, weights = (_decayed_sums(one, kept)[:, 1:] for one in (known * levels, 1.0 * known))
        return np.divide(sums, weights, out=levels.copy(), where=weights > 1e-200) - levels


def _decayed_sums(added: np.ndarray, kept: np.ndarray | float, period: int = 1) -> np.ndarray:
    """Return s (n, period + T), with ``s[t + period] = kept * s[t] + added[t]``, or s[t] at NaN."""
    sums = np.zeros((len(added), period + added.shape[1]))
    for first in range(0, added.shape[1], period):
        new = added[:, first : first + period]
        last = sums[:, first : first + new.shape[1]]
        sums[:, first + period : first + 2 * period] = np.where(
            np.isnan(new), last, kept * last + new
        )
    return sums


def _centred(values: np.ndarray, period: int) -> np.ndarray:
    """Take out the mean of the last period, twice. A season stays, and a straight line goes."""

    def over_last_period(steps: np.ndarray) -> np.ndarray:
        sums = np.pad(steps.cumsum(1), ((0, 0), (period, 0)))
        return sums[:, period:] - sums[:, :-period]

    known = ~np.isnan(values)
    shares = known / np.maximum(over_last_period(known), 1)
    centred = np.where(known, values, 0)
    for _ in range(2):
        centred = centred - over_last_period(centred) * shares
    return np.where(known & (known.cumsum(1) > period), centred, np.nan)


def _without_spikes(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Put NaN for a jump beyond its limit, unless the value before it jumped the same way."""
    kept = values.copy()
    quick = np.full(len(values), np.nan)
    last_jump = np.zeros(len(values))
    for t, value in enumerate(values.T if (limits < np.inf).any() else ()):
        known = ~np.isnan(value)
        quick = np.where(np.isnan(quick), value, quick)
        jump = value - quick
        spike = (np.abs(jump) > limits) & (np.where(jump > 0, last_jump, -last_jump) < limits / 2)
        kept[spike, t] = np.nan
        quick = np.where(known & ~spike, quick + (1 - 0.8) * jump, quick)
        last_jump = np.where(known, jump, last_jump)
    return kept


@check.register
def _(saved: SmoothedDynamics) -> None:
    check_periods(saved.table_periods, saved.tables)
    require((saved.periods > 1).all(), "has a period under 2")
    require(saved.centres.shape[1] <= 1, "has more than one mean")
    require(saved.filler.lags[0] == saved.var.lags[0], "the filler's lags differ")
