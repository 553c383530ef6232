"""The whole equation, for given settings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from darts_cnc._estimator.backfitting import fit_effects
from darts_cnc._estimator.donors import Donors
from darts_cnc._estimator.equation import Effects, Equation
from darts_cnc._estimator.level import Level
from darts_cnc._estimator.point import Point
from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._estimator.rest.fitting import Estimator, fit_rest
from darts_cnc._estimator.rest.scaling import ScaledBatch
from darts_cnc._estimator.sample import Sample, history_of
from darts_cnc._estimator.settings import Settings
from darts_cnc._estimator.trend import Trend
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, ranges
from darts_cnc._linear.scalar import ScalarAR, fit_scalar
from darts_cnc._panel.history import Tail


@dataclass(frozen=True)
class Decomposition:
    """A sample, split into effects, trend, level and rest."""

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

    def mean_point(self, model: Autoregression) -> Point:
        values, link = self.values, self.effects.link
        fitted, spikes = self.total + self._one_step(model), np.isnan(self.rest)
        if self.level.half_life < np.inf:  # It lags behind past growth, which says nothing of skew.
            errors = np.where(spikes, np.nan, link.forward(values) - fitted)
            fitted += (np.nansum(errors, 1) / np.maximum((~np.isnan(errors)).sum(1), 1))[:, None]
        return Point.mean(values, link, fitted, spikes)

    def _one_step(self, model: Autoregression) -> np.ndarray:
        """(n, T) trend, level and rest, as fitted one chunk ahead. NaN without a whole row."""
        batch, var, shift = self.scaled.batch, model.lags, self.scaled.batch.ahead[0]
        rest = model.one_step(batch, 0, batch.values.shape[1])[:, 0]
        levels = np.roll(self.levels, 1, 1) + self.trend.gained(batch.ahead[:1])
        by_origin = rest * var.scale[:, None] + var.mean[:, None] + levels
        columns = np.arange(-rest.shape[1], 0)
        whole = (columns >= -(batch.lengths + batch.lags[0])[:, None]) & (columns < -shift)
        return np.roll(np.where(whole, by_origin, np.nan), shift, 1)


@dataclass(frozen=True)
class Ending:
    """Where the training series stand at their ends."""

    rest: Tail
    levels: np.ndarray  # (n,)

    def take(self, rows: np.ndarray) -> "Ending":
        return Ending(self.rest.take(rows), self.levels[rows])

    @staticmethod
    def join(parts: Sequence["Ending"]) -> "Ending":
        levels = np.concatenate([part.levels for part in parts])
        return Ending(Tail.join([part.rest for part in parts]), levels)


@dataclass(frozen=True)
class Tuned:
    """What a sample of the clusters has settled for all of them."""

    settings: Settings
    point: str
    donors: Donors  # Their terms also hold the panel's part of each.
    trend: Trend  # of no series: only the panel's part is kept
    lags: np.ndarray  # (variants, H, p) the panel's autoregression

    @staticmethod
    def of(sample: Sample, settings: Settings, point: str) -> "Tuned":
        """The sample stands for the panel."""
        if (young := sample.young).any() and not young.all():
            sample = sample.take(~young)
        effects = fit_effects(sample, settings.recipe(point), None)
        parts = Decomposition.of(sample, effects, settings, point)
        lags = Estimator(parts.scaled, settings).panel_lags(settings)
        rows = np.flatnonzero(effects.moving & ~sample.young)
        donors = Donors(effects.take(rows), parts.trend.growth[rows], sample.tags.take(rows))
        return Tuned(settings, point, donors, parts.trend.take(rows[:0]), lags)

    def effects(self, sample: Sample) -> tuple[Effects, np.ndarray]:
        """With the growth to expect of each young series, and NaN for the others."""
        recipe, young = self.settings.recipe(self.point), sample.young
        lent = np.full(len(young), np.nan)
        if not (young.any() and len(self.donors.growth)):
            return fit_effects(sample, recipe, self.donors.effects), lent
        effects, lent[young] = self.donors.lend(sample.take(young, alone=True), recipe)
        if not young.all():
            older = fit_effects(sample.take(~young), recipe, self.donors.effects)
            order = np.argsort(young, kind="stable")
            effects = Effects.join([older, effects]).take(np.argsort(order))
        return effects, lent * effects.moving


def fit(sample: Sample, tuned: Tuned, n_errors: int) -> tuple[Equation, Ending]:
    settings, (effects, lent) = tuned.settings, tuned.effects(sample)
    parts = Decomposition.of(sample, effects, settings, tuned.point, pooled=tuned.trend, lent=lent)
    rest = fit_rest(parts.scaled, settings, tuned.lags, n_errors, parts.level.most_persistence)
    if tuned.point == "mean" and settings.aims_low:
        point = parts.mean_point(rest)
    else:
        point = Point.uncorrected(tuned.point, parts.values, effects.link)
    equation = Equation(effects, parts.trend, parts.level, rest, parts.filler, point)
    return equation, _ending(sample, parts)


def _ending(sample: Sample, parts: Decomposition) -> Ending:
    """Each member's window at each distinct end in its cluster."""
    sizes = sample.design.sizes
    clusters, origins, _ = distinct_pairs(np.arange(len(sizes)).repeat(sizes), sample.ends)
    members = ranges(bounds_of(sizes)[clusters], sizes[clusters])
    rows, origins, _ = distinct_pairs(members, origins.repeat(sizes[clusters]))
    history = history_of(parts.rest, sample.lengths, sample.ends, parts.filler)
    windows = history.windows(rows, origins, -sample.lags[0])
    return Ending(
        Tail(history.starts, history.ends, rows, origins, windows), parts.levels[:, -1].copy()
    )
