"""Comparing settings by their held-out errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from darts_cnc._estimator.backfitting import fit_effects
from darts_cnc._estimator.decomposition import Decomposition
from darts_cnc._estimator.equation import Effects
from darts_cnc._estimator.holdout import Candidate, Holdout, Window
from darts_cnc._estimator.point import Point
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.settings import Recipe, Settings
from darts_cnc._linear.ragged import bounds_of

_LEAST_GROUPS = 10  # Fewer series or clusters are the whole panel, and no sample of it.
_FIRST_STEP_MARGINS = 4


def _error_of_mean(values: np.ndarray, sizes: np.ndarray) -> float:
    """The standard error, where each group of so many values is one draw."""
    sums = np.add.reduceat(values - values.mean(), bounds_of(sizes)[:-1])
    return np.sqrt(sums @ sums) / len(values) * (len(sizes) >= _LEAST_GROUPS)


class Scores:
    """Held-out errors of candidate settings, each computed once.

    The effects are fitted once for each link, before the hold-out. A term is judged by leaving it
    out of that fit.
    """

    def __init__(self, sample: Sample, window: Window, widest: Recipe) -> None:
        self.sample, self.widest, self.held_out = sample, widest, window.length
        self.holdout = Holdout(sample, window)
        self._known: dict[Settings, np.ndarray] = {}
        self._effects: dict[Recipe, Effects] = {}
        self._latest: tuple[tuple, Candidate] | None = None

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
        key = (recipe, settings.half_life, settings.drop_spikes, settings.trend > 0)
        if self._latest is None or self._latest[0] != key:
            sample, effects = self.sample, self._fitted_effects(recipe)
            closed = effects.closures.closed(sample.design.steps, np.arange(len(sample.ends)))
            parts = Decomposition.of(
                sample, effects, settings, recipe.point, held_out=self.held_out
            )
            point = Point.uncorrected(recipe.point, parts.values[:, : -self.held_out], effects.link)
            self._latest = key, Candidate(closed, parts, point)
        return self._latest[1]

    def _fitted_effects(self, recipe: Recipe) -> Effects:
        wide = replace(recipe, calendar=self.widest.calendar if recipe.calendar else ())
        if wide not in self._effects:
            self._effects[wide] = fit_effects(self.sample.without_last(self.held_out), wide, None)
        effects = self._effects[wide]
        kept = (term for term in effects.terms if term.name in recipe.calendar or not term.optional)
        return replace(effects, terms=tuple(kept))
