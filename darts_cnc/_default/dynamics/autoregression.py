"""The autoregressions of x, which are the paper's third stage.

A cluster's is fitted in three steps, each on the residuals of the last. First come each series' own
lags, then the lags of a member that clearly leads it, and then those of its whole cluster. One
ridge with a penalty per pair would need a factorisation per series, where these steps need one per
cluster.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from darts_cnc._default.dynamics.cross_terms import CrossTerms, Edges, as_var, fit_leads
from darts_cnc._numerics.arrays import clipped, mean_and_scale, run_sums
from darts_cnc._numerics.empirical_bayes import clear_share
from darts_cnc._numerics.lagged import LaggedTerms, lagged_sums, own_terms, series_moments
from darts_cnc._numerics.loops import factorise, lagged_dots, substitute
from darts_cnc._numerics.regression import LagBatch
from darts_cnc._numerics.scalar import ScalarAR
from darts_cnc._numerics.var import Var, largest_roots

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
    """The moments of a standardised batch, and the fit that follows from them.

    Each series' own autoregression, shrunk toward its cluster's, and that toward the panel's.

    For a series with the noise variance s², and lag number r counted from the nearest, it minimises

        |y - X w|² + s² penalty Σ r (w_r - cluster_r)²

    Distant lags matter less and are estimated no better, so they are shrunk harder, as in the
    Minnesota prior (Litterman, 1986). Large errors count as in Huber's loss.
    """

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

    def fit(self, known: np.ndarray | None) -> OwnFit:
        """Fit the panel, unless its coefficients are ``known``, then each cluster and each series.

        A second pass replaces ``y`` by the fit plus its clipped residual. That is one Newton step
        on Huber's loss, and reuses the factors.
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

        def solved(rhs: np.ndarray, target_means: np.ndarray) -> OwnFit:
            panel = known
            if panel is None:
                panel = np.linalg.solve(panel_gram, np.tensordot(in_panel, rhs, 1).T).T
            clusters = run_sums(rhs, in_cluster, sizes) + to_panel * panel
            substitute(cluster_factors, clusters)
            coefs = rhs + to_cluster[:, None] * clusters.repeat(sizes, 0)
            substitute(factors, coefs)
            intercepts = target_means - np.einsum("nhf,nf->nh", coefs, self._lag_means)
            return OwnFit(lagged, coefs, intercepts, panel, self.variance, noise)

        rhs, shifts = self._robust_step(solved(self._rhs, self._target_means))
        fit = solved(rhs, self._target_means + shifts)
        # Under lasting lags an intercept is a drift. It is kept beyond two standard errors.
        rows = np.maximum(self._rows, 1e-3)[:, None]
        kept = clear_share(fit.intercepts, (noise[:, None] + 10 / rows**2) / rows, 2)
        return fit._replace(intercepts=fit.intercepts * kept)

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


# At this cross penalty no ridge term survives, and only clear leads remain.
LEADS_ONLY = 100.0
# An exactly periodic series leaves this much on the linked scale, from rounding.
ROUNDING = 1e-4


@dataclass(frozen=True)
class Standardised:
    """Series that are ``mean + scale * batch.values``."""

    lagged: LagBatch
    mean: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)

    @staticmethod
    def of(lagged: LagBatch, known: int, centred: bool) -> "Standardised":
        """Standardise by the first ``known`` columns. Unless ``centred``, zero stays zero."""
        mean, scale = mean_and_scale(lagged.values[:, :known], lagged.weights[:, :known])
        if not centred:
            scale = np.hypot(mean, scale)
            mean = np.zeros(len(mean))
        rounding = scale < ROUNDING  # Scaled up, it would pass for a pattern.
        scale[rounding] = 1
        values = lagged.values - mean[:, None]
        values *= lagged.inside * (~rounding / scale)[:, None]
        return Standardised(replace(lagged, values=values), mean, scale)

    def scalar_model(self, fit: OwnFit) -> ScalarAR:
        """Return a fit of one step as a model. It may be unstable."""
        n = len(self.mean)
        return ScalarAR(
            lags=fit.lagged.lags,
            coefs=fit.coefs[:, 0],
            intercept=fit.intercepts[:, 0],
            noise=np.sqrt(fit.noise),
            mean=self.mean,
            scale=self.scale,
            nonnegative=np.zeros(n, bool),
        )


