"""The features on which series are clustered, beside their lag coefficients: rough effects.

Each series is measured alone and before any tuning, so the result does not depend on its batch.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from darts_cnc._default.effects.batch import Batch, screened
from darts_cnc._default.effects.effects import Closures, terms_for
from darts_cnc._default.effects.link import Link
from darts_cnc._default.effects.shrinkage import PRIOR_CELLS, CellSums
from darts_cnc._default.effects.table import CellSummer, TableTerm
from darts_cnc._default.effects.term import FitContext, PartialResidual, Term
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._default.screening.shocks import Shocks
from darts_cnc._numerics.arrays import moving_mean
from darts_cnc._numerics.features import LAGS, Feature, Features, lag_feature
from darts_cnc._numerics.scalar import fit_scalar

# These limit the work.
MOST_STEPS = 2000
_MOST_CELLS = 52
_MOST_FLAGS = 64  # of codes
# A year's change that dwarfs the noise by this much, in variance, may be a step and no season.
# Clustered on it, a series that stepped up would get the peaks of seasonal ones.
_STEP_RATIO = 20.0
_RIDGE = 0.1  # on inputs of unit length


def clustered_terms(context: FitContext, calendar: Sequence[str] | None) -> list[Term]:
    """Return the terms worth clustering on: those that a fit is likely to keep, and to pool."""
    terms = terms_for(replace(context, length=min(context.length, MOST_STEPS)), calendar)
    names = ["day", "week", "year"]
    if _measured_inputs(context.exogenous).any():
        names.append("covariates")
    return [term for term in terms if term.name in names]


def _measured_inputs(exogenous: Exogenous) -> np.ndarray:
    """Return a mask of the inputs to cluster on. One series says little of each of many codes."""
    direct = ~exogenous.lingering
    if (direct & exogenous.coded).sum() > _MOST_FLAGS:
        return direct & ~exogenous.coded
    return direct


def effect_features(batch: Batch, terms: Sequence[Term], shocks: Shocks) -> Features:
    """Measure each term once, on what the terms before it leave of the series' square root.

    A series of which values are set aside gets its lag coefficients anew, and the others NaN.
    """
    exogenous = batch.context.exogenous
    no_closure = np.zeros((exogenous.covariates.shape[1], 2), bool)
    batch = screened(batch, shocks, no_closure, None)
    values = batch.counted_values
    exogenous = batch.context.exogenous
    lags = Feature(np.full((len(values), len(batch.lags)), np.nan), np.zeros(len(values)))
    rows = np.flatnonzero(batch.screen.counts.any(1))
    if len(rows):
        coefs = fit_scalar(values[rows], batch.lags).coefs
        lags.values[rows], lags.noise[rows] = lag_feature(coefs, batch.lengths[rows])
    values = Closures.find(values, exogenous, no_closure).hidden(values, exogenous)
    weights = batch.context.weights * ~np.isnan(values)
    context = replace(batch.context, weights=weights)
    left = np.nan_to_num(Link.of(values, 0.5).transform(values))
    means = context.local_mean(left)
    found = {LAGS: lags}

    for term in terms:
        if not isinstance(term, TableTerm):
            found[term.name], effects = _slopes(left - means, context)
        else:
            noise = _mean_square(left - means, weights) + 1e-8
            target = term.target(context, PartialResidual(left, means, weights, noise))
            found[term.name], effects = _shape(term, context, target)
            if term.yearly:
                found[term.name].values[batch.young | (target.noise > _STEP_RATIO * noise)] = np.nan
        left -= effects
    # Half precision saves a driver's memory, and rounds away the last digits that batches change.
    return {
        name: Feature(values.clip(-6e4, 6e4).astype(np.float16), noise)
        for name, (values, noise) in found.items()
    }


def _mean_square(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("nt,nt,nt->n", weights, values, values) / (weights.sum(1) + 1e-12)


def _slopes(y: np.ndarray, context: FitContext) -> tuple[Feature, np.ndarray]:
    """Return the effect of a typical change of each input, and the sum of the effects (n, T)."""
    inputs = context.exogenous.covariates[:, _measured_inputs(context.exogenous)]
    weights = context.weights[:, None] * ~np.isnan(inputs)
    inputs = np.nan_to_num(inputs)
    x = (inputs - moving_mean(inputs, weights, context.window)) * (weights > 0)
    sizes = np.sqrt((weights * x**2).sum(2, keepdims=True))
    moved = sizes > 1e-6 * np.sqrt((weights * inputs**2).sum(2, keepdims=True))
    x *= moved / (sizes + 1e-300)
    grams = (weights * x) @ x.swapaxes(1, 2)
    inverse = np.linalg.inv(grams + _RIDGE * np.eye(x.shape[1]))
    slopes = (inverse @ ((weights * x) @ y[..., None]))[..., 0]
    effects = (slopes[:, None] @ x)[:, 0]
    totals = context.weights.sum(1) + 1e-12
    noise = _mean_square(y - effects, context.weights) / totals
    # This is the trace of ``inverse @ grams @ inverse``.
    noise *= np.einsum("nqq->n", inverse) - _RIDGE * np.einsum("npq,npq->n", inverse, inverse)
    return Feature(slopes / np.sqrt(totals)[:, None], noise), effects


def _shape(
    term: TableTerm, context: FitContext, residual: PartialResidual
) -> tuple[Feature, np.ndarray]:
    """Return the means of a coarse table, and their values (n, T)."""
    cells = term.cells(context.dates)
    size = min(cells.size, _MOST_CELLS)
    cells = cells._replace(numbers=cells.numbers * size // cells.size, size=size)
    shape = _means(CellSummer(cells, context, 1)(residual))
    return shape, np.take_along_axis(shape.values, context.dates.expand(cells.numbers), 1)


def _means(sums: CellSums) -> Feature:
    """Return the means by cell. Their noise is measured by how the two halves differ."""
    total = sums.weights.sum(0) + 1e-12
    halves = sums.values / (sums.weights + 1e-12)
    paired = sums.weights[0] * sums.weights[1] / total
    noise = (paired * (halves[0] - halves[1]) ** 2).sum(1) + PRIOR_CELLS * sums.noise
    noise /= (paired > 0).sum(1) + PRIOR_CELLS
    return Feature(sums.values.sum(0) / total, noise * ((sums.counts > 0) / total).sum(1))
