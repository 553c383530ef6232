"""How each series' errors grow with the horizon: a linear spline on log-log axes."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._linear.normal_means import shrunk, signal_variance
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import OUTLIER, TINY, counted

_KNOT_RATIO = 4
_MEASURED_STEPS = 16  # a limit on work
# The variance of the logarithm of a mean of k absolute normal errors is about (pi / 2 - 1) / k.
_NOISE = 0.6
# Frozen, as it sets the limit of a blend.
_STEEPEST = 0.8  # A random walk's errors grow with the power 0.5, and a wrong trend's with 1.


def knots_to(horizon: int) -> np.ndarray:
    count = max(2, 1 + round(np.log(horizon) / np.log(_KNOT_RATIO)))
    return np.unique(np.geomspace(1, horizon, count).round().astype(np.int64))


def measured_steps(horizon: int) -> np.ndarray:
    """Return the steps whose errors are measured. Far ones say much the same as the next."""
    return np.unique(np.geomspace(1, horizon, _MEASURED_STEPS).round().astype(np.int64))


def hats(horizon: int, knots: np.ndarray) -> np.ndarray:
    """Return the weights (horizon, knots) that interpolate between knots, in log steps."""
    steps = np.log(np.arange(1, horizon + 1))
    return np.column_stack([np.interp(steps, np.log(knots), one) for one in np.eye(len(knots))])


@dataclass(frozen=True)
class ErrorGrowth(PerSeries):
    """The logarithm of the error at a few steps ahead, over that of the first step."""

    shared = ("knots", "panel", "variances")

    knots: np.ndarray  # (knots,) steps, from 1
    panel: np.ndarray  # (knots,)
    variances: np.ndarray  # (knots,) of what each knot adds to a series' true departure
    own: np.ndarray  # (n, knots) departures from the panel's

    @staticmethod
    def of(
        ratios: np.ndarray,
        steps: np.ndarray,
        weights: np.ndarray,
        lengths: np.ndarray,
        prior: "ErrorGrowth | None",
    ) -> "ErrorGrowth":
        """Fit errors (n, origins, k) at k steps ahead, in units of the one-step error."""
        knots, (ratios, weights) = knots_to(steps[-1]), counted(ratios, weights)
        # Each step stands for those that are nearest to it.
        exact, widths = (
            hats(steps[-1], knots)[steps - 1],
            np.gradient(np.r_[0, steps, steps[-1] + 1]),
        )
        basis = exact * widths[1:-1, None]
        totals = weights.sum(1) @ basis
        for _ in range(2):
            means = np.einsum("noh,noh->nh", ratios, weights) @ basis / (totals + TINY)
            ratios = np.minimum(ratios, OUTLIER * (means @ exact.T)[:, None])
        found, counts = np.log(means.clip(0.2, 1e4)), np.minimum(totals, lengths[:, None] / knots)
        # With no error to go by, it is safest to widen as a random walk does.
        means = ((found * counts).sum(0) + np.log(knots) / 2) / (counts.sum(0) + 1)
        mixing = basis.T @ exact / basis.sum(0)[:, None]  # from the knots to the means around them
        panel = prior.panel if prior else np.r_[0, np.linalg.solve(mixing[1:, 1:], means[1:])]

        own, variances, found = np.zeros(found.shape), np.zeros(len(knots)), found - mixing @ panel
        for k in range(1, len(knots)):  # Far errors are few, so a knot is shrunk toward the last.
            added, noise = found[:, k] - own[:, k - 1], _NOISE / (counts[:, k] + 1e-9)
            measured = signal_variance(added, noise, counts[:, k])
            variances[k] = prior.variances[k] if prior else measured
            own[:, k] = own[:, k - 1] + shrunk(added, noise, variances[k])
        return ErrorGrowth(knots, panel, variances, own.astype(np.float32))

    def at(self, steps: np.ndarray, corrections: np.ndarray) -> np.ndarray:
        """Return factors at these steps (n, T), which count from 1.

        They never fall, and go on as a power after the last knot.
        """
        logs = self.panel + corrections + self.own
        falling = np.minimum.accumulate(logs[:, ::-1], 1)[:, ::-1]
        logs = (np.maximum.accumulate(logs, 1) + falling) / 2
        since = max(len(self.knots) - 3, 0)
        span = np.log(self.knots[-1] / self.knots[since])
        powers = (logs[:, -1:] - logs[:, since, None]) / span if span else 0.5 + 0 * logs
        knots, before = np.log(self.knots), np.searchsorted(self.knots, steps, "right") - 1
        slopes = np.hstack([np.diff(logs) / np.diff(knots), np.minimum(powers, _STEEPEST)])
        places = before + len(knots) * np.arange(len(logs))[:, None]
        return np.exp((logs - slopes * knots).take(places) + slopes.take(places) * np.log(steps))