@dataclass(frozen=True)
class ClusterLags:
    """It adds the partners' lags to the own. The leads are found once, for any cross penalty."""

    series: Standardised
    own: OwnFit
    rough: bool  # whether one robust pass will do for the cross terms
    _fits: dict[float, Var] = field(default_factory=dict)

    def fit(self, cross_penalty: float) -> Var:
        """Return the vector autoregressions. They may be unstable."""
        if cross_penalty not in self._fits:
            self._fits[cross_penalty] = self._fitted(cross_penalty)
        return self._fits[cross_penalty]

    def _fitted(self, cross_penalty: float) -> Var:
        lagged = self.own.lagged
        rows = np.arange(len(lagged.ends))
        parts = [Edges(rows, rows, self.own.coefs, self.own.intercepts)]
        if cross_penalty < np.inf and lagged.sizes.max() > 1:
            leads, left = self._leads
            cross = CrossTerms(cross_penalty, self.rough)
            parts += [leads, *cross.fit(lagged, left, self.own.variance)]
        blank = Var.without_edges(lagged.lags, lagged.ahead, lagged.sizes)
        return as_var(replace(blank, mean=self.series.mean, scale=self.series.scale), parts)

    @cached_property
    def _leads(self) -> tuple[Edges, np.ndarray]:
        return fit_leads(self.own.lagged, self.own.residuals())


def stable(var: Var) -> Var:
    """Divide lag l by ``r ** l``, which divides every root by the largest, r, if that exceeds 1."""
    factors = largest_roots(var)[:, None, None] ** (var.lags - var.ahead[:, None])
    return replace(var, coefs=var.coefs * factors[var.edges()[0]])


def stable_scalar(model: ScalarAR, exact: bool, most_persistence: float = np.inf) -> ScalarAR:
    """Do the same for scalar models, whose coefficients may also sum to no more than a limit.

    Unless ``exact``, the sum of the coefficients stands in for the largest root, which takes long.
    """
    sums = model.coefs.sum(1)
    roots = largest_roots(model.as_var()) if exact else np.maximum(sums, 1)
    roots = np.maximum(roots, sums / most_persistence)
    return replace(model, coefs=model.coefs * roots[:, None] ** model.lags)


def chunk_fits(var: Var, lagged: LagBatch, start: int, count: int) -> np.ndarray:
    """Return fits (n, H, count) of a standardised batch, at the origins from ``start`` on."""
    owners, sources = var.edges()
    fitted = var.intercepts[..., None].repeat(count, 2)
    starts = start + lagged.ends[owners] - lagged.ends[sources]
    lagged_sums(LaggedTerms(var.coefs, owners, sources, starts, var.lags), lagged.values, fitted)
    return fitted


def last_errors(var: Var, lagged: LagBatch, count: int) -> np.ndarray:
    """Return the absolute errors (n, count or fewer) at the last origins, one chunk ahead.

    Each is weighted by its share of its series' weights, so that a row adds up to a mean.
    """
    steps = lagged.values.shape[1]
    shift = lagged.ahead[0]
    start = max(steps - shift - count, 0)
    fitted = chunk_fits(var, lagged, start, steps - shift - start)[:, 0]
    weights = lagged.weights[:, start + shift :]
    shares = weights / (weights.sum(1, keepdims=True) + 1e-300)
    return np.abs(lagged.values[:, start + shift :] - fitted) * shares


# Limits on a saved model's size.
_LEAST_KEPT = 48
_MOST_KEPT = 256


def innovation_count(typical_rows: int) -> int:
    """Return how many last innovations to keep. They say how series move together."""
    return int(max(min(typical_rows, _LEAST_KEPT), min(typical_rows // 4, _MOST_KEPT), 2))


def last_innovations(var: Var, lagged: LagBatch, count: int) -> np.ndarray:
    """Return the centred errors (n, H, count) at the last origins of a standardised batch.

    Each lies in the column of its time modulo ``count``, so that all series' columns agree.
    """
    steps = lagged.values.shape[1]
    start = steps - lagged.ahead[-1] - count
    columns = np.maximum(np.arange(start, start + count), 0)
    times = lagged.ends[:, None] - steps + start + np.arange(count)
    fitted = chunk_fits(var, lagged, start, count)
    errors = lagged.values[:, lagged.ahead[:, None] + columns] - fitted

    targets = lagged.weights[:, lagged.ahead[:, None] + columns]
    known = (targets > 0).any(1) & (columns >= steps - lagged.lengths[:, None] - lagged.lags[0])
    rows = np.flatnonzero(~known.all(1))
    known, counts = known[rows], known[rows].sum(1, keepdims=True)
    # The k-th error that is missing repeats the k-th that is known.
    ranks = np.where(known, known.cumsum(1) - 1, ((~known).cumsum(1) - 1) % np.maximum(counts, 1))
    repeats = np.take_along_axis(np.argsort(~known, axis=1, kind="stable"), ranks, 1)
    errors[rows] = np.take_along_axis(errors[rows], repeats[:, None], 2)
    errors[rows[counts[:, 0] < 2]] = np.linspace(-1, 1, count)  # Only their ranks reach a path.
    errors -= errors.mean(2, keepdims=True)
    ring = np.take_along_axis(errors, np.argsort(times % count, axis=1)[:, None], 2)
    return np.clip(ring, -6e4, 6e4).astype(np.float16)
