"""Leads: the lags of one member that clearly moves before a series."""

import numpy as np

from darts_cnc._estimator.rest.links import Links
from darts_cnc._estimator.rest.own_lags import clipped
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.products import LaggedTerms, Overlap, add_products, lagged_sums
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.ridge import LaggedRidge
from darts_cnc._runtime.compiled import kernel, subkernel

# A series leads another if their surprises correlate this much, and by this many standard errors.
_LEAD_CORRELATION, _LEAD_ERRORS, _LEAD_ROWS = 0.5, 6.0, 512
_LEAD_PENALTY = 10.0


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
        x = batch.aligned(np.array([i, leaders[i]]), i)
        distances = np.abs(np.arange(p)[:, None] - [p - 1, lead_lags[i]]).ravel()
        ridge = LaggedRidge(x, weights[i], batch.lags)
        coefs[k], intercepts[i] = _lead(ridge, residuals[i], weights[i], distances)
        terms = LaggedTerms(-coefs[k], 0 * pair, pair, 0 * pair, batch.lags)
        lagged_sums(terms, x, residuals[i : i + 1])
        residuals[i] = (residuals[i] - intercepts[i, :, None]) * (weights[i] > 0)
    sources = np.column_stack([led, leaders[led]]).ravel()
    links = Links(led.repeat(2), sources, coefs.reshape(-1, len(batch.ahead), p), intercepts)
    return links, residuals


def _lead(
    ridge: LaggedRidge, residuals: np.ndarray, weights: np.ndarray, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress residuals (H, T) on a series and its leader: coefficients (2, H, p), intercepts.

    The penalty is in units of the noise that least squares leaves, so an exact lead is kept whole.
    It grows with each lag's distance from the last own value, or from the lag of the lead.
    """
    level, total = residuals @ weights / ridge.total, ridge.total
    y = residuals - level[:, None]
    sides, least = ridge.sides(y * weights), 1e-10 * ridge.squares.mean() + 1e-12
    unexplained = y[0] ** 2 @ weights - ridge.solve(sides[:1], least)[0] @ sides[0]
    noise = max(unexplained, 0) / max(total - len(distances), total / 2)
    solution = ridge.solve(sides, _LEAD_PENALTY * noise * (1 + distances) ** 2 + least)
    return solution.reshape(len(y), -1, 2).transpose(2, 0, 1), level - solution @ ridge.means


def _leaders_by_cluster(
    surprises: np.ndarray, ends: np.ndarray, bounds: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (leaders, lead_lags), steps = np.full((2, len(ends)), -1), surprises.shape[1]
    for first, stop in zip(bounds, bounds[1:]):
        own, m = ends[first:stop], stop - first
        for end in np.unique(own):
            x = np.pad(surprises[first:stop], ((0, 0), (1, 1)))
            columns = np.arange(1, steps + 1) - (own - end)[:, None]
            x = np.take_along_axis(x, columns.clip(0, steps + 1), 1)
            x, rows = x / np.sqrt((x**2).sum(1, keepdims=True) + 1e-18), (x != 0).sum(1)
            sizes = np.abs([x[:, -lag:] @ x[:, :lag].T for lag in lags]) * (1 - np.eye(m))
            sizes *= sizes**2 * np.minimum.outer(rows, rows) > _LEAD_ERRORS**2
            sizes = sizes.swapaxes(0, 1).reshape(m, -1)
            led = np.flatnonzero((own == end) & (sizes.max(1) > _LEAD_CORRELATION))
            lead_lags[first + led], partners = np.divmod(sizes[led].argmax(1), m)
            leaders[first + led] = first + partners
    return leaders, lead_lags


@kernel(_leaders_by_cluster)
def _leaders(
    surprises: np.ndarray, ends: np.ndarray, bounds: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each series, the member whose earlier surprises best match its own, or -1; the lag."""
    leaders, lead_lags = np.full(ends.size, -1), np.full(ends.size, -1)
    for cluster in range(bounds.size - 1):
        first, stop = bounds[cluster], bounds[cluster + 1]
        for head in range(first, stop if stop - first > 1 else first):
            repeated = False
            for i in range(first, head):
                repeated |= ends[i] == ends[head]
            if repeated:
                continue
            x, rows, lo = _unit_surprises(surprises[first:stop], ends[first:stop], ends[head])
            who, lag = _best_matches(x, rows, lo, lags)
            for i in range(first, stop):
                if ends[i] == ends[head] and who[i - first] >= 0:
                    leaders[i], lead_lags[i] = first + who[i - first], lag[i - first]
    return leaders, lead_lags


@subkernel
def _unit_surprises(
    surprises: np.ndarray, ends: np.ndarray, end: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """All members on the columns of those that end at ``end``, each scaled to unit length.

    Also how many surprises each has there, and the first column that holds any.
    """
    m, steps = surprises.shape
    x, rows, lo = np.zeros((m, steps)), np.zeros(m), steps
    for i in range(m):
        shift, squares = ends[i] - end, 1e-18
        for t in range(max(shift, 0), min(steps + shift, steps)):
            value = x[i, t] = surprises[i, t - shift]
            squares += value * value
            if value != 0:
                rows[i], lo = rows[i] + 1, min(lo, t)
        for t in range(steps):
            x[i, t] /= np.sqrt(squares)
    return x, rows, lo


@subkernel
def _best_matches(
    x: np.ndarray, rows: np.ndarray, lo: int, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of ``x``, the other row and the lag that correlate best, if clearly; or -1."""
    m, steps = x.shape
    who, which = np.full(m, -1), np.full(m, -1)
    best, block = np.full(m, _LEAD_CORRELATION), np.empty((m, m))
    overlapping = sum([count > 0 for count in rows])
    for a, lag in enumerate(lags):
        if lo - lag >= steps or overlapping < 2:
            continue
        block[:] = 0.0
        add_products(x, x, Overlap(lo - lag, lo, steps - lo + lag), 1.0, block)
        for i in range(m):
            for j in range(m):
                size = abs(block[i, j])
                if size > best[i] and i != j and size**2 * min(rows[i], rows[j]) > _LEAD_ERRORS**2:
                    best[i], who[i], which[i] = size, j, a
    return who, which
