"""Fitting an adjustment to a sample: first the effects, then the trend, the drifts and the level.

Each step is a record of its own, so that settings which differ in a later step share the earlier.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.adjustment import Adjustment, KnownParts, Transformed
from darts_cnc._adjustment.backfitting import robust_rows
from darts_cnc._adjustment.closures import Closures
from darts_cnc._adjustment.drift import Drift
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.level import Level, spike_limits
from darts_cnc._adjustment.link import slowness, zero_shares
from darts_cnc._adjustment.ranges import Ranges
from darts_cnc._adjustment.reversion import Reversion
from darts_cnc._adjustment.rivals import Regressions, Rivals, panel_rate, regressions_of
from darts_cnc._adjustment.sample import Sample
from darts_cnc._adjustment.seasonal import Cycle
from darts_cnc._adjustment.trend import Trend
from darts_cnc._linear.batch import mean_and_scale
from darts_cnc._linear.remainder import Remainder
from darts_cnc._linear.scalar import ScalarAR, fit_scalar
from darts_cnc._panel.panel import Panel

# With fewer periods, a seasonal table holds more than about 8% of each value's noise.
_FEW_PERIODS = 12
# An exactly periodic series leaves a remainder up to this on the linked scale, from rounding.
_ROUNDING = 1e-4


class Observed(NamedTuple):
    """What counts of a sample's values. It is the same under any settings."""

    values: np.ndarray  # (n, T) NaN where missing, closed or set aside
    shown: np.ndarray  # (n, T) as `Screen.hidden` leaves them
    outages: np.ndarray  # (n,) how long one has lasted at the end
    robust: np.ndarray  # (n,) the series whose large errors may be clipped
    slowness: np.ndarray  # (n,)

    @staticmethod
    def of(sample: Sample, closures: Closures, point: str) -> "Observed":
        exogenous = sample.context.exogenous
        values = closures.hidden(sample.values, exogenous)
        counted = np.where(sample.context.weights > 0, values, np.nan)
        shown, outages = sample.screen.hidden(values, exogenous.steps)
        zeros = zero_shares(counted[:, : sample.known])
        robust = robust_rows(zeros, point)
        return Observed(counted, shown, outages[:, -1].copy(), robust, slowness(zeros))


@dataclass(frozen=True)
class WithEffects:
    """A sample and its fitted effects."""

    sample: Sample
    effects: Effects
    values: np.ndarray  # (n, T) NaN where missing, closed or set aside
    outages: np.ndarray  # (n,) how long one has lasted at the end
    linked: np.ndarray  # (n, T) on the scale of the link, as `Screen.hidden` leaves them
    total: np.ndarray  # (n, T) of the effects
    robust: np.ndarray  # (n,) the series whose large errors may be clipped
    slowness: np.ndarray  # (n,)
    ranges: Ranges | None = None
    rivals: Rivals | None = None

    @staticmethod
    def of(
        sample: Sample, seen: Observed, effects: Effects, parts: list[np.ndarray] | None
    ) -> "WithEffects":
        """Apply the effects to the sample. ``parts`` are the terms' values, if at hand."""
        linked = effects.link.transform(seen.shown)
        total = effects.total(sample.context.exogenous, parts)
        return WithEffects(
            sample, effects, seen.values, seen.outages, linked, total, seen.robust, seen.slowness
        )

    def panel_rivalry(self) -> float:
        """Return the rate at which members take each other's sales, in a sample of the panel."""
        return panel_rate(self._rivalry()[1]) if self.effects.covariates else 0.0

    def _rivalry(self) -> tuple[Panel, Iterator[Regressions]]:
        """Return the lifts that act on rivals, and each cluster's regression on these."""
        effects, context, (n, count) = self.effects, self.sample.context, self.linked.shape
        counted = np.where(np.isnan(self.linked), 0, effects.rival_lifts(context.exogenous)).ravel()
        lifts = Panel(counted, count * np.arange(n + 1), self.sample.ends)
        left = np.where(effects.moving[:, None], self.linked - self.total, np.nan)
        return lifts, regressions_of(left, lifts, effects.link.size, context)

    def completed(self, rivalry: float) -> "WithEffects":
        """Add what only a final fit needs of covariates: their ranges, and the cluster's rivals."""
        effects, context = self.effects, self.sample.context
        if (term := effects.covariates) is None:
            return self
        (n, count), total, (lifts, clusters) = self.linked.shape, self.total, self._rivalry()
        rivals, factors = Rivals.of(clusters, n, rivalry)
        if len((edges := rivals.edges(context.sizes)).rows):
            own = effects.lifts(context.exogenous)
            effects = effects.with_covariates(replace(term, coefs=term.coefs * factors[:, None]))
            lifts = replace(lifts, values=lifts.values * factors.repeat(count))
            taken = edges.taken(lifts, np.arange(n), count) * effects.moving[:, None]
            total = total + own * (factors[:, None] - 1) + taken
        ranges = Ranges.of(effects, self.linked, context)
        return replace(self, effects=effects, total=total, ranges=ranges, rivals=rivals)

    def with_trend(
        self, damping: float, prior: Trend | None = None, expected: np.ndarray | None = None
    ) -> "WithTrend":
        """Fit the trend. The arguments are as in `Trend.of`."""
        left, context = self.linked - self.total, self.sample.context
        trend = Trend.of(left[:, : self.sample.known], context, damping, prior, expected)
        if damping:  # A slow mover's rises are mostly chance.
            trend = trend.scaled(1 - self.slowness)
        line, slopes = trend.path(left, context.exogenous.ticks)
        return WithTrend(self, trend, line, slopes, left - line if damping else left)


