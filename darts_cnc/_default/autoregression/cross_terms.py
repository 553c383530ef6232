"""Cross terms: what a series' own lags leave, regressed on the lags of its whole cluster."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from darts_cnc._default.autoregression.edges import Edges
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.huber import clipped
from darts_cnc._linear.products import LaggedTerms, lagged_sums
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.ridge import LaggedRidge

# A lag penalised by more than this many times its variance keeps next to nothing, and is skipped.
_NEGLIGIBLE = 30.0
# Up to this penalty, partners explain much of a series, its large errors included.
_LIGHT_PENALTY = 0.01
_MOST_PERSISTENCE = 0.999  # It keeps the prior finite.
# These limit the work. The last pass moves the fit by less than that share of the errors.
_PASSES, _SETTLED = 3, 0.01


@dataclass(frozen=True)
class CrossTerms:
    """A ridge toward zero: lag number r of series j costs ``penalty * rows * variance_j * r²``."""

    penalty: float
    rough: bool  # whether one robust pass will do

    def fit(self, batch: Batch, residuals: np.ndarray, variance: np.ndarray) -> list[Edges]:
        """Fit residuals (n, H, T), given each series' variance. The list is empty, or has one."""
        costs = self.penalty * np.arange(len(batch.lags), 0, -1.0) ** 2
        if not (p := int((costs <= _NEGLIGIBLE).sum())):
            return []
        if self.penalty > _LIGHT_PENALTY:
            residuals = clipped(residuals, batch.row_weights, 2.0)
        found, intercepts = [], np.zeros(residuals.shape[:2])
        for targets, members in _regressions(batch):
            weights = batch.row_weights[targets]
            ridge = LaggedRidge(batch.aligned(members, targets[0]), weights.max(0), batch.lags[-p:])
            usual = ridge.total * (costs[-p:] * variance[members, None] + 1e-9)
            penalties = _with_changes(usual, ridge.persistence().clip(0, _MOST_PERSISTENCE))
            coefs, intercepts[targets] = self._solve(ridge, residuals[targets], weights, penalties)
            found.append((targets.repeat(len(members)), np.tile(members, len(targets)), coefs))
        if not found:
            return []
        owners, sources, coefs = map(np.concatenate, zip(*found))
        return [Edges(owners, sources, coefs, intercepts)]

    def _solve(
        self, ridge: LaggedRidge, residuals: np.ndarray, weights: np.ndarray, penalties: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return coefficients (k * m, H, p) and intercepts (k, H), for k targets and m members.

        A row that one target lacks counts for it as a residual of zero. Under a light penalty,
        further passes put the fitted value there instead, which converges to leaving the row out.
        The same passes take Newton steps on Huber's loss.
        """
        (k, horizon, steps), m = residuals.shape, len(ridge.x)
        shared, light = weights.max(0), self.penalty <= _LIGHT_PENALTY
        y = residuals * weights[:, None]
        factor, last, least = ridge.factored(penalties), None, 0.0
        for passes_left in range((1 if self.rough else _PASSES) if light else 0, -1, -1):
            flat = y.reshape(k * horizon, steps)
            solution = factor.solve(rhs := ridge.rhs(flat))
            by_source = solution.reshape(k, horizon, -1, m).transpose(0, 3, 1, 2)
            coefs = by_source.reshape(k * m, horizon, -1)
            means = flat.sum(1) / ridge.total if light else 0
            intercepts = (means - solution @ ridge.means).reshape(k, horizon)
            if last is not None and (((solution - last[0]) * (rhs - last[1])).sum(1) < least).all():
                break
            if passes_left:
                fitted, pairs = intercepts[..., None].repeat(steps, 2), np.arange(k * m)
                terms = LaggedTerms(coefs.copy(), pairs // m, pairs % m, 0 * pairs, ridge.lags)
                lagged_sums(terms, ridge.x, fitted)
                left = clipped(residuals - fitted, weights, 1.0, newton=True)
                y = fitted * shared + left * weights[:, None]
                last = solution, rhs
                least = _SETTLED * np.einsum("kht,kht,kt->kh", left, left, weights).ravel()
        return coefs, intercepts


def _with_changes(penalties: np.ndarray, persistence: np.ndarray) -> np.ndarray:
    """Return matrices (m, p, p) for the penalties (m, p) on each series' lags.

    The prior's covariance is the mean of two. One puts these penalties on the values x[t], and the
    other on ``(x[t] - ρ x[t - 1]) / √(1 - ρ²)``. Where values last, it is their changes that lead,
    and those are too small to overcome a penalty that suits the values.
    """
    p, variances = penalties.shape[1], 1 / penalties
    filters = np.eye(p) - persistence[:, None, None] * np.eye(p, k=1)
    filters[..., 1:] /= np.sqrt(1 - persistence**2)[:, None, None]
    changes = (filters * variances[:, None]) @ filters.swapaxes(1, 2)
    return np.linalg.inv((changes + variances[:, None] * np.eye(p)) / 2)


def _regressions(batch: Batch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the series of one cluster that share a span, with the members that they may read.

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
