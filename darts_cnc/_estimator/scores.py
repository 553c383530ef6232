"""Comparing settings by their held-out errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from darts_cnc._estimator.backfitting import Backfitting
from darts_cnc._estimator.decomposition import Adjusted, Decomposition, Detrended
from darts_cnc._estimator.holdout import Candidate, Holdout, Window
from darts_cnc._estimator.point import Point
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.settings import Recipe, Settings
from darts_cnc._linear.ragged import bounds_of

T = TypeVar("T")
_LEAST_GROUPS = 10  # Fewer series or clusters are the whole panel, and no sample of it.
_FIRST_STEP_MARGINS = 4


def _error_of_mean(values: np.ndarray, sizes: np.ndarray) -> float:
    """The standard error, where each group of so many values is one draw."""
    sums = np.add.reduceat(values - values.mean(), bounds_of(sizes)[:-1])
    return np.sqrt(sums @ sums) / len(values) * (len(sizes) >= _LEAST_GROUPS)


class _WidestEffects(NamedTuple):
    adjusted: Adjusted
    parts: list[np.ndarray]  # the values of its terms
    closed: np.ndarray  # (n, T)
    point: Point


def _recent(kept: dict[tuple, T], key: tuple, make: Callable[[], T]) -> T:
    """The search often goes back to the one before, and seldom further."""
    kept[key] = kept.pop(key) if key in kept else make()
    if len(kept) > 2:
        del kept[next(iter(kept))]
    return kept[key]


class Scores:
    """Held-out errors of candidate settings, each computed once.

    The effects are fitted once for each link, before the hold-out. A term is judged by leaving it
    out of that fit.
    """

    def __init__(self, sample: Sample, window: Window, widest: Recipe) -> None:
        self.sample, self.widest, self.held_out = sample, widest, window.length
        self.holdout = Holdout(sample, window)
        self._known: dict[Settings, np.ndarray] = {}
        self._backfitting: tuple[tuple, Backfitting] | None = None
        self._effects: dict[Recipe, _WidestEffects] = {}
        self._detrended: dict[tuple, Detrended] = {}
        self._candidates: dict[tuple, Candidate] = {}

    def best(self, candidates: Sequence[Settings]) -> Settings:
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
        groupings = (self.sample.design.sizes, np.ones(len(gains), np.int64))
        across = max(_error_of_mean(gains.mean(1), sizes) for sizes in groupings)
        return gains.mean() - errors * max(gains.mean(0).std() / np.sqrt(origins), across) - 1e-9

    def _errors(self, settings: Settings) -> np.ndarray:
        if settings not in self._known:
            self._known[settings] = self.holdout.errors(self._candidate(settings), settings)
        return self._known[settings]

    def _candidate(self, settings: Settings) -> Candidate:
        recipe = settings.recipe(self.widest.point)
        widest, outer = self._widest_effects(recipe), (recipe, settings.trend > 0)

        def detrended() -> Detrended:
            effects, steps = widest.adjusted.effects, self.sample.design.steps
            kept = [one.name in recipe.calendar or not one.optional for one in effects.terms]
            effects = replace(effects, terms=tuple(compress(effects.terms, kept)))
            rows, parts = np.arange(len(effects.moving)), list(compress(widest.parts, kept))
            found = replace(
                widest.adjusted, effects=effects, total=effects.total(steps, rows, parts)
            )
            return found.detrended(settings.trend)

        def candidate() -> Candidate:
            parts = Decomposition.of(
                _recent(self._detrended, outer, detrended), settings, recipe.point
            )
            return self.holdout.candidate(parts, settings, widest.closed, widest.point)

        return _recent(
            self._candidates, (outer, settings.half_life, settings.drop_spikes), candidate
        )

    def _widest_effects(self, recipe: Recipe) -> _WidestEffects:
        wide = replace(recipe, calendar=self.widest.calendar if recipe.calendar else ())
        if wide not in self._effects:
            sample, shared = self.sample, (wide.calendar, wide.inertia)
            if self._backfitting is None or self._backfitting[0] != shared:
                self._backfitting = None  # It is large, so it goes before the next is made.
                self._backfitting = (
                    shared,
                    Backfitting(sample.without_last(self.held_out), wide, None),
                )
            effects, parts = self._backfitting[1].fit(wide)
            found = Adjusted.of(sample, effects, parts, self.held_out)
            closed = effects.closures.closed(sample.design.steps, np.arange(len(sample.ends)))
            point = Point.uncorrected(wide.point, found.values[:, : -self.held_out], effects.link)
            self._effects[wide] = _WidestEffects(found, parts, closed, point)
        return self._effects[wide]