@dataclass(frozen=True)
class WithTrend:
    before: WithEffects
    trend: Trend
    line: np.ndarray  # (n, T or 1)
    slopes: np.ndarray  # (n, T + 1)
    left: np.ndarray  # (n, T) what the effects and the trend leave

    def drift(self, half_life: float, prior: Drift | None = None) -> Drift:
        """Fit how the shapes move. Without a ``prior``, the sample stands for the panel."""
        sample, effects = self.before.sample, self.before.effects
        periods = prior.periods if prior else effects.periods(sample.context)
        known = np.where(sample.context.weights > 0, self.left, np.nan)[:, : sample.known]
        panel = prior.panel if prior else None
        return Drift.of(known, periods, sample.context.sizes, panel, half_life == np.inf)

    @cached_property
    def _spike_limits(self) -> np.ndarray:
        return spike_limits(self.left[:, : self.before.sample.known])

    def with_level(
        self,
        half_life: float,
        drop_spikes: bool,
        drift: Drift,
        prior: Level | None = None,
        share: float | None = None,
    ) -> "Decomposition":
        """Follow the level. Without a ``prior``, the sample stands for the panel.

        The same holds for the ``share`` of its `Reversion`.
        """
        limits = self._spike_limits if drop_spikes else np.full(len(self.left), np.inf)
        level = Level(half_life, limits, prior.lasting if prior else None)
        sample, known = self.before.sample, np.s_[:, : self.before.sample.known]
        left, drifts = drift.split(self.left)
        remainder, baselines = level.split(left)
        if prior is None and half_life < np.inf:
            level = level.learned(left[known], remainder[known], baselines[known])
            if level.lasting != (1, 1):
                remainder, baselines = level.split(left)
        reversion = Reversion.of((left + 0 * remainder)[known], baselines[known], half_life, share)
        reversion.apply(remainder, baselines, half_life)
        effects, ranges, rivals = self.before.effects, self.before.ranges, self.before.rivals
        adjustment = Adjustment(
            sample.screen, effects, self.trend, drift, level, reversion, ranges, rivals
        )
        if self.trend.damping:
            baselines += self.line
        return Decomposition(self.before, adjustment, baselines, self.slopes, drifts, remainder)


