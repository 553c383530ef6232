"""Cross terms: what a series' own lags leave, regressed on the lags of its cluster."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from darts_cnc._estimator.own_lags import clipped
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.kernels import add_products, joint_moments, kernel, lagged_sums
from darts_cnc._linear.least_squares import solve_positive
from darts_cnc._linear.ragged import bounds_of

# A lag penalised by more than this many times its variance keeps next to nothing, and is skipped.
_NEGLIGIBLE = 30.0
# Under this penalty the residuals are mostly signal: they are not clipped, and gaps are refined.
_LIGHT = 0.01
_GAP_PASSES = 3
# A series leads another if their surprises correlate this much, and by this many standard errors.
_LEAD_CORRELATION, _LEAD_ERRORS, _LEAD_ROWS = 0.5, 6.0, 512
_LEAD_PENALTY = 10.0


@dataclass(frozen=True)
class Links:
    """Terms to add to a model. No (owner, source) pair occurs twice."""

    owners: np.ndarray  # (links,) the series predicted
    sources: np.ndarray  # (links,) the series read
    coefs: np.ndarray  # (links, H, k) on the nearest k lags
    intercepts: np.ndarray  # (n, H)


def fit_leads(batch: Batch, residuals: np.ndarray) -> tuple[Links, np.ndarray]:
    """Give each series that another clearly leads that leader's lags, outside the panel's ridge.

    One penalty serves the whole panel, so without this step a single strong pair would be
    shrunk as hard as the noise around it. Also returns the residuals that remain.
    """
    weights, p = batch.row_weights, len(batch.lags)
    recent = slice(-_LEAD_ROWS + batch.lags[0], None)
    surprises = clipped(residuals[:, :1, recent].copy(), weights[:, recent].copy(), 2.0, False)
    shift = batch.ahead[0]
    leaders, lead_lags = _leaders(
        surprises[:, 0], batch.ends, bounds_of(batch.sizes), batch.lags - shift
    )
    led = np.flatnonzero((leaders >= 0) & ((weights > 0).sum(1) > 4 * p))
    coefs = np.zeros((len(led), 2, len(batch.ahead), p))
    intercepts = np.zeros(residuals.shape[:2])
    residuals = residuals.copy() if len(led) else residuals
    pair = np.arange(2)
    for k, i in enumerate(led.tolist()):
        x, own = _aligned(batch, np.array([i, leaders[i]]), i), slice(i, i + 1)
        distances = np.abs(np.arange(p)[:, None] - [p - 1, lead_lags[i]]).ravel()
        coefs[k], intercepts[i] = _lead(x, residuals[i], weights[i], batch.lags, distances)
        lagged_sums(-coefs[k], 0 * pair, pair, 0 * pair, batch.lags, x, residuals[own])
        residuals[i] = (residuals[i] - intercepts[i, :, None]) * (weights[i] > 0)
    sources = np.column_stack([led, leaders[led]]).ravel()
    return Links(
        np.repeat(led, 2), sources, coefs.reshape(-1, len(batch.ahead), p), intercepts
    ), residuals


def _lead(
    x: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    lags: np.ndarray,
    distances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Ridge of residuals (H, T) on the lags of a series and of its leader, ``x`` (2, T).

    The penalty is in units of the noise that least squares leaves, so an exact lead is kept whole.
    It grows with each lag's distance from the last own value, or from the lag of the lead.
    """
    gram, means, total = joint_moments(x, weights, lags)
    level = residuals @ weights / total
    y = residuals - level[:, None]
    sides, least = _lagged_cross(y * weights, x, lags), 1e-10 * gram.trace() / len(gram) + 1e-12
    free = solve_positive(gram + least * np.eye(len(gram)), sides[:1])[0]
    noise = max(y[0] ** 2 @ weights - free[0] @ sides[0], 0) / max(total - len(gram), total / 2)
    solution = solve_positive(
        gram + np.diag(_LEAD_PENALTY * noise * (1 + distances) ** 2 + least), sides
    )[0]
    return solution.reshape(len(y), -1, 2).transpose(2, 0, 1), level - solution @ means


def fit_cross(
    batch: Batch,
    residuals: np.ndarray,
    variance: np.ndarray,
    n_lags: np.ndarray,
    penalty: float,
    robust: bool,
) -> Links | None:
    """Ridge toward zero: lag number r of series j costs ``penalty * rows * variance_j * r^2``.

    Series i reads no more than the nearest ``n_lags[i]`` lags.
    """
    costs = penalty * np.arange(len(batch.lags), 0, -1.0) ** 2
    kept = int((costs <= _NEGLIGIBLE).sum())
    if not kept:
        return None
    if robust and penalty >= _LIGHT:
        residuals = clipped(residuals, batch.row_weights, 2.0, False)
    owners, sources, blocks = [], [], []
    intercepts = np.zeros(residuals.shape[:2])
    for targets, members in _frames(batch):
        if not (p := min(kept, n_lags[targets[0]])):
            continue
        block = np.zeros((len(targets) * len(members), len(batch.ahead), kept))
        block[..., -p:], intercepts[targets] = _ridge(
            _aligned(batch, members, targets[0]),
            residuals[targets],
            batch.row_weights[targets],
            batch.lags[-p:],
            (costs[-p:, None] * variance[members] + 1e-9).ravel(),
            penalty < _LIGHT,
        )
        owners.append(targets.repeat(len(members)))
        sources.append(members[None].repeat(len(targets), 0).ravel())
        blocks.append(block)
    if not blocks:
        return None
    coefs = np.concatenate(blocks)
    return Links(np.concatenate(owners), np.concatenate(sources), coefs, intercepts)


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


