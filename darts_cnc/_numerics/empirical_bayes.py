"""Shrinkage by empirical Bayes: of single estimates, and of regressions in nested groups.

A single estimate is shrunk toward zero (Efron and Morris, 1973). Both ``noise`` and ``signal`` are
variances:

    estimate ~ N(truth, noise),  truth ~ N(0, signal)

The coefficients of many small regressions vary around their cluster's, and those around one:

    w_series ~ N(w_cluster, D_2),  w_cluster ~ N(w_panel, D_1),  w_panel ~ N(0, D_0)

Each ``D`` is diagonal. A group's evidence is its Gram matrix ``G`` and its right side ``b``, both
divided by the noise. With its own departure integrated out, it tells its parent ``M G`` and
``M b``, where ``M = (I + G D)^-1``. Given the parent's ``w``, it departs by ``D M (b - G w)``.
"""

from typing import NamedTuple

import numpy as np

from darts_cnc._numerics.arrays import run_sums
from darts_cnc._numerics.loops import invert

# Chance exceeds so many standard errors once in 16,000 draws.
CLEAR_ERRORS = 4.0


def signal_variance(estimates: np.ndarray, noise: np.ndarray, weights: np.ndarray) -> float:
    """Estimate the signal by the method of moments: the weighted mean of ``estimate² - noise``."""
    counted = weights > 0
    excess = weights[counted] @ (estimates**2 - noise)[counted]
    return max(float(excess / (weights.sum() + 1e-300)), 0.0)


def kept_share(signal: np.ndarray | float, noise: np.ndarray | float) -> np.ndarray:
    """Return the posterior mean as a share of the estimate, which is zero without any signal."""
    return np.asarray(signal / (signal + noise + 1e-300))


def shrunk(estimates: np.ndarray, noise: np.ndarray, signal: float) -> np.ndarray:
    """Return the posterior means, but keep most of an estimate that is clearly no noise.

    A normal prior would shrink the one large truth among many zeros as hard as those.
    """
    return estimates * np.maximum(kept_share(signal, noise), clear_share(estimates, noise))


def clear_share(
    estimates: np.ndarray, noise: np.ndarray, errors: float = CLEAR_ERRORS
) -> np.ndarray:
    """Return ``1 - (t / estimate)⁴`` above a threshold t of so many standard errors, and else 0.

    That is the nonnegative garrote (Breiman, 1995), made steeper so that it is nearly unbiased.
    """
    return 1 - np.minimum(errors**2 * noise / (estimates**2 + 1e-12), 1) ** 2


# Limits on work: from the first variances, and from an estimate.
_ROUNDS = 4
_FURTHER_ROUNDS = 1
_FIRST_VARIANCES = np.array([1e-2, 1e-3, 1e-3])
# The first variances count as so many well-measured coefficients, which keeps each above zero.
_PRIOR_COUNT = 0.02


class Evidence(NamedTuple):
    grams: np.ndarray  # (n, F, F)
    rhs: np.ndarray  # (n, F, 1)

    def only(self, kept: np.ndarray) -> "Evidence":
        """Keep the features of a mask."""
        return self if kept.all() else Evidence(self.grams[:, kept][..., kept], self.rhs[:, kept])

    def explained(self, coefs: np.ndarray) -> np.ndarray:
        """Return each feature's (F,) sum of squares in a mean series, in variances of the noise."""
        return np.einsum("nff,nf->f", self.grams, coefs**2) / len(coefs)


def feature_scores(squares: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return by how many standard errors each feature alone beats chance (F,).

    The arguments (n, F) are the diagonals and the right sides of `Evidence`. This is Rao's score
    test, of one coefficient for all series or else of one for each. A feature that has never moved
    gets NaN.
    """
    common = np.abs(products.sum(0)) / np.sqrt(squares.sum(0) + 1e-12)
    counts = (squares > 1e-9).sum(0)
    apart = ((products**2 / (squares + 1e-9)).sum(0) - counts) / np.sqrt(2 * counts + 1)
    return np.where(counts, np.maximum(common, apart), np.nan)


class RidgePrior(NamedTuple):
    panel: np.ndarray  # (F,), or one row for each cluster
    variances: np.ndarray  # (3, F) of the panel, a cluster and a series


class _Tier:
    def __init__(self, evidence: Evidence, variances: np.ndarray) -> None:
        self.variances = variances
        inverse = np.multiply(evidence.grams, variances, order="C")
        np.einsum("nff->nf", inverse)[:] += 1
        invert(inverse)
        rhs = inverse @ evidence.rhs
        np.einsum("nff->nf", inverse)[:] -= 1
        inverse *= -1 / variances  # M G = (I - M) / D
        self.upward = Evidence(inverse, rhs)

    def parents(self, sizes: np.ndarray, variances: np.ndarray) -> "_Tier":
        grams, rhs = (run_sums(x, np.ones(len(x)), sizes) for x in self.upward)
        return _Tier(Evidence(grams, rhs), variances)

    def departures(self, parents: np.ndarray) -> np.ndarray:
        return self.variances * (self.upward.rhs - self.upward.grams @ parents[..., None])[..., 0]

    def measured(self) -> np.ndarray:
        """Return how many departures (F,) the data determine, where each counts from 0 to 1."""
        return self.variances * np.einsum("nff->f", self.upward.grams)


def solve_nested(evidence: Evidence, sizes: np.ndarray, prior: RidgePrior) -> np.ndarray:
    """Return the posterior means (n, F) of series that lie cluster after cluster."""
    series = _Tier(evidence, prior.variances[2])
    clusters = prior.panel + series.parents(sizes, prior.variances[1]).departures(prior.panel)
    clusters = clusters.repeat(sizes, 0)
    return clusters + series.departures(clusters)


def estimate_nested(
    evidence: Evidence, sizes: np.ndarray, groups: np.ndarray, start: np.ndarray | None
) -> tuple[RidgePrior, np.ndarray]:
    """Estimate the prior, and return it with what `solve_nested` gives for it.

    The variances maximise the marginal likelihood, by the fixed point of MacKay (1992).
    Features of a group share their variances. ``start`` holds those of an earlier estimate.
    """
    variances = _FIRST_VARIANCES[:, None].repeat(len(groups), 1) if start is None else start
    for rounds_left in range(_ROUNDS if start is None else _FURTHER_ROUNDS, -1, -1):
        series = _Tier(evidence, variances[2])
        clusters = series.parents(sizes, variances[1])
        everyone = clusters.parents(np.array([len(sizes)]), variances[0])
        panel = everyone.departures(np.zeros(len(groups)))
        by_cluster = clusters.departures(panel)
        parents = (panel + by_cluster).repeat(sizes, 0)
        by_series = series.departures(parents)
        if rounds_left:
            tiers = zip((everyone, clusters, series), (panel, by_cluster, by_series))
            variances = np.array(
                [
                    _variances(tier, departures, groups, first)
                    for (tier, departures), first in zip(tiers, _FIRST_VARIANCES)
                ]
            )
    return RidgePrior(panel[0], variances), parents + by_series


def _variances(tier: _Tier, departures: np.ndarray, groups: np.ndarray, first: float) -> np.ndarray:
    squares = np.bincount(groups, (departures**2).sum(0)) + _PRIOR_COUNT * first
    return (squares / (np.bincount(groups, tier.measured().clip(0)) + _PRIOR_COUNT))[groups]
