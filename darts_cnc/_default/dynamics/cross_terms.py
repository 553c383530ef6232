"""What a series' own lags leave, regressed on a member that leads it, and on its whole cluster."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._numerics.arrays import bounds_of, clipped, distinct_pairs, groups
from darts_cnc._numerics.lagged import LaggedTerms, group_moments, lagged_sums
from darts_cnc._numerics.loops import lagged_dots
from darts_cnc._numerics.regression import LagBatch, LaggedRidge
from darts_cnc._numerics.var import Var
from darts_cnc._runtime.runner import split


class Edges(NamedTuple):
    """No pair of an owner and a source occurs twice."""

    owners: np.ndarray  # (edges,) the series predicted
    sources: np.ndarray  # (edges,) the series read
    coefs: np.ndarray  # (edges, H, k) on the nearest k lags
    intercepts: np.ndarray  # (n, H)


def as_var(blank: Var, parts: Sequence[Edges]) -> Var:
    """Add the parts up to one model."""
    n = len(blank.mean)
    keys = np.unique(np.concatenate([part.owners * n + part.sources for part in parts]))
    coefs = np.zeros((len(keys), len(blank.ahead), len(blank.lags)))
    for part in parts:
        where = np.searchsorted(keys, part.owners * n + part.sources)
        coefs[where, :, -part.coefs.shape[2] :] += part.coefs
    first = np.repeat(bounds_of(blank.sizes)[:-1], blank.sizes)
    return replace(
        blank,
        n_edges=np.bincount(keys // n, minlength=n),
        partners=keys % n - first[keys // n],
        coefs=coefs,
        intercepts=np.sum([part.intercepts for part in parts], axis=0),
    )


# A series leads another if their innovations correlate so much, and by so many standard errors.
# Chance then gives no lead among a million pairs and lags.
_LEAD_CORRELATION = 0.5
_LEAD_ERRORS = 6.0
# Limits on work, and on memory.
_LEAD_ROWS = 512
_LEAD_VALUES = 500_000
_LEAD_PENALTY = 10.0  # the prior precision of the lead's own coefficient


def fit_leads(lagged: LagBatch, residuals: np.ndarray) -> tuple[Edges, np.ndarray]:
    """Give each series that another clearly leads that leader's lags, outside the panel's ridge.

    One penalty serves the whole panel, so without this step a single strong pair would be
    shrunk as hard as the noise around it. Also return the residuals that remain.
    """
    weights = lagged.row_weights
    p = len(lagged.lags)
    recent = slice(-_LEAD_ROWS + lagged.lags[0], None)
    innovations = clipped(residuals[:, :1, recent], weights[:, recent], 2.0)[:, 0]
    leaders, lead_lags = _leaders(innovations.astype(np.float32), lagged)
    led = np.flatnonzero((leaders >= 0) & ((weights > 0).sum(1) > 4 * p))
    sources = np.column_stack([led, leaders[led]]).ravel()
    intercepts = np.zeros(residuals.shape[:2])
    if not len(led):
        return Edges(led, sources, np.zeros((0, len(lagged.ahead), p)), intercepts), residuals
    x = lagged.aligned(sources, led.repeat(2))
    left = residuals[led]
    pairs = np.arange(len(sources))
    nearest = np.column_stack([np.full(len(led), p - 1), lead_lags[led]])
    distances = np.abs(np.arange(p)[:, None] - nearest[:, None]).reshape(len(led), -1)
    coefs, intercepts[led] = _leads(x, left, weights[led], lagged.lags, distances)
    lagged_sums(LaggedTerms(-coefs, pairs // 2, pairs, 0 * pairs, lagged.lags), x, left)
    residuals = residuals.copy()
    residuals[led] = (left - intercepts[led, :, None]) * (weights[led, None] > 0)
    return Edges(led.repeat(2), sources, coefs, intercepts), residuals


def _leads(
    x: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    lags: np.ndarray,
    distances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Regress residuals (k, H, T) on each series and its leader, which alternate in ``x``.

    The penalty is in units of the noise that least squares leaves, so an exact lead is kept whole.
    It grows with each lag's distance from the last own value, or from the lag of the lead.
    Return coefficients (2 k, H, p) and intercepts (k, H).
    """
    k, horizon, steps = residuals.shape
    grams, means, totals = group_moments(x.reshape(k, 2, steps), weights, lags)
    offset = np.einsum("kht,kt->kh", residuals, weights) / totals[:, None]
    y = residuals - offset[..., None]
    weighted = y * weights[:, None]
    dots = lagged_dots(x, weighted.repeat(2, 0), lags).reshape(k, 2, horizon, -1)
    rhs = dots.transpose(0, 2, 3, 1).reshape(k, horizon, -1)
    least = 1e-10 * np.einsum("kff->k", grams)[:, None] / grams.shape[1] + 1e-12

    def solved(rhs: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        matrices = grams + penalties[..., None] * np.eye(grams.shape[1])
        return np.linalg.solve(matrices, rhs.swapaxes(1, 2)).swapaxes(1, 2)

    explained = (solved(rhs[:, :1], least) * rhs[:, :1]).sum((1, 2))
    unexplained = np.maximum(np.einsum("kt,kt->k", y[:, 0], weighted[:, 0]) - explained, 0)
    noise = unexplained / np.maximum(totals - grams.shape[1], totals / 2)
    solution = solved(rhs, _LEAD_PENALTY * noise[:, None] * (1 + distances) ** 2 + least)
    coefs = solution.reshape(k, horizon, -1, 2).transpose(0, 3, 1, 2).reshape(2 * k, horizon, -1)
    return np.ascontiguousarray(coefs), offset - np.einsum("khf,kf->kh", solution, means)


def _leaders(innovations: np.ndarray, lagged: LagBatch) -> np.ndarray:
    """Return the member whose earlier innovations best match each series', or -1, and the lag.

    A cluster is read once for each distinct end of its members, and those of one size together.
    """
    n, steps = innovations.shape
    sizes = lagged.sizes
    lags = lagged.lags - lagged.ahead[0]
    clusters, ends, _ = distinct_pairs(np.arange(len(sizes)).repeat(sizes), lagged.ends)
    found = np.full((2, n), -1)
    firsts = bounds_of(sizes)[clusters]
    sizes = sizes[clusters]
    windows = sliding_window_view(np.pad(innovations, ((0, 0), (steps, steps))), steps, 1)
    for alike in groups(sizes):
        m = sizes[alike[0]]
        for run in split(np.full(len(alike), m * (steps + m * len(lags))), _LEAD_VALUES):
            members = firsts[alike[run], None] + np.arange(m)
            early = (ends[alike[run], None] - lagged.ends[members]).clip(-steps, steps)
            matches = _clear_correlations(windows[members, steps + early], lags)
            led = (early == 0) & (matches.max(2) > _LEAD_CORRELATION)
            lag, partner = np.divmod(matches[led].argmax(1), m)
            found[:, members[led]] = members[led.nonzero()[0], partner], lag
    return found


def _clear_correlations(x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return each row's (k, m, T) clear correlations (k, m, lags * m) with the others' past."""
    counts = np.count_nonzero(x, 2)
    k, m, _ = x.shape
    x /= np.sqrt(np.einsum("kmt,kmt->km", x, x) + 1e-18)[..., None]
    sizes = np.abs(np.stack([x[..., -lag:] @ x[..., :lag].swapaxes(1, 2) for lag in lags], 2))
    overlaps = np.minimum(counts[:, :, None], counts[:, None]) * ~np.eye(m, dtype=bool)
    return (sizes * (sizes**2 * overlaps[:, :, None] > _LEAD_ERRORS**2)).reshape(k, m, -1)


# A lag penalised by more than this many times its variance keeps next to nothing, and is skipped.
_NEGLIGIBLE = 30.0
# Up to this penalty, partners explain much of a series, its large errors included.
_LIGHT_PENALTY = 0.01
_MOST_PERSISTENCE = 0.999  # It keeps the prior finite.
# These limit the work. The last pass moves the fit by less than that share of the errors.
_PASSES = 3
_SETTLED = 0.01


@dataclass(frozen=True)
class CrossTerms:
    """A ridge toward zero: lag number r of series j costs ``penalty * rows * variance_j * r²``."""

    penalty: float
    rough: bool  # whether one robust pass will do

    def fit(self, lagged: LagBatch, residuals: np.ndarray, variance: np.ndarray) -> list[Edges]:
        """Fit residuals (n, H, T), given each series' variance. The list is empty, or has one."""
        costs = self.penalty * np.arange(len(lagged.lags), 0, -1.0) ** 2
        p = int((costs <= _NEGLIGIBLE).sum())
        if not p:
            return []
        if self.penalty > _LIGHT_PENALTY:
            residuals = clipped(residuals, lagged.row_weights, 2.0)
        found = []
        intercepts = np.zeros(residuals.shape[:2])
        for targets, members in _regressions(lagged):
            weights = lagged.row_weights[targets]
            ridge = LaggedRidge(
                lagged.aligned(members, targets[0]), weights.max(0), lagged.lags[-p:]
            )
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
        k, horizon, steps = residuals.shape
        m = len(ridge.x)
        shared = weights.max(0)
        light = self.penalty <= _LIGHT_PENALTY
        y = residuals * weights[:, None]
        factor = ridge.factored(penalties)
        last = None
        least = 0.0
        for passes_left in range((1 if self.rough else _PASSES) if light else 0, -1, -1):
            flat = y.reshape(k * horizon, steps)
            rhs = ridge.rhs(flat)
            solution = factor.solve(rhs)
            by_source = solution.reshape(k, horizon, -1, m).transpose(0, 3, 1, 2)
            coefs = by_source.reshape(k * m, horizon, -1)
            means = flat.sum(1) / ridge.total if light else 0
            intercepts = (means - solution @ ridge.means).reshape(k, horizon)
            if last is not None and (((solution - last[0]) * (rhs - last[1])).sum(1) < least).all():
                break
            if passes_left:
                fitted = intercepts[..., None].repeat(steps, 2)
                pairs = np.arange(k * m)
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
    p = penalties.shape[1]
    variances = 1 / penalties
    filters = np.eye(p) - persistence[:, None, None] * np.eye(p, k=1)
    filters[..., 1:] /= np.sqrt(1 - persistence**2)[:, None, None]
    changes = (filters * variances[:, None]) @ filters.swapaxes(1, 2)
    return np.linalg.inv((changes + variances[:, None] * np.eye(p)) / 2)


def _regressions(lagged: LagBatch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the series of one cluster that share a span, with the members that they may read.

    Those are the members still running when the span ends: one that stopped long before would
    be unknown at every forecast.
    """
    bounds = bounds_of(lagged.sizes)
    back = -lagged.lags[0]
    spans = list(zip(lagged.ends.tolist(), lagged.lengths.tolist()))
    trained = np.any(lagged.row_weights, axis=1).tolist()
    starts = lagged.ends - lagged.lengths
    for lo, hi in zip(bounds.tolist(), bounds[1:].tolist()):
        by_span: dict[tuple[int, int], list[int]] = {}
        for i in range(lo, hi):
            if trained[i]:
                by_span.setdefault(spans[i], []).append(i)
        for (end, _), targets in by_span.items():
            running = (lagged.ends[lo:hi] >= end - back) & (starts[lo:hi] < end - back)
            members = lo + running.nonzero()[0]
            if len(members) > 1:
                yield np.array(targets), members
