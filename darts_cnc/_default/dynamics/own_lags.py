"""Each series' own autoregression, shrunk toward its cluster's, and that toward the panel's.

For a series with the noise variance s², and lag number r counted from the nearest, it minimises

    |y - X w|² + s² penalty Σ r (w_r - cluster_r)²

Distant lags matter less and are estimated no better, so they are shrunk harder, as in the
Minnesota prior (Litterman, 1986). Large errors count as in Huber's loss.
"""

from typing import NamedTuple

import numpy as np

from darts_cnc._numerics.arrays import clipped, run_sums
from darts_cnc._numerics.empirical_bayes import clear_share
from darts_cnc._numerics.lagged import lagged_sums, own_terms, series_moments
from darts_cnc._numerics.loops import factorise, lagged_dots, substitute
from darts_cnc._numerics.regression import LagBatch

_ROBUST_PASSES = 2  # a limit on work
# The pull of a series toward its cluster, and of that toward the panel. They were measured on the
# benchmarks' development windows.
_SERIES_PENALTY = 150.0
_CLUSTER_PENALTY = 100.0


class OwnFit(NamedTuple):
    lagged: LagBatch
    coefs: np.ndarray  # (n, H, p)
    intercepts: np.ndarray  # (n, H)
    panel: np.ndarray  # (H, p)
    variance: np.ndarray  # (n,) of each series
    noise: np.ndarray  # (n,) the variance that least squares leaves of it

    def residuals(self) -> np.ndarray:
        """Return the errors (n, H, T) by origin, with zeros where there is no training row."""
        lagged = self.lagged
        n, steps = lagged.values.shape
        out = np.zeros((n, len(lagged.ahead), steps))
        for h, offset in enumerate(lagged.ahead):
            target = out[:, h, : max(steps - offset, 0)]
            np.subtract(lagged.values[:, offset:], self.intercepts[:, h, None], out=target)
        lagged_sums(own_terms(-self.coefs, lagged.lags), lagged.values, out)
        out *= lagged.row_weights[:, None] > 0
        return out


class OwnRegression:
    """The moments of a standardised batch, and the fit that follows from them."""

    def __init__(self, lagged: LagBatch, centred: bool, robust: np.ndarray) -> None:
        """Take the moments.

        Unless ``centred``, the model has no intercept. ``robust`` (n,) marks the series whose large
        errors may be clipped.
        """
        self._batch = lagged
        self._centred = centred
        self._robust = robust
        size = len(lagged.lags)
        grams, means, self._rows = series_moments(lagged.values, lagged.row_weights, lagged.offsets)
        if not centred:
            grams += self._rows[:, None, None] * means[:, :, None] * means[:, None]
            means[:] = 0
        self._grams = grams[:, :size, :size]
        self._rhs = grams[:, size:, :size]
        self._lag_means = means[:, :size]
        self._target_means = means[:, size:]
        self.variance = grams[:, size, size] / np.maximum(self._rows, 1e-9)

        factors = self._grams + 1e-3 * np.eye(size)
        free = self._rhs[:, :1].copy()
        factorise(factors)
        substitute(factors, free)
        squares = grams[:, size, size] - np.einsum("nf,nf->n", free[:, 0], self._rhs[:, 0])
        # Where rows are too few to measure the noise, it is taken to be the whole variance.
        spare = np.maximum(self._rows - size - 1, 0)
        assumed = np.maximum(5 - spare, 0)
        self.noise = (np.maximum(squares, 0) + assumed * self.variance) / (spare + assumed) + 1e-9

    def fit(self, known: np.ndarray | None, rough: bool) -> OwnFit:
        """Fit the panel, unless its coefficients are ``known``, then each cluster and each series.

        A robust pass replaces ``y`` by the fit plus its clipped residual, which is a Newton step
        on Huber's loss that reuses the factors. A ``rough`` fit takes only one.
        """
        lagged = self._batch
        sizes = self._batch.sizes
        noise = self.noise
        typical = run_sums(noise, 1 / sizes.repeat(sizes), sizes).repeat(sizes)
        # A series, or a whole cluster, may be all but noiseless, and must not speak for all.
        # A cluster's weights must not depend on which others share its batch.
        in_cluster = 1 / (noise + 0.1 * typical)
        in_panel = 1 / (noise + 0.1 * noise.mean())
        ranks = np.arange(len(lagged.lags), 0, -1.0)
        to_panel = _CLUSTER_PENALTY * ranks
        to_cluster = _SERIES_PENALTY * noise[:, None] * ranks + 1e-8

        factors = self._grams.copy()
        panel_gram = run_sums(factors, in_panel, sizes.sum(keepdims=True))[0]
        # Lags that are collinear and free of noise would make the penalty vanish in rounding.
        panel_gram += np.diag(ranks + 1e-12 * panel_gram.diagonal())
        cluster_factors = run_sums(factors, in_cluster, sizes) + np.diag(to_panel + ranks)
        np.einsum("nff->nf", factors)[:] += to_cluster
        factorise(cluster_factors)
        factorise(factors)

        rhs = self._rhs
        target_means = self._target_means
        panel = known
        for passes_left in range(1 if rough else _ROBUST_PASSES, -1, -1):
            if known is None or panel is None:
                panel = np.linalg.solve(panel_gram, np.tensordot(in_panel, rhs, 1).T).T
            clusters = run_sums(rhs, in_cluster, sizes) + to_panel * panel
            substitute(cluster_factors, clusters)
            coefs = rhs + to_cluster[:, None] * clusters.repeat(sizes, 0)
            substitute(factors, coefs)
            intercepts = target_means - np.einsum("nhf,nf->nh", coefs, self._lag_means)
            fit = OwnFit(lagged, coefs, intercepts, panel, self.variance, noise)
            if passes_left:
                rhs, shifts = self._robust_step(fit)
                target_means = target_means + shifts
        # Under lasting lags an intercept is a drift. It is kept beyond two standard errors.
        rows = np.maximum(self._rows, 1e-3)[:, None]
        intercepts *= clear_share(intercepts, (noise[:, None] + 10 / rows**2) / rows, 2)
        return fit

    def _robust_step(self, fit: OwnFit) -> tuple[np.ndarray, np.ndarray]:
        """Return the right sides for the fit plus its clipped residuals, and their mean."""
        lagged = self._batch
        errors = fit.residuals()
        steps = clipped(errors, lagged.row_weights, 1.0, newton=True)
        steps[~self._robust] = errors[~self._robust]
        steps *= lagged.row_weights[:, None]
        sums = steps.sum(2) * self._centred
        dots = lagged_dots(lagged.values, steps, lagged.lags)
        rhs = fit.coefs @ self._grams + dots - sums[..., None] * self._lag_means[:, None]
        return rhs, sums / np.maximum(self._rows, 1e-9)[:, None]
