"""The whole equation, for given settings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from darts_cnc._estimator.backfitting import Backfitting, Earlier, adjusted, fit_effects
from darts_cnc._estimator.decomposition import Adjusted, Decomposition
from darts_cnc._estimator.donors import Donors
from darts_cnc._estimator.equation import Effects, Equation
from darts_cnc._estimator.point import Point
from darts_cnc._estimator.rest.fitting import Estimator, fit_rest
from darts_cnc._estimator.sample import Sample, history_of
from darts_cnc._estimator.settings import Settings
from darts_cnc._estimator.spread.calibrating import panel_spread
from darts_cnc._estimator.spread.measuring import Record
from darts_cnc._estimator.spread.spread import Spread
from darts_cnc._estimator.trend import Trend
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, ranges
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._panel.history import Tail
from darts_cnc._runtime.batches import Runner


@dataclass(frozen=True)
class Ending:
    """Where the training series stand at their ends."""

    rest: Tail
    levels: np.ndarray  # (n,)
    missing: np.ndarray  # (n,) steps since the last value

    def take(self, rows: np.ndarray) -> "Ending":
        return Ending(self.rest.take(rows), self.levels[rows], self.missing[rows])

    @staticmethod
    def join(parts: Sequence["Ending"]) -> "Ending":
        levels = np.concatenate([part.levels for part in parts])
        missing = np.concatenate([part.missing for part in parts])
        return Ending(Tail.join([part.rest for part in parts]), levels, missing)


@dataclass(frozen=True)
class Tuned:
    """What a sample of the clusters has settled for all of them."""

    settings: Settings
    point: str
    donors: Donors  # Their terms also hold the panel's part of each.
    trend: Trend  # of no series: only the panel's part is kept
    lags: np.ndarray  # (variants, H, p) the panel's autoregression
    spread: Spread | None  # of no series either. None where only points are wanted.

    @staticmethod
    def of(
        sample: Sample, few: Sample | None, settings: Settings, point: str, runner: Runner
    ) -> "Tuned":
        """The sample stands for the panel. Errors are calibrated on ``few``, a part of it."""
        found: list[Any] = runner.at_once(
            lambda: Tuned._uncalibrated(sample.older(), settings, point),
            lambda: few and panel_spread(few.older(), settings, point),
        )
        return replace(found[0], spread=found[1])

    @staticmethod
    def _uncalibrated(sample: Sample, settings: Settings, point: str) -> "Tuned":
        detrended = adjusted(sample, settings.recipe(point), None).detrended(settings.trend)
        parts = Decomposition.of(detrended, settings, point)
        lags = Estimator(parts.scaled, settings).panel_lags(settings)
        rows = np.flatnonzero(parts.effects.moving & ~sample.young)
        donors = Donors(parts.effects.take(rows), parts.trend.growth[rows], sample.tags.take(rows))
        return Tuned(settings, point, donors, parts.trend.take(rows[:0]), lags, None)

    def adjusted(
        self, sample: Sample, earlier: Earlier | None = None
    ) -> tuple[Adjusted, np.ndarray]:
        """With the growth to expect of each young series, and NaN for the others."""
        recipe, young = self.settings.recipe(self.point), sample.young
        lent = np.full(len(young), np.nan)
        if not (young.any() and len(self.donors.growth)):
            fitted = Backfitting(sample, recipe, self.donors.effects, earlier).fit(recipe)
            return Adjusted.of(sample, *fitted), lent
        effects, lent[young] = self.donors.lend(sample.take(young, alone=True), recipe)
        if not young.all():
            older = fit_effects(sample.take(~young), recipe, self.donors.effects)
            order = np.argsort(young, kind="stable")
            effects = Effects.join([older, effects]).take(np.argsort(order))
        return Adjusted.of(sample, effects), lent * effects.moving


def fit(
    sample: Sample, tuned: Tuned, n_errors: int, earlier: Earlier | None = None
) -> tuple[Equation, Ending]:
    settings, (found, lent) = tuned.settings, tuned.adjusted(sample, earlier)
    detrended, effects = found.detrended(settings.trend, tuned.trend, lent), found.effects
    parts = Decomposition.of(detrended, settings, tuned.point, with_filler=True)
    assert parts.filler is not None
    rest = fit_rest(parts.scaled, settings, tuned.lags, n_errors, parts.level.most_persistence)
    fits = parts.one_step(rest)
    if tuned.point == "mean" and settings.aims_low:
        point = parts.mean_point(fits)
    else:
        point = Point.uncorrected(tuned.point, parts.values, effects.link)
    record, pooled = Record(sample, parts, rest, fits.shape[1]), tuned.spread
    spread = pooled and record.spread(fits, pooled.season, pooled.widening.knots[-1], pooled)
    equation = Equation(effects, parts.trend, parts.level, rest, parts.filler, point, spread)
    return equation, _ending(sample, parts, parts.filler)


def _ending(sample: Sample, parts: Decomposition, filler: ScalarAR) -> Ending:
    """Each member's window at each distinct end in its cluster."""
    sizes = sample.design.sizes
    clusters, origins, _ = distinct_pairs(np.arange(len(sizes)).repeat(sizes), sample.ends)
    members = ranges(bounds_of(sizes)[clusters], sizes[clusters])
    rows, origins, _ = distinct_pairs(members, origins.repeat(sizes[clusters]))
    history = history_of(parts.rest, sample.lengths, sample.ends, filler)
    windows = history.windows(rows, origins, -sample.lags[0])
    tail = Tail(history.starts, history.ends, rows, origins, windows)
    known = ~np.isnan(parts.rest[:, ::-1])
    missing = np.where(known.any(1), known.argmax(1), known.shape[1])
    return Ending(tail, parts.levels[:, -1].copy(), missing)
