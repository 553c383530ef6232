"""Each series' own autoregression, shrunk toward the pooled one of its cluster."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._linear.batch import Batch
from darts_cnc._linear.products import lagged_dots, lagged_sums, own_terms, series_moments
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.solvers import factorise, substitute
from darts_cnc._runtime.compiled import kernel

_ROBUST_PASSES = 2


@dataclass(frozen=True)
class OwnFit:
    exog: np.ndarray  # (n, H, q)
    coefs: np.ndarray  # (n, H, p)
    intercepts: np.ndarray  # (n, H)
    residuals: np.ndarray  # (n, H, T) by origin; zero where there is no training row


class OwnRegression:
    """The moments of one batch, kept so that each choice of settings costs only a solve."""

    def __init__(self, batch: Batch, usable: np.ndarray) -> None:
        """``usable`` (n, p) says which lags each series may have."""
        needed, self.has_all_lags = np.any(usable, axis=0), np.all(usable, axis=1)
        self.batch = batch = replace(batch, lags=batch.lags[needed] if needed.any() else batch.lags)
        grams, means, self.totals = series_moments(
            batch.values, batch.exog, batch.row_weights, batch.offsets
        )
        q, p = batch.exog.shape[1], len(batch.lags)
        size = q + p
        self.usable = np.ones((len(usable), size + len(batch.ahead)), bool)
        self.usable[:, q:size] = usable[:, -p:]
        if not self.usable.all():
            grams *= self.usable[:, None] & self.usable[:, :, None]
        self.usable = self.usable[:, None, :size]
        self.grams, self.sides = grams[:, :size, :size], grams[:, size:, :size]
        self.feature_means, self.target_means = means[:, :size], means[:, size:]
        self.variance = grams[:, size, size] / np.maximum(self.totals, 1e-9)
        # Distant lags matter less, and are estimated no better: they are shrunk harder.
        self.ranks = np.concatenate([np.ones(q), np.arange(p, 0, -1)])

        factors = self.grams + 1e-3 * np.eye(size)
        factorise(factors)
        free = self.sides[:, :1].copy()
        substitute(factors, free)
        squares = grams[:, size, size] - np.einsum("nf,nf->n", free[:, 0], self.sides[:, 0])
        # Where rows are too few to measure the noise, it is taken to be the whole variance.
        spare = np.maximum(self.totals - size - 1, 0)
        doubt = np.maximum(5 - spare, 0)
        self.noise = (np.maximum(squares, 0) + doubt * self.variance) / (spare + doubt) + 1e-9

    def fit(self, penalty: float, level_penalty: float, robust: bool) -> OwnFit:
        """Minimise ``|y - Xw|^2 + penalty * noise * sum_l rank_l (w_l - pooled_l)^2``.

        The level prior adds ``level_penalty * rows * noise * (sum_l w_l - 1)^2``. Least squares
        is biased toward a return to the old mean, which is costly once a level has moved. It is
        left out where the seasonal lags are, or one odd day would count as a new level.

        The robust passes replace ``y`` by the fit plus its clipped residual, which is a Newton
        step on Huber's loss that reuses the factors.
        """
        batch, starts = self.batch, bounds_of(self.batch.sizes)[:-1]
        typical = np.repeat(np.add.reduceat(self.noise, starts) / batch.sizes, batch.sizes)
        votes = (1 / (self.noise + 0.1 * typical))[:, None, None]
        q = batch.exog.shape[1]
        summed = self.has_all_lags[:, None, None] & (np.arange(len(self.ranks)) >= q)
        level = (level_penalty * self.totals * self.noise)[:, None, None] * summed
        factors = self.grams + level * summed.swapaxes(1, 2)
        pooled_factors = np.add.reduceat(factors * votes, starts) + np.diag(self.ranks)
        pull = penalty * self.noise[:, None] * self.ranks + 1e-8
        np.einsum("nff->nf", factors)[:] += pull
        factorise(pooled_factors)
        factorise(factors)

        sides, target_means = self.sides, self.target_means
        for passes_left in range(_ROBUST_PASSES if robust else 0, -1, -1):
            pooled = np.add.reduceat((sides + level) * votes, starts)
            substitute(pooled_factors, pooled)
            coefs = sides + level + pull[:, None] * np.repeat(pooled, batch.sizes, axis=0)
            coefs *= self.usable
            substitute(factors, coefs)
            explained = np.einsum("nhf,nf->nh", coefs, self.feature_means)
            fit = self._with_residuals(coefs[..., :q], coefs[..., q:], target_means - explained)
            if passes_left:
                steps = clipped(fit.residuals, batch.row_weights, 1.0, True)
                steps *= batch.row_weights[:, None]
                moved = steps.sum(2)
                dots = lagged_dots(batch.values, steps, batch.lags)
                if q:
                    dots = np.concatenate([steps @ batch.exog.transpose(0, 2, 1), dots], axis=2)
                sides = coefs @ self.grams + dots - moved[..., None] * self.feature_means[:, None]
                sides *= self.usable
                target_means = target_means + moved / np.maximum(self.totals, 1e-9)[:, None]
        return fit

    def _with_residuals(
        self, exog: np.ndarray, coefs: np.ndarray, intercepts: np.ndarray
    ) -> OwnFit:
        batch = self.batch
        n, steps = batch.values.shape
        out = np.empty((n, len(batch.ahead), steps))
        out[:] = -intercepts[..., None]
        for h, offset in enumerate(batch.ahead):
            out[:, h, : max(steps - offset, 0)] += batch.values[:, offset:]
        lagged_sums(own_terms(-coefs, batch.lags), batch.values, out)
        if exog.size:
            out -= exog @ batch.exog
        out *= batch.row_weights[:, None] > 0
        return OwnFit(exog, coefs, intercepts, out)


@kernel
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
