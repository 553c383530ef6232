"""Fitting an adjustment to a sample: first the effects, then the trend, the drifts and the level.

Each step is a record of its own, so that settings which differ in a later step share the earlier.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from darts_cnc._adjustment.adjustment import Adjustment, KnownParts
from darts_cnc._adjustment.backfitting import EffectSettings
from darts_cnc._adjustment.drift import Drift
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.level import Level, spike_limits
from darts_cnc._adjustment.sample import Sample
from darts_cnc._adjustment.seasonal import Cycle
from darts_cnc._adjustment.trend import Trend
from darts_cnc._linear.batch import mean_and_scale
from darts_cnc._linear.remainder import Remainder
from darts_cnc._linear.scalar import ScalarAR, fit_scalar

# With fewer periods, a seasonal table holds more than about 8% of each value's noise.
_FEW_PERIODS = 12
# An exactly periodic series leaves a remainder up to this on the linked scale, from rounding.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class WithEffects:
    """A sample and its fitted effects."""

    sample: Sample
    effects: Effects
    values: np.ndarray  # (n, T) NaN where missing or closed
    linked: np.ndarray  # (n, T) those values on the scale of the link
    total: np.ndarray  # (n, T) of the effects
    robust: np.ndarray  # (n,) the series whose large errors may be clipped

    @staticmethod
    def of(
        sample: Sample,
        settings: EffectSettings,
        effects: Effects,
        parts: list[np.ndarray] | None = None,
    ) -> "WithEffects":
        """Apply the effects to the sample. ``parts`` are the terms' values, if at hand."""
        exogenous = sample.context.exogenous
        values = effects.closures.hidden(sample.values, exogenous)
        linked, total = effects.link.transform(values), effects.total(exogenous, parts)
        robust = settings.robust_rows(values[:, : sample.known])
        return WithEffects(sample, effects, values, linked, total, robust)

    def with_trend(
        self, damping: float, prior: Trend | None = None, expected: np.ndarray | None = None
    ) -> "WithTrend":
        """Fit the trend. The arguments are as in `Trend.of`."""
        left, context = self.linked - self.total, self.sample.context
        trend = Trend.of(left[:, : self.sample.known], context, damping, prior, expected)
        line = trend.at(context.exogenous.ticks) if damping else None
        left = left if line is None else left - line
        return WithTrend(self, trend, line, left)


@dataclass(frozen=True)
class WithTrend:
    before: WithEffects
    trend: Trend
    line: np.ndarray | None  # (n, T)
    left: np.ndarray  # (n, T) what the effects and the trend leave

    def drift(self, prior: Drift | None = None) -> Drift:
        """Fit how the shapes move. Without a ``prior``, the sample stands for the panel."""
        sample, effects = self.before.sample, self.before.effects
        periods = prior.periods if prior else effects.periods(sample.context)
        known = np.where(sample.context.weights > 0, self.left, np.nan)[:, : sample.known]
        return Drift.of(known, periods, sample.context.sizes, prior.panel if prior else None)

    @cached_property
    def _spike_limits(self) -> np.ndarray:
        return spike_limits(self.left[:, : self.before.sample.known])

    def with_level(self, half_life: float, drop_spikes: bool, drift: Drift) -> "Decomposition":
        limits = self._spike_limits if drop_spikes else np.full(len(self.left), np.inf)
        adjustment = Adjustment(self.before.effects, self.trend, drift, Level(half_life, limits))
        left, drifts = drift.split(self.left)
        remainder, baselines = adjustment.level.split(left)
        if self.line is not None:
            baselines += self.line
        return Decomposition(self.before, adjustment, baselines, drifts, remainder)


@dataclass(frozen=True)
class Decomposition:
    """A sample, with what `Adjustment.transform` gives for it."""

    data: WithEffects
    adjustment: Adjustment
    baselines: np.ndarray  # (n, T)
    drifts: list[np.ndarray]
    gappy_remainder: np.ndarray  # (n, T)

    @property
    def sample(self) -> Sample:
        return self.data.sample

    @cached_property
    def floors(self) -> np.ndarray:
        """Return the least forecast (n,) of each series: zero, unless it has been negative."""
        return np.where((self.data.values < 0).any(1), -np.inf, 0)

    def filler(self, rows: np.ndarray) -> ScalarAR:
        """Fit the scalar autoregressions that fill the gaps in these series' remainder."""
        known = self.gappy_remainder[rows, : self.sample.known]
        return fit_scalar(known, np.union1d(self.sample.lags, [-1]))

    def remainder(self, filler: ScalarAR | None = None) -> Remainder:
        """Fill and standardise the remainder. ``filler`` is that of all series, if at hand."""
        sample, gappy, level = self.sample, self.gappy_remainder, self.adjustment.level
        filled = np.where(missing := np.isnan(gappy), 0, gappy)
        if len(rows := np.flatnonzero((~missing).sum(1) < sample.lengths)):
            filler = filler.take(rows) if filler else self.filler(rows)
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
        rows = np.arange(len(effects))[:, None]
        shapes = self.adjustment.drift.shapes(self.drifts, rows, origins)
        return KnownParts(self.baselines[:, origins - 1], effects, shapes, ahead, self.floors)
