"""Leads: the lags of one member that clearly moves before a series."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._default.autoregression.edges import Edges
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.huber import clipped
from darts_cnc._linear.moments import group_moments
from darts_cnc._linear.products import LaggedTerms, lagged_dots, lagged_sums
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, groups
from darts_cnc._runtime.batches import split

# A series leads another if their innovations correlate so much, and by so many standard errors.
# Chance then gives no lead among a million pairs and lags.
_LEAD_CORRELATION, _LEAD_ERRORS = 0.5, 6.0
_LEAD_ROWS, _LEAD_VALUES = 512, 500_000  # limits on work, and on memory
_LEAD_PENALTY = 10.0  # the prior precision of the lead's own coefficient


def fit_leads(batch: Batch, residuals: np.ndarray) -> tuple[Edges, np.ndarray]:
    """Give each series that another clearly leads that leader's lags, outside the panel's ridge.

    One penalty serves the whole panel, so without this step a single strong pair would be
    shrunk as hard as the noise around it. Also return the residuals that remain.
    """
    weights, p = batch.row_weights, len(batch.lags)
    recent = slice(-_LEAD_ROWS + batch.lags[0], None)
    innovations = clipped(residuals[:, :1, recent], weights[:, recent], 2.0)[:, 0]
    leaders, lead_lags = _leaders(innovations.astype(np.float32), batch)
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
        matrices = grams + penalties[..., None] * np.eye(grams.shape[1])
        return np.linalg.solve(matrices, rhs.swapaxes(1, 2)).swapaxes(1, 2)

    explained = (solved(rhs[:, :1], least) * rhs[:, :1]).sum((1, 2))
    unexplained = np.maximum(np.einsum("kt,kt->k", y[:, 0], weighted[:, 0]) - explained, 0)
    noise = unexplained / np.maximum(totals - grams.shape[1], totals / 2)
    solution = solved(rhs, _LEAD_PENALTY * noise[:, None] * (1 + distances) ** 2 + least)
    coefs = solution.reshape(k, horizon, -1, 2).transpose(0, 3, 1, 2).reshape(2 * k, horizon, -1)
    return np.ascontiguousarray(coefs), offset - np.einsum("khf,kf->kh", solution, means)


def _leaders(innovations: np.ndarray, batch: Batch) -> np.ndarray:
    """Return the member whose earlier innovations best match each series', or -1, and the lag.

    A cluster is read once for each distinct end of its members, and those of one size together.
    """
    (n, steps), sizes, lags = innovations.shape, batch.sizes, batch.lags - batch.ahead[0]
    clusters, ends, _ = distinct_pairs(np.arange(len(sizes)).repeat(sizes), batch.ends)
    found, firsts, sizes = np.full((2, n), -1), bounds_of(sizes)[clusters], sizes[clusters]
    windows = sliding_window_view(np.pad(innovations, ((0, 0), (steps, steps))), steps, 1)
    for alike in groups(sizes):
        m = sizes[alike[0]]
        for run in split(np.full(len(alike), m * (steps + m * len(lags))), _LEAD_VALUES):
            members = firsts[alike[run], None] + np.arange(m)
            early = (ends[alike[run], None] - batch.ends[members]).clip(-steps, steps)
            matches = _correlations(windows[members, steps + early], lags)
            led = (early == 0) & (matches.max(2) > _LEAD_CORRELATION)
            lag, partner = np.divmod(matches[led].argmax(1), m)
            found[:, members[led]] = members[led.nonzero()[0], partner], lag
    return found


def _correlations(x: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return each row's (k, m, T) clear correlations (k, m, lags * m) with the others' past."""
    counts, (k, m, _) = np.count_nonzero(x, 2), x.shape
    x /= np.sqrt(np.einsum("kmt,kmt->km", x, x) + 1e-18)[..., None]
    sizes = np.abs(np.stack([x[..., -lag:] @ x[..., :lag].swapaxes(1, 2) for lag in lags], 2))
    overlaps = np.minimum(counts[:, :, None], counts[:, None]) * ~np.eye(m, dtype=bool)
    return (sizes * (sizes**2 * overlaps[:, :, None] > _LEAD_ERRORS**2)).reshape(k, m, -1)
