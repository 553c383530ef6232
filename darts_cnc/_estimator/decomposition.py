"""A sample, split into the parts of the equation."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._estimator.equation import Effects
from darts_cnc._estimator.level import Level
from darts_cnc._estimator.point import Point
from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._estimator.rest.scaling import ScaledBatch
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.settings import Settings
from darts_cnc._estimator.trend import Trend
from darts_cnc._linear.scalar import ScalarAR, fit_scalar


@dataclass(frozen=True)
class Decomposition:
    effects: Effects
    values: np.ndarray  # (n, T) NaN where missing or closed
    total: np.ndarray  # (n, T) of the effects
    trend: Trend
    level: Level
    levels: np.ndarray  # (n, T) trend plus level, after each step
    rest: np.ndarray  # (n, T) NaN where missing
    filler: ScalarAR
    scaled: ScaledBatch

    @staticmethod
    def of(
        sample: Sample,
        effects: Effects,
        settings: Settings,
        point: str,
        *,
        pooled: Trend | None = None,
        lent: np.ndarray | None = None,
        held_out: int = 0,
    ) -> "Decomposition":
        """Nothing is learned from the steps that are held out. The rest is as in `Trend.of`."""
        steps, rows = sample.design.steps, np.arange(len(sample.ends))
        values = effects.closures.hidden(sample.values, steps, rows)
        left = effects.link.forward(values) - (total := effects.total(steps, rows))
        known = np.s_[:, : (count := left.shape[1] - held_out)]
        trend = Trend.of(left[known], sample.design, settings.trend, pooled, lent)
        left = left - (line := trend.at(steps.ticks))
        level = Level.of(left[known], settings.half_life, settings.drop_spikes)
        rest, levels = level.split(left)
        filler = fit_scalar(np.ascontiguousarray(rest[known]), np.union1d(sample.lags, [-1]))
        filler = level.fading(filler)
        clips = settings.recipe(point).clips(values[known])
        scaled = ScaledBatch.of(sample.batch(rest, filler), settings.intercept, count, clips)
        return Decomposition(
            effects, values, total, trend, level, levels + line, rest, filler, scaled
        )

    def one_step(self, model: Autoregression) -> np.ndarray:
        """(n, T) linked fits, made one chunk ahead. NaN where no value precedes their origin."""
        batch, var, shift = self.scaled.batch, model.lags, self.scaled.batch.ahead[0]
        rest = model.one_step(batch, 0, batch.values.shape[1])[:, 0]
        levels = np.roll(self.levels, 1, 1) + self.trend.gained(batch.ahead[:1])
        by_origin = rest * var.scale[:, None] + var.mean[:, None] + levels
        return np.where(self.preceded_by(1), self.total + np.roll(by_origin, shift, 1), np.nan)

    def preceded_by(self, count: int) -> np.ndarray:
        """(n, T) the steps whose origin has so many steps of its series before it."""
        batch = self.scaled.batch
        left = np.arange(batch.values.shape[1], 0, -1)
        return left <= (batch.lengths - count - batch.ahead[0])[:, None]

    def mean_point(self, fits: np.ndarray) -> Point:
        """``fits`` are those of `one_step`."""
        values, link, spikes = self.values, self.effects.link, np.isnan(self.rest)
        fits = np.where(self.preceded_by(-self.scaled.batch.lags[0]), fits, np.nan)
        if self.level.half_life < np.inf:  # It lags behind past growth, which says nothing of skew.
            errors = np.where(spikes, np.nan, link.forward(values) - fits)
            fits += (np.nansum(errors, 1) / np.maximum((~np.isnan(errors)).sum(1), 1))[:, None]
        return Point.mean(values, link, fits, spikes)
