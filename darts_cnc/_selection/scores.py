"""Comparing settings by their held-out errors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.backfitting import Backfitting, EffectSettings
from darts_cnc._adjustment.decomposition import WithEffects, WithTrend
from darts_cnc._adjustment.point import Point
from darts_cnc._adjustment.sample import Sample
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.memo import Memo
from darts_cnc._selection.holdout import Candidate, Holdout, Window
from darts_cnc._selection.settings import Settings

_LEAST_GROUPS = 10  # Fewer series or clusters are the whole panel, and no sample of it.
_FIRST_STEP_MARGINS = 4
_LEAST_FOR_THREADS = 40_000  # values. With fewer, the threads mostly wait for the GIL.
_PASSES = 2  # of backfitting: enough to compare settings


def _error_of_mean(values: np.ndarray, sizes: np.ndarray) -> float:
    """The standard error, where each group of so many values is one draw."""
    sums = np.add.reduceat(values - values.mean(), bounds_of(sizes)[:-1])
    return np.sqrt(sums @ sums) / len(values) * (len(sizes) >= _LEAST_GROUPS)


class _WidestEffects(NamedTuple):
    adjusted: WithEffects
    parts: list[np.ndarray]  # the values of its terms
    closed: np.ndarray  # (n, T)
    point: Point


class Scores:
    """Held-out errors of candidate settings, each computed once.

    The effects are fitted once for each link, before the hold-out. A term is judged by leaving it
    out of that fit.
    """

    def __init__(
        self, sample: Sample, window: Window, widest: EffectSettings, runner: Runner
    ) -> None:
        self.sample, self.widest = replace(sample, held_out=window.length), widest
        self.holdout = Holdout(sample, window)
        self._runner = runner
        self._known: Memo[np.ndarray] = Memo()
        self._effects: Memo[_WidestEffects] = Memo()
        # These are large. The search often goes back to the last few, and seldom further.
        self._backfittings: Memo[Backfitting] = Memo(2)
        self._detrended: Memo[WithTrend] = Memo(3)
        self._candidates: Memo[Candidate] = Memo(3)

    def expect(self, candidates: Sequence[Settings], most: int | None = None) -> None:
        """With a core to spare, score the first new ones side by side. No choice changes by it."""
        new = [one for one in dict.fromkeys(candidates) if one not in self._known][:most]
        large = self.sample.values.size >= _LEAST_FOR_THREADS
        if len(new) > 1 and large and self._runner.has_spare_core:
            self._runner.at_once(*(partial(self._errors, one) for one in new))

    def best(self, candidates: Sequence[Settings]) -> Settings:
        self.expect(candidates)
        return min(candidates, key=lambda settings: self._errors(settings)[0].mean())

    def beats(self, one: Settings, other: Settings, errors: float, margin: float = 0.0) -> bool:
        """Whether by so many standard errors, and on top by this share of the error.

        Far steps can drown a gain on near ones, so a large gain on the first counts too.
        """
        (whole, first), (other_whole, other_first) = self._errors(one), self._errors(other)
        overlapping, apart = self.holdout.window.independent, whole.shape[1]
        gain = self._surely(other_whole - whole, errors, overlapping)
        return gain > margin * other_whole.mean() or (
            self._surely(other_first - first, max(errors, 1), apart)
            > _FIRST_STEP_MARGINS * margin * other_first.mean()
            and self._surely(whole - other_whole, 1, overlapping) <= margin * whole.mean()
        )

    def first_step(self, settings: Settings) -> float:
        return self._errors(settings)[1].mean()

    def _surely(self, gains: np.ndarray, errors: float, origins: float) -> float:
        """The mean of the gains (series, origins), less so many standard errors.

        Series share shocks, most of all within a cluster, and origins share series. So the
        least certain of the three counts.
        """
        groupings = (self.sample.context.sizes, np.ones(len(gains), np.int64))
        across = max(_error_of_mean(gains.mean(1), sizes) for sizes in groupings)
        return gains.mean() - errors * max(gains.mean(0).std() / np.sqrt(origins), across) - 1e-9

    def _errors(self, settings: Settings) -> np.ndarray:
        return self._known.get(
            settings, lambda: self.holdout.errors(self._candidate(settings), settings)
        )

    def _candidate(self, settings: Settings) -> Candidate:
        recipe = settings.effects(self.widest.point)
        widest, outer = self._widest_effects(recipe), (recipe, settings.trend > 0)

        def detrended() -> WithTrend:
            effects, steps = widest.adjusted.effects, self.sample.context.exogenous
            kept = [one.name in recipe.calendar or not one.optional for one in effects.terms]
            effects = replace(effects, terms=tuple(compress(effects.terms, kept)))
            parts = list(compress(widest.parts, kept))
            found = replace(widest.adjusted, effects=effects, total=effects.total(steps, parts))
            return found.with_trend(settings.trend)

        def candidate() -> Candidate:
            parts = self._detrended.get(outer, detrended).with_level(
                settings.half_life, settings.drop_spikes
            )
            return self.holdout.candidate(parts, widest.closed, widest.point)

        return self._candidates.get((outer, settings.half_life, settings.drop_spikes), candidate)

    def _widest_effects(self, recipe: EffectSettings) -> _WidestEffects:
        wide = replace(recipe, calendar=self.widest.calendar if recipe.calendar else ())
        sample = self.sample

        def prepared() -> Backfitting:
            return Backfitting(sample, wide)

        def fitted() -> _WidestEffects:
            backfitting = self._backfittings.get((wide.calendar, wide.inertia), prepared)
            effects, parts = backfitting.fit(wide, passes=_PASSES)
            found = WithEffects.of(sample, wide, effects, parts)
            closed = effects.closures.closed(sample.context.exogenous)
            point = Point.uncorrected(wide.point, found.values[:, : sample.known], effects.link)
            return _WidestEffects(found, parts, closed, point)

        return self._effects.get(wide, fitted)
