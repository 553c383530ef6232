"""What stage 1 learns of each series beside its lags: its effects, roughly.

Each series is measured alone and before any tuning, so the result does not depend on its batch.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from darts_cnc._clustering.portraits import Feature, Portraits
from darts_cnc._estimator.backfitting import terms_for, usual_calendar
from darts_cnc._estimator.closures import Closures
from darts_cnc._estimator.covariates import CovariateTerm
from darts_cnc._estimator.link import Link
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.shrinking import PRIOR_CELLS, Tally
from darts_cnc._estimator.smoothing import moving_mean
from darts_cnc._estimator.table import TableTerm, Tallier
from darts_cnc._estimator.term import Design, Remainder, Term
from darts_cnc._estimator.week import Day, Week
from darts_cnc._estimator.year import Year

MOST_STEPS = 2000
_SHAPES: tuple[type[TableTerm], ...] = (Day, Week, Year)
_MOST_CELLS = 52
_RIDGE = 0.1


def portrayed(design: Design, calendar: Sequence[str] | None) -> list[type[Term]]:
    """The terms worth clustering on: those that a fit is likely to keep, and so to borrow."""
    calendar = usual_calendar(design) if calendar is None else calendar
    kinds = terms_for(replace(design, length=min(design.length, MOST_STEPS)), calendar)
    return [kind for kind in kinds if kind in (CovariateTerm, *_SHAPES)]


def portray(sample: Sample, kinds: Sequence[type[Term]]) -> Portraits:
    """Of the terms that `portrayed` names."""
    steps, rows = sample.design.steps, np.arange(len(sample.ends))
    values = np.where(sample.design.weights > 0, sample.values, np.nan)
    values = Closures.find_own(values, steps).hidden(values, steps, rows)
    weights = sample.design.weights * ~np.isnan(values)
    design = replace(sample.design, weights=weights)
    left = np.nan_to_num(Link.of(values, 0.5, 0.5).forward(values))
    level, found = design.level(left), {}

    if CovariateTerm in kinds:
        found["covariates"], effects = _slopes(left - level, design)
        left -= effects
    for kind in (kind for kind in _SHAPES if kind in kinds):
        noise = _mean_square(left - level, weights) + 1e-8
        target = kind.target(design, Remainder(left, level, weights, noise))
        found[kind.name], effects = _shape(kind, design, target)
        left -= effects
        if kind is Year:  # Where a series has moved far, its year may be a step and no season.
            found[kind.name].values[sample.young | (target.noise > 2 * noise)] = np.nan
    # Half precision saves a driver's memory, and rounds away the last digits that batches change.
    return {
        name: Feature(values.clip(-6e4, 6e4).astype(np.float16), noise)
        for name, (values, noise) in found.items()
    }


def lag_feature(coefs: np.ndarray, lengths: np.ndarray) -> Feature:
    """With the error that least squares has on a series of this length."""
    size, count = (coefs**2).sum(1), coefs.shape[1]
    return Feature(coefs, np.minimum(count * (1 + size) / np.maximum(lengths - count, 1), size))


def _mean_square(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("nt,nt,nt->n", weights, values, values) / (weights.sum(1) + 1e-12)


def _slopes(moves: np.ndarray, design: Design) -> tuple[Feature, np.ndarray]:
    """The effect of a typical change of each input, and the sum of the effects (n, T)."""
    inputs = design.steps.covariates[:, ~design.steps.lingering]
    weights = design.weights[:, None] * ~np.isnan(inputs)
    inputs = np.nan_to_num(inputs)
    x = (inputs - moving_mean(inputs, weights, design.window)) * (weights > 0)
    sizes = np.sqrt((weights * x**2).sum(2, keepdims=True))
    moved = sizes > 1e-6 * np.sqrt((weights * inputs**2).sum(2, keepdims=True))
    x *= moved / (sizes + 1e-300)
    grams = (weights * x) @ x.swapaxes(1, 2)
    inverse = np.linalg.inv(grams + _RIDGE * np.eye(x.shape[1]))
    slopes = (inverse @ ((weights * x) @ moves[..., None]))[..., 0]
    effects, totals = (slopes[:, None] @ x)[:, 0], design.weights.sum(1) + 1e-12
    noise = _mean_square(moves - effects, design.weights) / totals
    noise *= np.einsum("nqq->n", inverse @ grams @ inverse)
    return Feature(slopes / np.sqrt(totals)[:, None], noise), effects


def _shape(
    kind: type[TableTerm], design: Design, remainder: Remainder
) -> tuple[Feature, np.ndarray]:
    """The means of a coarse table, and their values (n, T)."""
    dates = design.steps.dates
    cells = kind.cells(dates)
    size = min(cells.size, _MOST_CELLS)
    cells = cells._replace(numbers=cells.numbers * size // cells.size, size=size)
    shape = _means(Tallier(cells, design, 1)(remainder))
    return shape, np.take_along_axis(shape.values, dates.spread(cells.numbers), 1)


def _means(tally: Tally) -> Feature:
    """Their noise is what the two halves differ in."""
    total, halves = tally.weights.sum(0) + 1e-12, tally.sums / (tally.weights + 1e-12)
    paired = tally.weights[0] * tally.weights[1] / total
    noise = (paired * (halves[0] - halves[1]) ** 2).sum(1) + PRIOR_CELLS * tally.noise
    noise /= (paired > 0).sum(1) + PRIOR_CELLS
    return Feature(tally.sums.sum(0) / total, noise * ((tally.counts > 0) / total).sum(1))
