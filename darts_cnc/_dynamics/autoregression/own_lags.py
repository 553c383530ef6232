"""Each series' own autoregression, shrunk toward its cluster's, and that toward the panel's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from darts_cnc._linear.batch import Batch
from darts_cnc._linear.lagged_terms import own_terms
from darts_cnc._linear.moments import series_moments
from darts_cnc._linear.products import lagged_dots, lagged_sums
from darts_cnc._linear.ragged import run_sums
from darts_cnc._linear.solvers import factorise, substitute
from darts_cnc._runtime.compiled import kernel

_ROBUST_PASSES = 2
_PANEL_PENALTY = 100.0
_DRIFT_ERRORS = 2.0


class OwnSettings(NamedTuple):
    """All that the own lags of a variant depend on."""

    n_profiles: int
    pool_penalty: float
    level_penalty: float
    robust: bool


@dataclass(frozen=True)
class OwnFit:
    batch: Batch
    coefs: np.ndarray  # (n, H, p)
    intercepts: np.ndarray  # (n, H)
    panel: np.ndarray  # (H, p)

    def errors(self) -> np.ndarray:
        """(n, H, T) by origin. They mean nothing where there is no training row."""
        batch = self.batch
        n, steps = batch.values.shape
        out = np.zeros((n, len(batch.ahead), steps))
        for h, offset in enumerate(batch.ahead):
            target = out[:, h, : max(steps - offset, 0)]
            np.subtract(batch.values[:, offset:], self.intercepts[:, h, None], out=target)
        lagged_sums(own_terms(-self.coefs, batch.lags), batch.values, out)
        return out

    @cached_property
    def residuals(self) -> np.ndarray:
        """The errors, with zeros there."""
        return self.errors() * (self.batch.row_weights[:, None] > 0)


class OwnRegression:
    """The moments of one batch, kept so that each choice of settings costs only a solve."""

    def __init__(
        self, batch: Batch, usable: np.ndarray, intercept: bool, clips: np.ndarray
    ) -> None:
        """``usable`` (n, p) says which lags each series may have."""
        needed, self.has_all_lags = np.any(usable, axis=0), np.all(usable, axis=1)
        self.batch = batch = replace(batch, lags=batch.lags[needed] if needed.any() else batch.lags)
        grams, means, self.totals = series_moments(batch.values, batch.row_weights, batch.offsets)
        if not intercept:
            grams += self.totals[:, None, None] * means[:, :, None] * means[:, None]
            means[:] = 0
        size, self.intercept, self.clips = len(batch.lags), intercept, clips
        self.usable = np.ones((len(usable), size + len(batch.ahead)), bool)
        self.usable[:, :size] = usable[:, -size:]
        if not self.usable.all():
            grams *= self.usable[:, None] & self.usable[:, :, None]
        self.usable = self.usable[:, None, :size]
        self.grams, self.rhs = grams[:, :size, :size], grams[:, size:, :size]
        self.feature_means, self.target_means = means[:, :size], means[:, size:]
        self.variance = grams[:, size, size] / np.maximum(self.totals, 1e-9)
        # Distant lags matter less, and are estimated no better: they are shrunk harder.
        self.ranks = np.arange(size, 0, -1.0)

        factors = self.grams + 1e-3 * np.eye(size)
        factorise(factors)
        free = self.rhs[:, :1].copy()
        substitute(factors, free)
        squares = grams[:, size, size] - np.einsum("nf,nf->n", free[:, 0], self.rhs[:, 0])
        # Where rows are too few to measure the noise, it is taken to be the whole variance.
        spare = np.maximum(self.totals - size - 1, 0)
        doubt = np.maximum(5 - spare, 0)
        self.noise = (np.maximum(squares, 0) + doubt * self.variance) / (spare + doubt) + 1e-9

    def fit(self, settings: OwnSettings, known: np.ndarray | None, rough: bool) -> OwnFit:
        """Minimise ``|y - Xw|^2 + pool_penalty * noise * sum_l rank_l (w_l - pooled_l)^2``.

        The cluster's pooled fit is drawn in the same way to the panel's, which is
        ``known`` (H, all lags), or else the batch stands for the panel.

        The level prior adds ``level_penalty * rows * noise * (sum_l w_l - 1)^2``. Least squares
        is biased toward a return to the old mean, which is costly once a level has moved. It is
        left out where the seasonal lags are, or one odd day would count as a new level.

        The robust passes replace ``y`` by the fit plus its clipped residual, which is a Newton
        step on Huber's loss that reuses the factors.
        """
        batch, sizes = self.batch, self.batch.sizes
        typical = run_sums(self.noise, 1 / sizes.repeat(sizes), sizes).repeat(sizes)
        precisions = 1 / (self.noise + 0.1 * typical)
        # A whole cluster may be all but noiseless, and must not speak for the panel.
        panel_precisions = 1 / (self.noise + 0.1 * self.noise.mean())
        level = (settings.level_penalty * self.totals * self.noise * self.has_all_lags)[
            :, None, None
        ]
        factors = self.grams + level
        pooled_factors = run_sums(factors, precisions, sizes)
        panel_factors = run_sums(factors, panel_precisions, sizes.sum(keepdims=True))[0]
        panel_factors += np.diag(self.ranks)
        pooled_factors += np.diag(
            panel_penalty := (min(settings.pool_penalty, _PANEL_PENALTY) + 1) * self.ranks
        )
        penalty = settings.pool_penalty * self.noise[:, None] * self.ranks + 1e-8
        np.einsum("nff->nf", factors)[:] += penalty
        factorise(pooled_factors)
        factorise(factors)

        rhs, target_means = self.rhs, self.target_means
        for passes_left in range(settings.robust * (1 if rough else _ROBUST_PASSES), -1, -1):
            pooled = run_sums(rhs := rhs + level, precisions, sizes)
            if known is None:
                panel_rhs = (panel_precisions @ rhs.reshape(len(rhs), -1)).reshape(rhs.shape[1:])
                panel = np.linalg.solve(panel_factors, panel_rhs.T).T
            else:
                panel = known[:, -len(self.ranks) :]
            pooled += (panel_penalty - self.ranks) * panel
            substitute(pooled_factors, pooled)
            coefs = rhs + penalty[:, None] * pooled.repeat(sizes, 0)
            coefs *= self.usable
            substitute(factors, coefs)
            explained = np.einsum("nhf,nf->nh", coefs, self.feature_means)
            intercepts = target_means - explained
            if (settings.level_penalty or settings.pool_penalty) and not passes_left:
                intercepts *= self._drift_share(intercepts)
            fit = OwnFit(batch, coefs, intercepts, panel)
            if passes_left:
                steps = clipped(errors := fit.errors(), batch.row_weights, 1.0, True)
                steps[~self.clips] = errors[~self.clips]
                steps *= batch.row_weights[:, None]
                moved = steps.sum(2) * self.intercept
                dots = lagged_dots(batch.values, steps, batch.lags)
                rhs = coefs @ self.grams + dots - moved[..., None] * self.feature_means[:, None]
                rhs *= self.usable
                target_means = target_means + moved / np.maximum(self.totals, 1e-9)[:, None]
        return fit

    def _drift_share(self, intercepts: np.ndarray) -> np.ndarray:
        """Under lasting lags an intercept is a drift. Only what exceeds its error is kept."""
        rows = np.maximum(self.totals, 1e-3)[:, None]
        doubt = _DRIFT_ERRORS**2 * (self.noise[:, None] + 10 / rows**2) / rows
        return 1 - (doubt / np.maximum(intercepts**2, doubt)) ** 2


def _clipped_all(
    residuals: np.ndarray, weights: np.ndarray, width: float, newton: bool
) -> np.ndarray:
    sizes, shares = (
        np.abs(residuals),
        (weights / (weights.sum(1, keepdims=True) + 1e-300))[..., None],
    )
    limits = width * (sizes @ shares)
    boosts = 1 / np.maximum((sizes <= limits) @ shares, 0.3) if newton else 1.0
    return boosts * np.maximum(np.minimum(residuals, limits), -limits)


@kernel(_clipped_all)
def clipped(residuals: np.ndarray, weights: np.ndarray, width: float, newton: bool) -> np.ndarray:
    """Residuals (n, H, T) cut at ``width`` times their mean size.

    With ``newton`` they are divided by the share left uncut, the curvature of Huber's loss.
    """
    out = np.empty(residuals.shape)
    for i in range(residuals.shape[0]):
        w = weights[i]
        for h in range(residuals.shape[1]):
            r, result, size, total, uncut = residuals[i, h], out[i, h], 0.0, 1e-300, 0.0
            for t in range(r.size):
                size, total = size + w[t] * abs(r[t]), total + w[t]
            limit = width * size / total
            for t in range(r.size):
                uncut += w[t] if abs(r[t]) <= limit else 0.0
            boost = 1 / max(uncut / total, 0.3) if newton else 1.0
            for t in range(r.size):
                result[t] = boost * (r[t] if abs(r[t]) <= limit else np.copysign(limit, r[t]))
    return out
