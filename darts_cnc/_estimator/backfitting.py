"""Fitting the effects: each term in turn, to what the others and a moving level leave."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from darts_cnc._estimator.closures import Closures
from darts_cnc._estimator.equation import TERMS, Effects
from darts_cnc._estimator.link import Link
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.settings import Recipe
from darts_cnc._estimator.term import Design, Remainder, Term, moving_mean

_PASSES = 3
_OLDEST_WEIGHT = 0.3  # against the newest value's: effects drift
_LONGEST_HALF_LIFE = 4 * 365  # days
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


def fit_effects(
    sample: Sample, recipe: Recipe, pooled: Effects | None, link: Link | None = None
) -> Effects:
    """``pooled`` holds the panel's part of each term. Without it, the sample is the panel."""
    rows, design = np.arange(len(sample.values)), sample.design
    values = np.where(design.weights > 0, sample.values, np.nan)
    closures = Closures.find(values, design.steps, pooled.closures if pooled else None)
    values = closures.hidden(values, design.steps, rows)
    link = link or Link.of(values, recipe.power, recipe.sparse_power)
    moving = np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)
    design = replace(design, weights=design.weights * ~np.isnan(values) * moving[:, None])
    kinds = [type(term) for term in pooled.terms] if pooled else terms_for(design, recipe.calendar)
    if not kinds:
        return Effects(closures, link, (), moving)

    cycles = [cycle for kind in kinds if (cycle := kind.cycle(design.steps.dates)) is not None]
    design = replace(design, inertia=recipe.inertia, cycle=cycles[-1] if cycles else None)
    priors: Sequence[Term | None] = pooled.terms if pooled else [None] * len(kinds)
    fitters = [kind.fitter(design, prior) for kind, prior in zip(kinds, priors)]
    left, recency = np.nan_to_num(link.forward(values)), _recency(design)
    parts, terms = [np.zeros((1, 1))] * len(kinds), {}
    clips = recipe.clips(values)
    for done in range(_PASSES):
        remainder = _remainder(left, design, recency, clips & (done > 0))
        for k, fit in enumerate(fitters):
            left += parts[k]
            terms[k], parts[k] = fit(remainder)
            left -= parts[k]
    return Effects(closures, link, tuple(terms.values()), moving)


def _recency(design: Design) -> np.ndarray:
    later = (design.weights[:, ::-1] > 0).cumsum(1)[:, ::-1]
    rates = np.log(_OLDEST_WEIGHT) / np.maximum(later[:, :1], 1)
    if (days := design.steps.dates.step_days) >= 28:  # Such histories span decades.
        rates = np.minimum(rates, np.log(0.5) * days / _LONGEST_HALF_LIFE)
    return np.exp(rates * later)


def _remainder(
    left: np.ndarray, design: Design, recency: np.ndarray, clips: np.ndarray
) -> Remainder:
    """It holds ``left`` itself, which each term changes in place for the next."""
    weights, level = design.weights, moving_mean(left, design.weights, design.window)
    errors = np.abs(left - level)
    if clips.any():
        limits = _HUBER * (weights * errors).sum(1) / (weights.sum(1) + 1e-12) + 1e-12
        weights = weights / np.maximum(errors * (clips / limits)[:, None], 1)
    totals = weights.sum(1)
    noise = np.where(totals > 0, (weights * errors**2).sum(1) / (totals + 1e-12), 1e-2)
    return Remainder(left, level, weights * recency, np.maximum(noise, _LEAST_NOISE))
