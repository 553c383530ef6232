"""Fitting the effects: each term in turn, to what the others and a moving level leave."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from darts_cnc._estimator.closures import Closures
from darts_cnc._estimator.decomposition import Adjusted
from darts_cnc._estimator.equation import TERMS, Effects
from darts_cnc._estimator.link import Link
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.settings import Recipe
from darts_cnc._estimator.term import Design, Remainder, Term

_PASSES = 3
_HUBER = 2.0  # mean absolute errors
_LEAST_NOISE = 1e-8


def terms_for(design: Design, calendar: Sequence[str] | None = None) -> list[type[Term]]:
    """Those that the data allows. Of the optional ones, those that ``calendar`` names."""
    wanted = [
        kind for kind in TERMS if calendar is None or kind.name in calendar or not kind.optional
    ]
    return [kind for kind in wanted if kind.applies(design)]


def usual_calendar(design: Design, allowed: Sequence[str] | None = None) -> tuple[str, ...]:
    """Within a day the lags and profiles do well alone, unless something breaks their rhythm."""
    kinds, dates = terms_for(design, allowed), design.steps.dates
    calendar = tuple(kind.name for kind in kinds if kind.optional)
    dated = dates.step_days >= 1 or len(calendar) < len(kinds) or dates.locale.tz is not None
    return calendar if dated else ()


def adjusted(sample: Sample, recipe: Recipe, pooled: Effects | None, held_out: int = 0) -> Adjusted:
    """By effects that are fitted to all but the last steps."""
    known = sample.without_last(held_out) if held_out else sample
    return Adjusted.of(sample, *Backfitting(known, recipe, pooled).fit(recipe), held_out)


def fit_effects(
    sample: Sample, recipe: Recipe, pooled: Effects | None, link: Link | None = None
) -> Effects:
    """``pooled`` holds the panel's part of each term. Without it, the sample is the panel."""
    return Backfitting(sample, recipe, pooled).fit(recipe, link)[0]


class Earlier(NamedTuple):
    """The effects of the same series and tuning, on a little less data."""

    effects: Effects
    recent: bool  # so that the slow terms stay as they are


class Backfitting:
    """All that does not depend on the link, so that fits of several links share it."""

    def __init__(
        self, sample: Sample, recipe: Recipe, pooled: Effects | None, earlier: Earlier | None = None
    ) -> None:
        """``earlier`` stands in for all passes but the last."""
        rows, design = np.arange(len(sample.values)), sample.design
        values = np.where(design.weights > 0, sample.values, np.nan)
        self._closures = Closures.find(values, design.steps, pooled.closures if pooled else None)
        self._values = values = self._closures.hidden(values, design.steps, rows)
        self._moving = moving = np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)
        design = replace(design, weights=design.weights * (~np.isnan(values) & moving[:, None]))
        kinds = (
            [type(one) for one in pooled.terms] if pooled else terms_for(design, recipe.calendar)
        )
        cycles = [cycle for kind in kinds if (cycle := kind.cycle(design.steps.dates)) is not None]
        self._design = replace(design, inertia=recipe.inertia, cycle=cycles[-1] if cycles else None)
        priors: Sequence[Term | None] = pooled.terms if pooled else [None] * len(kinds)
        self._start = earlier.effects.terms if earlier else ()
        self._fitters = {
            k: kind.fitter(self._design, prior)
            for k, (kind, prior) in enumerate(zip(kinds, priors))
            if not (earlier and earlier.recent and kind.slow)
        }

    def fit(
        self, recipe: Recipe, link: Link | None = None, passes: int = _PASSES
    ) -> tuple[Effects, list[np.ndarray]]:
        """With each term's values, (n or 1, T). The recipe has the same calendar and inertia."""
        values, count = self._values, len(self._fitters)
        link = link or Link.of(values, recipe.power, recipe.sparse_power)
        left, clips = link.forward(values), recipe.clips(values)
        left[np.isnan(left)] = 0
        parts: list[np.ndarray] = [np.zeros((1, 1))] * count
        if terms := dict(enumerate(self._start)):
            parts = [term.at(self._design.steps, np.arange(len(left))) for term in self._start]
            left -= sum(parts)
        for done in range(passes - 1 if terms else 0, passes if count else 0):
            remainder = _remainder(left, self._design, clips & (done > 0))
            for k, fit in self._fitters.items():
                if done:
                    left += parts[k]
                terms[k], parts[k] = fit(remainder, terms.get(k))
                left -= parts[k]
        return Effects(self._closures, link, tuple(terms.values()), self._moving), parts


def _remainder(left: np.ndarray, design: Design, clips: np.ndarray) -> Remainder:
    """It holds ``left`` itself, which each term changes in place for the next."""
    weights, fading, level = design.weights, design.fading, design.level(left)
    errors = np.abs(left - level)
    if clips.any():
        limits = _HUBER * np.einsum("nt,nt->n", weights, errors) / (weights.sum(1) + 1e-12) + 1e-12
        shares = 1 / np.maximum(errors * (clips / limits)[:, None], 1)
        weights, fading = weights * shares, fading * shares
    totals, squares = weights.sum(1), np.einsum("nt,nt,nt->n", weights, errors, errors)
    noise = np.where(totals > 0, squares / (totals + 1e-12), 1e-2)
    return Remainder(left, level, fading, np.maximum(noise, _LEAST_NOISE))