def _aligned(batch: Batch, members: np.ndarray, target: int) -> np.ndarray:
    """The members' values on the target's columns; zero where a member has none."""
    x, shifts = batch.values[members], batch.ends[members] - batch.ends[target]
    for k in shifts.nonzero()[0]:
        shift = shifts[k]
        x[k] = np.roll(x[k], shift)
        x[k, slice(shift) if shift > 0 else slice(shift, None)] = 0
    return x


def _ridge(
    x: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    lags: np.ndarray,
    costs: np.ndarray,
    light: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Regress residuals (k, H, T) on the lags of ``x`` (m, T), with one Gram matrix for all.

    A row that one target lacks counts for it as a residual of zero. Under a ``light`` penalty,
    further passes put the fitted value there instead, which converges to leaving the row out.
    """
    (k, horizon, steps), m = residuals.shape, len(x)
    shared = weights.max(0)
    gram, means, total = joint_moments(x, shared, lags)
    gram.ravel()[:: len(gram) + 1] += total * costs
    known = y = residuals * weights[:, None]
    for passes_left in range(_GAP_PASSES if light and (weights != shared).any() else 0, -1, -1):
        flat = y.reshape(k * horizon, steps)
        sides = _lagged_cross(flat, x, lags) - flat.sum(1)[:, None] * means
        solution = solve_positive(gram, sides)[0]
        by_source = solution.reshape(k, horizon, -1, m).transpose(0, 3, 1, 2)
        coefs = by_source.reshape(k * m, horizon, -1)
        level = flat.sum(1) / total if light else 0
        intercepts = (level - solution @ means).reshape(k, horizon)
        if passes_left:
            fitted, pairs = intercepts[..., None].repeat(steps, 2), np.arange(k * m)
            lagged_sums(coefs.copy(), pairs // m, pairs % m, 0 * pairs, lags, x, fitted)
            y = known + fitted * (shared - weights)[:, None]
    return coefs, intercepts


@kernel
def _lagged_cross(y: np.ndarray, x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """``y @ design(x, lags)``, over the origins that have all lags."""
    k, m, lo = y.shape[0], x.shape[0], -lags[0]
    out, block = np.empty((k, lags.size * m)), np.empty((k, m))
    for a in range(lags.size):
        block[:] = 0.0
        add_products(y, lo, x, lo + lags[a], y.shape[1] - lo, 1.0, block)
        for i in range(k):
            for j in range(m):
                out[i, a * m + j] = block[i, j]
    return out


@kernel
def _leaders(
    surprises: np.ndarray, ends: np.ndarray, bounds: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each series, the member whose earlier surprises best match its own, or -1; the lag."""
    n, steps = surprises.shape
    leaders, lead_lags = np.full(n, -1), np.full(n, -1)
    for cluster in range(bounds.size - 1):
        first, m = bounds[cluster], bounds[cluster + 1] - bounds[cluster]
        for head in range(m):
            end, repeated = ends[first + head], False
            for i in range(head):
                repeated |= ends[first + i] == end
            if repeated or m == 1:
                continue
            # All members on the columns of those that end here, each scaled to unit length.
            x, rows, lo = np.zeros((m, steps)), np.zeros(m), steps
            for i in range(m):
                shift, squares = ends[first + i] - end, 1e-18
                for t in range(max(shift, 0), min(steps + shift, steps)):
                    value = x[i, t] = surprises[first + i, t - shift]
                    squares += value * value
                    if value != 0:
                        rows[i], lo = rows[i] + 1, min(lo, t)
                for t in range(steps):
                    x[i, t] /= np.sqrt(squares)
            overlapping = sum([count > 0 for count in rows])
            best, block = np.full(m, _LEAD_CORRELATION), np.empty((m, m))
            for a, lag in enumerate(lags):
                if lo - lag < steps and overlapping > 1:
                    block[:] = 0.0
                    add_products(x, lo - lag, x, lo, steps - lo + lag, 1.0, block)
                    for i in range(m):
                        for j in range(m):
                            size = abs(block[i, j])
                            if size > best[i] and i != j and ends[first + i] == end:  # noqa: SIM102
                                if size * size * min(rows[i], rows[j]) > _LEAD_ERRORS**2:
                                    best[i], leaders[first + i] = size, first + j
                                    lead_lags[first + i] = a
    return leaders, lead_lags
