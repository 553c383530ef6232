"""Leads: the lags of one member that clearly moves before a series."""

import numpy as np

from darts_cnc._dynamics.autoregression.edges import Edges
from darts_cnc._linear.batch import Batch, shifted
from darts_cnc._linear.huber import clipped
from darts_cnc._linear.lagged_terms import LaggedTerms
from darts_cnc._linear.moments import group_moments
from darts_cnc._linear.products import Overlap, add_products, lagged_dots, lagged_sums
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.solvers import factorise, substitute
from darts_cnc._runtime.compiled import kernel, subkernel

# A series leads another if their innovations correlate so much, and by so many standard errors.
# Chance then gives no lead among a million pairs and lags.
_LEAD_CORRELATION, _LEAD_ERRORS = 0.5, 6.0
_LEAD_ROWS = 512  # a limit on work
_LEAD_PENALTY = 10.0  # the prior precision of the lead's own coefficient


def fit_leads(batch: Batch, residuals: np.ndarray) -> tuple[Edges, np.ndarray]:
    """Give each series that another clearly leads that leader's lags, outside the panel's ridge.

    One penalty serves the whole panel, so without this step a single strong pair would be
    shrunk as hard as the noise around it. Also return the residuals that remain.
    """
    weights, p = batch.row_weights, len(batch.lags)
    recent = slice(-_LEAD_ROWS + batch.lags[0], None)
    innovations = clipped(residuals[:, :1, recent].copy(), weights[:, recent].copy(), 2.0, False)
    shift = batch.ahead[0]
    leaders, lead_lags = _leaders(
        innovations[:, 0], batch.ends, bounds_of(batch.sizes), batch.lags - shift
    )
    led = np.flatnonzero((leaders >= 0) & ((weights > 0).sum(1) > 4 * p))
    sources, intercepts = (
        np.column_stack([led, leaders[led]]).ravel(),
        np.zeros(residuals.shape[:2]),
    )
    if not len(led):
        return Edges(led, sources, np.zeros((0, len(batch.ahead), p)), intercepts), residuals
    x, left, pairs = batch.aligned(sources, led.repeat(2)), residuals[led], np.arange(len(sources))
    nearest = np.column_stack([np.full(len(led), p - 1), lead_lags[led]])
    distances = np.abs(np.arange(p)[:, None] - nearest[:, None]).reshape(len(led), -1)
    coefs, intercepts[led] = _leads(x, left, weights[led], batch.lags, distances)
    lagged_sums(LaggedTerms(-coefs, pairs // 2, pairs, 0 * pairs, batch.lags), x, left)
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
        factors, solution = grams.copy(), rhs.copy()
        np.einsum("kff->kf", factors)[:] += penalties
        factorise(factors)
        substitute(factors, solution)
        return solution

    explained = (solved(rhs[:, :1], least) * rhs[:, :1]).sum((1, 2))
    unexplained = np.maximum(np.einsum("kt,kt->k", y[:, 0], weighted[:, 0]) - explained, 0)
    noise = unexplained / np.maximum(totals - grams.shape[1], totals / 2)
    solution = solved(rhs, _LEAD_PENALTY * noise[:, None] * (1 + distances) ** 2 + least)
    coefs = solution.reshape(k, horizon, -1, 2).transpose(0, 3, 1, 2).reshape(2 * k, horizon, -1)
    return np.ascontiguousarray(coefs), offset - np.einsum("khf,kf->kh", solution, means)


def _leaders_by_cluster(
    innovations: np.ndarray, ends: np.ndarray, bounds: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    leaders, lead_lags = np.full((2, len(ends)), -1)
    for first, stop in zip(bounds, bounds[1:]) if innovations.shape[1] > _LEAD_ERRORS**2 else ():
        own, m = ends[first:stop], stop - first
        for end in np.unique(own):
            x = shifted(innovations[first:stop].copy(), own - end)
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
    innovations: np.ndarray, ends: np.ndarray, bounds: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the member whose earlier innovations best match each series', or -1, and the lag."""
    leaders, lead_lags = np.full(ends.size, -1), np.full(ends.size, -1)
    for cluster in range(bounds.size - 1):
        first, stop = bounds[cluster], bounds[cluster + 1]
        for head in range(first, stop if stop - first > 1 else first):
            repeated = False
            for i in range(first, head):
                repeated |= ends[i] == ends[head]
            if repeated:
                continue
            x, rows, lo = _unit_innovations(innovations[first:stop], ends[first:stop], ends[head])
            who, lag = _best_matches(x, rows, lo, lags)
            for i in range(first, stop):
                if ends[i] == ends[head] and who[i - first] >= 0:
                    leaders[i], lead_lags[i] = first + who[i - first], lag[i - first]
    return leaders, lead_lags


@subkernel
def _unit_innovations(
    innovations: np.ndarray, ends: np.ndarray, end: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Put all members on the columns of those that end at ``end``, each scaled to unit length.

    Also return how many innovations each has there, and the first column that holds any.
    """
    m, steps = innovations.shape
    x, rows, lo = np.zeros((m, steps)), np.zeros(m), steps
    for i in range(m):
        shift, squares = ends[i] - end, 1e-18
        for t in range(max(shift, 0), min(steps + shift, steps)):
            value = x[i, t] = innovations[i, t - shift]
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
    """Return the other row and the lag that correlate best with each row, or -1."""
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
