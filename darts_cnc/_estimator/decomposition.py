"""A sample, split into the parts of the equation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from darts_cnc._estimator.equation import Effects
from darts_cnc._estimator.level import Level, spike_limits
from darts_cnc._estimator.point import Point
from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._estimator.rest.scaling import ScaledBatch
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.settings import Settings
from darts_cnc._estimator.trend import Trend
from darts_cnc._linear.scalar import ScalarAR, fit_scalar


@dataclass(frozen=True)
class Adjusted:
    """A sample without its effects. Nothing is learned from the steps after ``known``."""

    sample: Sample
    effects: Effects
    values: np.ndarray  # (n, T) NaN where missing or closed
    linked: np.ndarray  # (n, T) of those
    total: np.ndarray  # (n, T) of the effects
    known: int

    @staticmethod
    def of(
        sample: Sample, effects: Effects, parts: list[np.ndarray] | None = None, held_out: int = 0
    ) -> "Adjusted":
        """``parts`` are the values of the terms, if those are at hand."""
        steps, rows = sample.design.steps, np.arange(len(sample.ends))
        values = effects.closures.hidden(sample.values, steps, rows)
        total = effects.total(steps, rows, parts)
        linked = effects.link.forward(values)
        return Adjusted(sample, effects, values, linked, total, values.shape[1] - held_out)

    def detrended(
        self, damping: float, pooled: Trend | None = None, lent: np.ndarray | None = None
    ) -> "Detrended":
        """The arguments are as in `Trend.of`."""
        left, design = self.linked - self.total, self.sample.design
        trend = Trend.of(left[:, : self.known], design, damping, pooled, lent)
        line = trend.at(design.steps.ticks) if damping else None
        return Detrended(self, trend, line, left if line is None else left - line)


@dataclass(frozen=True)
class Detrended:
    """What all choices of the level share."""

    adjusted: Adjusted
    trend: Trend
    line: np.ndarray | None  # (n, T)
    left: np.ndarray  # (n, T)

    @cached_property
    def spike_limits(self) -> np.ndarray:
        return spike_limits(self.left[:, : self.adjusted.known])


@dataclass(frozen=True)
class Decomposition:
    effects: Effects
    values: np.ndarray  # (n, T) NaN where missing or closed
    linked: np.ndarray  # (n, T) of those
    total: np.ndarray  # (n, T) of the effects
    trend: Trend
    level: Level
    levels: np.ndarray  # (n, T) trend plus level, after each step
    rest: np.ndarray  # (n, T) NaN where missing
    filler: ScalarAR | None  # if it was asked for
    scaled: ScaledBatch

    @staticmethod
    def of(
        detrended: Detrended, settings: Settings, point: str, with_filler: bool = False
    ) -> "Decomposition":
        adjusted, left = detrended.adjusted, detrended.left
        sample, values, known = adjusted.sample, adjusted.values, np.s_[:, : adjusted.known]
        limits = detrended.spike_limits if settings.drop_spikes else np.full(len(left), np.inf)
        level = Level(settings.half_life, limits)
        rest, levels = level.split(left)
        if detrended.line is not None:
            levels += detrended.line
        gappy = (~np.isnan(rest)).sum(1) < sample.lengths
        filled, filler = np.where(np.isnan(rest), 0, rest), None
        if len(rows := np.flatnonzero(gappy | with_filler)):
            lags = np.union1d(sample.lags, [-1])
            filler = level.fading(fit_scalar(rest[rows, : adjusted.known], lags))
            filled[rows] = filler.filled_rows(rest[rows])
        clips = settings.recipe(point).clips(values[known])
        scaled = ScaledBatch.of(
            sample.batch(rest, filled), settings.intercept, adjusted.known, clips
        )
        return Decomposition(
            adjusted.effects,
            values,
            adjusted.linked,
            adjusted.total,
            detrended.trend,
            level,
            levels,
            rest,
            filler if with_filler else None,
            scaled,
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
            errors = np.where(spikes, np.nan, self.linked - fits)
            fits += (np.nansum(errors, 1) / np.maximum((~np.isnan(errors)).sum(1), 1))[:, None]
        return Point.mean(values, link, fits, spikes)
