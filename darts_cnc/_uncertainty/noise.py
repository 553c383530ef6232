"""The size of one-step errors: by series, by the height of the forecast, and by the phase."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import EXACT, OUTLIER, TINY, counted, over, row_means
from darts_cnc._uncertainty.phases import Cycles, factors_at, fit_factors

# Frozen, as it sets the limit of a blend.
_KNEE = 0.1  # of a series' usual height. Lower forecasts are all alike.

_FEW = 8.0  # errors, from which on a series' own size counts alone


@dataclass(frozen=True)
class Noise(PerSeries):
    """The mean absolute error is ``size * (forecast / height) ** power * phase factor``."""

    shared = ("panel_size", "power", "phases")

    panel_size: float
    power: float  # as in Taylor's law
    phases: np.ndarray  # (phases,) factors, cycle after cycle
    sizes: np.ndarray  # (n,) widened where they rest on few errors
    heights: np.ndarray  # (n,) the usual forecast

    @staticmethod
    def of(
        errors: np.ndarray,
        fits: np.ndarray,
        weights: np.ndarray,
        cycles: Cycles,
        prior: "Noise | None",
    ) -> "Noise":
        """Fit absolute errors (n, T). Without a ``prior``, they stand for the panel."""
        fits, (errors, weights) = np.nan_to_num(np.abs(fits)), counted(errors, weights)
        counts, own = (weights > 0).sum(1), row_means(errors, weights)
        heights = np.where(counts, row_means(fits, weights), np.nan)
        x = _log_heights(fits.astype(np.float32), heights)
        if prior:
            power, phases = prior.power, prior.phases
        else:
            judged = weights * (own > EXACT)[:, None]
            ratios = np.minimum(over(errors, own), OUTLIER)
            power = _power(ratios, x, judged)
            phases = fit_factors(ratios * np.exp(-power * x), judged, cycles)
        expected = np.exp(power * x) * factors_at(phases, cycles)
        own = row_means(np.minimum(errors, OUTLIER * own[:, None] * expected), weights)
        own /= row_means(expected, weights) + TINY

        noisy = own[own > EXACT]
        panel = prior.panel_size if prior else float(np.median(noisy)) if len(noisy) else 0.0
        share = np.exp(-((counts / _FEW) ** 2)) / (1 + counts / 2)
        sizes = (own + share * (panel - own)) * np.exp(1 / np.sqrt(1 + counts))
        return Noise(panel, power, phases, sizes, heights)

    def at(self, forecasts: np.ndarray) -> np.ndarray:
        """Return the size of an error at these forecasts (n, T), in an average phase.

        In single precision it is several times as quick.
        """
        x = _log_heights(np.abs(forecasts), self.heights)
        return self.sizes[:, None] * np.exp(float(self.power) * x)


def _power(errors: np.ndarray, logs: np.ndarray, weights: np.ndarray) -> float:
    """Return the slope of a gamma regression within series, by Fisher scoring with a ridge of 2."""
    x, power = logs - row_means(logs, weights)[:, None], 0.0
    weighted = x * weights
    for _ in range(3):
        left = errors * np.exp(-power * x)
        score = np.vdot(over(left, row_means(left, weights)), weighted) - 2 * power
        power = float(np.clip(power + score / (np.vdot(x, weighted) + 2), -1, 1))
    return power


def _log_heights(forecasts: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return the logarithm of each forecast over its usual height, or zero if there is none."""
    usual = heights > 1e-30
    ratios = forecasts / np.where(usual, heights, 1).astype(forecasts.dtype)[:, None]
    ratios[~usual] = 1
    np.minimum(ratios, 1 / _KNEE, out=ratios)
    ratios += _KNEE
    ratios /= 1 + _KNEE
    return np.log(ratios, out=ratios)