@dataclass(frozen=True)
class Decomposition:
    """A sample, with what `Adjustment.transform` gives for it."""

    data: WithEffects
    adjustment: Adjustment
    baselines: np.ndarray  # (n, T)
    slopes: np.ndarray  # (n, T + 1)
    drifts: list[np.ndarray]
    gappy_remainder: np.ndarray  # (n, T)

    @property
    def sample(self) -> Sample:
        return self.data.sample

    @property
    def transformed(self) -> Transformed:
        """Return the parts. Only the last column of its outages holds."""
        outages = np.broadcast_to(self.data.outages[:, None], self.baselines.shape)
        adjusted, remainder = self.data.linked - self.data.total, self.gappy_remainder
        return Transformed(adjusted, remainder, self.baselines, self.slopes, self.drifts, outages)

    @cached_property
    def floors(self) -> np.ndarray:
        """Return the least forecast (n,) of each series: zero, unless it has been negative."""
        return np.where((self.data.values < 0).any(1), -np.inf, 0)

    def filler(self, rows: np.ndarray, lags: np.ndarray | None = None) -> ScalarAR:
        """Fit the scalar autoregressions that fill the gaps in these series' remainder."""
        known = self.gappy_remainder[rows, : self.sample.known]
        return fit_scalar(known, np.union1d(self.sample.lags if lags is None else lags, [-1]))

    def remainder(
        self, filler: ScalarAR | None = None, lags: np.ndarray | None = None
    ) -> Remainder:
        """Fill and standardise the remainder.

        ``filler`` is that of all series, if at hand. Else one is fitted, on any ``lags`` given.
        """
        sample, gappy, level = self.sample, self.gappy_remainder, self.adjustment.level
        filled = np.where(missing := np.isnan(gappy), 0, gappy)
        if len(rows := np.flatnonzero((~missing).sum(1) < sample.lengths)):
            filler = filler.take(rows) if filler else self.filler(rows, lags)
            filled[rows] = filler.filled_rows(gappy[rows])
        batch, known = sample.batch(missing, filled), np.s_[:, : sample.known]
        mean, scale = mean_and_scale(filled[known], batch.weights[known])
        if not (centred := level.half_life == np.inf):
            mean, scale = 0 * mean, np.hypot(mean, scale)
        filled -= mean[:, None]
        rounding = scale < _ROUNDING  # Scaled up, it would pass for a pattern.
        scale[rounding] = 1
        filled *= batch.inside * (~rounding / scale)[:, None]
        return Remainder(
            batch=replace(batch, values=filled),
            mean=mean,
            scale=scale,
            centred=centred,
            most_persistence=level.most_persistence,
            robust=self.data.robust,
            held_out=sample.held_out,
            season=self._uncertain_season(),
        )

    def _uncertain_season(self) -> np.ndarray | None:
        """Return one period (n, P) of the cycles, if a typical history holds only a few."""
        context, effects = self.sample.context, self.adjustment.effects
        cycles = [term for term in effects.terms if isinstance(term, Cycle)]
        period = max((cycle.steps(context.dates.clock) for cycle in cycles), default=0)
        if not 0 < period <= self.sample.values.shape[1] or context.length >= _FEW_PERIODS * period:
            return None
        last = context.exogenous.take(np.arange(len(effects.moving)), period)
        values = replace(effects, terms=tuple(cycles)).total(last)
        values -= values.mean(1, keepdims=True)
        return np.take_along_axis(
            values, (np.arange(period) - self.sample.ends[:, None]) % period, 1
        )

    def known_parts(self, origins: np.ndarray, ahead: np.ndarray) -> KnownParts:
        """Return what forecasts from these columns know. Steps beyond the end repeat the last."""
        effects = self.data.total.take(origins[:, None] + ahead, 1, mode="clip")
        for drift, period in zip(self.drifts, self.adjustment.drift.periods):
            effects += drift.take(origins[:, None] + ahead % period, 1)
        baselines, slopes = self.baselines[:, origins - 1], self.slopes[:, origins]
        return KnownParts(baselines, slopes, effects, ahead, self.floors)
