"""How each series' errors grow with the horizon."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import TINY, blur, counted, hats
from darts_cnc._uncertainty.noise import OUTLIER

_KNOT_RATIO = 4
_NOISE = 0.6  # the variance of the logarithm of a mean error, times the count of errors
_LEAST_VARIANCE, _CLEAR_ERRORS = 0.005, 3.0
_STEEPEST = 0.8  # A random walk's errors grow with the power 0.5, and a wrong trend's with 1.


def knots_to(horizon: int) -> np.ndarray:
    count = max(2, 1 + round(np.log(horizon) / np.log(_KNOT_RATIO)))
    return np.unique(np.geomspace(1, horizon, count).round().astype(np.int64))


@dataclass(frozen=True)
class ErrorGrowth(PerSeries):
    """The logarithm of the error at a few steps ahead, over that of the first step."""

    shared = ("knots", "panel", "variances")

    knots: np.ndarray  # (knots,) steps, from 1
    panel: np.ndarray  # (knots,)
    variances: np.ndarray  # (knots,) of what each knot adds to a true departure
    own: np.ndarray  # (n, knots) departures from the panel's

    @staticmethod
    def of(
        ratios: np.ndarray, weights: np.ndarray, lengths: np.ndarray, pooled: "ErrorGrowth | None"
    ) -> "ErrorGrowth":
        """From errors (n, origins, horizon) over the size of one-step errors."""
        knots, (ratios, weights) = knots_to(ratios.shape[2]), counted(ratios, weights)
        basis = hats(ratios.shape[2], knots)
        totals = weights.sum(1) @ basis
        for _ in range(2):
            means = np.einsum("noh,noh->nh", ratios, weights) @ basis / (totals + TINY)
            ratios = np.minimum(ratios, OUTLIER * (means @ basis.T)[:, None])
        found, counts = np.log(means.clip(0.2, 1e4)), np.minimum(totals, lengths[:, None] / knots)
        # With no error to go by, it is safest to widen as a random walk does.
        means = ((found * counts).sum(0) + np.log(knots) / 2) / (counts.sum(0) + 1)
        blurred = blur(basis, np.ones(len(basis)))
        panel = pooled.panel if pooled else np.r_[0, np.linalg.solve(blurred[1:, 1:], means[1:])]
        own, variances = _departures(found - blurred @ panel, counts, pooled)
        return ErrorGrowth(knots, panel, variances, own.astype(np.float32))

    def at(self, horizon: int, corrections: np.ndarray) -> np.ndarray:
        """(n, horizon) factors that never fall. Beyond the last knot they go on as a power."""
        logs = self.panel + corrections + self.own
        falling = np.minimum.accumulate(logs[:, ::-1], 1)[:, ::-1]
        logs = (np.maximum.accumulate(logs, 1) + falling) / 2
        since = max(len(self.knots) - 3, 0)
        span = np.log(self.knots[-1] / self.knots[since])
        powers = (logs[:, -1:] - logs[:, since, None]) / span if span else np.full((1, 1), 0.5)
        beyond = np.log(np.maximum(np.arange(1, horizon + 1) / self.knots[-1], 1))
        return np.exp(logs @ hats(horizon, self.knots).T + np.minimum(powers, _STEEPEST) * beyond)


def _departures(
    found: np.ndarray, counts: np.ndarray, pooled: ErrorGrowth | None
) -> tuple[np.ndarray, np.ndarray]:
    """Far errors are few, so each knot is shrunk toward the one before it."""
    own, variances = np.zeros(found.shape), np.zeros(found.shape[1])
    for k in range(1, found.shape[1]):
        added, noise = found[:, k] - own[:, k - 1], _NOISE / (counts[:, k] + 1e-9)
        excess = (counts[:, k] * (added**2 - noise))[counts[:, k] > 0].sum()
        measured = max(excess / (counts[:, k].sum() + TINY), _LEAST_VARIANCE)
        variances[k] = pooled.variances[k] if pooled else measured
        clear = 1 - _CLEAR_ERRORS**2 * noise / (added**2 + 1e-12)
        own[:, k] = own[:, k - 1] + added * np.maximum(variances[k] / (variances[k] + noise), clear)
    return own, variances
