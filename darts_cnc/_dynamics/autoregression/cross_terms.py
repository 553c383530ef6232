"""Cross terms: what a series' own lags leave, regressed on the lags of its cluster."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from darts_cnc._dynamics.autoregression.edges import Edges
from darts_cnc._dynamics.autoregression.own_lags import clipped
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._linear.products import lagged_sums
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.ridge import LaggedRidge

# A lag penalised by more than this many times its variance keeps next to nothing, and is skipped.
_NEGLIGIBLE = 30.0
# Up to this penalty, partners explain much of a series, its large errors included.
LIGHT_PENALTY = 0.01
_PASSES = 3
# A pass is the last if it moves the fit by less than this share of the errors, in squares.
_SETTLED = 0.01


class CrossSettings(NamedTuple):
    cross_penalty: float
    robust: bool


def fit_cross(
    batch: Batch,
    residuals: np.ndarray,
    variance: np.ndarray,
    n_lags: np.ndarray,
    settings: "CrossSettings",
    *,
    rough: bool,
) -> Edges | None:
    """Ridge toward zero: lag number r of series j costs ``penalty * rows * variance_j * r^2``.

    Series i reads no more than the nearest ``n_lags[i]`` lags.
    """
    penalty = settings.cross_penalty
    costs = penalty * np.arange(len(batch.lags), 0, -1.0) ** 2
    kept = int((costs <= _NEGLIGIBLE).sum())
    if not kept:
        return None
    if settings.robust and penalty > LIGHT_PENALTY:
        residuals = clipped(residuals, batch.row_weights, 2.0, False)
    owners, sources, blocks = [], [], []
    intercepts = np.zeros(residuals.shape[:2])
    for targets, members in _frames(batch):
        if not (p := min(kept, n_lags[targets[0]])):
            continue
        block = np.zeros((len(targets) * len(members), len(batch.ahead), kept))
        weights = batch.row_weights[targets]
        ridge = LaggedRidge(batch.aligned(members, targets[0]), weights.max(0), batch.lags[-p:])
        penalties = ridge.total * (costs[-p:, None] * variance[members] + 1e-9).ravel()
        block[..., -p:], intercepts[targets] = _regress(
            ridge, residuals[targets], weights, penalties, settings, rough=rough
        )
        owners.append(targets.repeat(len(members)))
        sources.append(members[None].repeat(len(targets), 0).ravel())
        blocks.append(block)
    if not blocks:
        return None
    coefs = np.concatenate(blocks)
    return Edges(np.concatenate(owners), np.concatenate(sources), coefs, intercepts)


def _frames(batch: Batch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Series of one cluster that share a span, each time with the members that they may read.

    Those are the members still running when the span ends: one that stopped long before would
    be unknown at every forecast.
    """
    bounds, back = bounds_of(batch.sizes), -batch.lags[0]
    spans = list(zip(batch.ends.tolist(), batch.lengths.tolist()))
    trained, starts = np.any(batch.row_weights, axis=1).tolist(), batch.ends - batch.lengths
    for lo, hi in zip(bounds.tolist(), bounds[1:].tolist()):
        by_span: dict[tuple[int, int], list[int]] = {}
        for i in range(lo, hi):
            if trained[i]:
                by_span.setdefault(spans[i], []).append(i)
        for (end, _), targets in by_span.items():
            running = (batch.ends[lo:hi] >= end - back) & (starts[lo:hi] < end - back)
            if len(members := lo + running.nonzero()[0]) > 1:
                yield np.array(targets), members


def _regress(
    ridge: LaggedRidge,
    residuals: np.ndarray,
    weights: np.ndarray,
    penalties: np.ndarray,
    settings: "CrossSettings",
    *,
    rough: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (k * m, H, p) and intercepts (k, H), for residuals (k, H, T) and m members.

    A row that one target lacks counts for it as a residual of zero. Under a light penalty,
    further passes put the fitted value there instead, which converges to leaving the row out.
    The same passes take Newton steps on Huber's loss.
    """
    (k, horizon, steps), m = residuals.shape, len(ridge.x)
    shared, light = weights.max(0), settings.cross_penalty <= LIGHT_PENALTY
    y, refined = residuals * weights[:, None], settings.robust or (weights != shared).any()
    factor, last, least = ridge.factored(penalties), None, 0.0
    for passes_left in range((1 if rough else _PASSES) if light and refined else 0, -1, -1):
        flat = y.reshape(k * horizon, steps)
        solution = factor.solve(rhs := ridge.rhs(flat))
        by_source = solution.reshape(k, horizon, -1, m).transpose(0, 3, 1, 2)
        coefs = by_source.reshape(k * m, horizon, -1)
        level = flat.sum(1) / ridge.total if light else 0
        intercepts = (level - solution @ ridge.means).reshape(k, horizon)
        if last is not None and (((solution - last[0]) * (rhs - last[1])).sum(1) < least).all():
            break
        if passes_left:
            fitted, pairs = intercepts[..., None].repeat(steps, 2), np.arange(k * m)
            terms = LaggedTerms(coefs.copy(), pairs // m, pairs % m, 0 * pairs, ridge.lags)
            lagged_sums(terms, ridge.x, fitted)
            left = residuals - fitted
            left = clipped(left, weights, 1.0, True) if settings.robust else left
            y = fitted * shared + left * weights[:, None]
            last = solution, rhs
            least = _SETTLED * np.einsum("kht,kht,kt->kh", left, left, weights).ravel()
    return coefs, intercepts
