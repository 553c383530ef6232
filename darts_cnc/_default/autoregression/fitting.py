"""Fitting the autoregressions of x, the paper's third stage.

A cluster's is fitted in three steps, each on the residuals of the last. First come each series' own
lags, then the lags of a member that clearly leads it, and then those of its whole cluster. One
ridge with a penalty per pair would need a factorisation per series, where these steps need one per
cluster.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from darts_cnc._default.autoregression.cross_terms import CrossTerms
from darts_cnc._default.autoregression.edges import Edges, as_var
from darts_cnc._default.autoregression.leads import fit_leads
from darts_cnc._default.autoregression.own_lags import OwnFit
from darts_cnc._linear.batch import Batch, mean_and_scale
from darts_cnc._linear.products import LaggedTerms, lagged_sums
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._linear.stability import largest_roots
from darts_cnc._linear.var import Var

# At this cross penalty no ridge term survives, and only clear leads remain.
LEADS_ONLY = 100.0
# An exactly periodic series leaves this much on the linked scale, from rounding.
ROUNDING = 1e-4


@dataclass(frozen=True)
class Standardised:
    """Series that are ``mean + scale * batch.values``."""

    batch: Batch
    mean: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)

    @staticmethod
    def of(batch: Batch, known: int, centred: bool) -> "Standardised":
        """Standardise by the first ``known`` columns. Unless ``centred``, zero stays zero."""
        mean, scale = mean_and_scale(batch.values[:, :known], batch.weights[:, :known])
        if not centred:
            scale = np.hypot(mean, scale)
            mean = np.zeros(len(mean))
        rounding = scale < ROUNDING  # Scaled up, it would pass for a pattern.
        scale[rounding] = 1
        values = batch.values - mean[:, None]
        values *= batch.inside * (~rounding / scale)[:, None]
        return Standardised(replace(batch, values=values), mean, scale)

    def scalar_model(self, fit: OwnFit) -> ScalarAR:
        """Return a fit of one step as a model. It may be unstable."""
        n = len(self.mean)
        return ScalarAR(
            lags=fit.batch.lags,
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
    rough: bool  # whether one robust pass will do
    _fits: dict[float, Var] = field(default_factory=dict)

    def fit(self, cross_penalty: float) -> Var:
        """Return the vector autoregressions. They may be unstable."""
        if cross_penalty not in self._fits:
            self._fits[cross_penalty] = self._fitted(cross_penalty)
        return self._fits[cross_penalty]

    def _fitted(self, cross_penalty: float) -> Var:
        batch = self.own.batch
        rows = np.arange(len(batch.ends))
        parts = [Edges(rows, rows, self.own.coefs, self.own.intercepts)]
        if cross_penalty < np.inf and batch.sizes.max() > 1:
            leads, left = self._leads
            cross = CrossTerms(cross_penalty, self.rough)
            parts += [leads, *cross.fit(batch, left, self.own.variance)]
        blank = Var.without_edges(batch.lags, batch.ahead, batch.sizes)
        return as_var(replace(blank, mean=self.series.mean, scale=self.series.scale), parts)

    @cached_property
    def _leads(self) -> tuple[Edges, np.ndarray]:
        return fit_leads(self.own.batch, self.own.residuals())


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


def chunk_fits(var: Var, batch: Batch, start: int, count: int) -> np.ndarray:
    """Return fits (n, H, count) of a standardised batch, at the origins from ``start`` on."""
    owners, sources = var.edges()
    fitted = var.intercepts[..., None].repeat(count, 2)
    starts = start + batch.ends[owners] - batch.ends[sources]
    lagged_sums(LaggedTerms(var.coefs, owners, sources, starts, var.lags), batch.values, fitted)
    return fitted


def last_errors(var: Var, batch: Batch, count: int) -> np.ndarray:
    """Return the absolute errors (n, count or fewer) at the last origins, one chunk ahead.

    Each is weighted by its share of its series' weights, so that a row adds up to a mean.
    """
    steps, shift = batch.values.shape[1], batch.ahead[0]
    start = max(steps - shift - count, 0)
    fitted = chunk_fits(var, batch, start, steps - shift - start)[:, 0]
    weights = batch.weights[:, start + shift :]
    shares = weights / (weights.sum(1, keepdims=True) + 1e-300)
    return np.abs(batch.values[:, start + shift :] - fitted) * shares
