"""The size of one-step errors: by series, by the height of the forecast, and by the phase."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import TINY, counted, over, row_means
from darts_cnc._uncertainty.phases import Cycles, factors_at, fit_factors
from darts_cnc._uncertainty.power import Power

_KNEE = 0.1  # of a series' usual height
OUTLIER, _PHASE_OUTLIER = 4.0, 12.0  # mean errors
_FEW = 8.0  # errors, with which a series' own size starts to count alone
EXACT = 1e-9


@dataclass(frozen=True)
class Noise(PerSeries):
    shared = ("panel_size", "panel_slope", "panel_phases")

    panel_size: float
    panel_slope: float
    panel_phases: np.ndarray  # (phases,)
    sizes: np.ndarray  # (n,) the mean absolute error, widened where it rests on few
    heights: np.ndarray  # (n,) the usual forecast
    slopes: np.ndarray  # (n,) the power of the forecast's height with which errors grow
    phases: np.ndarray  # (n, phases) factors, cycle after cycle

    @staticmethod
    def of(
        errors: np.ndarray,
        fits: np.ndarray,
        weights: np.ndarray,
        cycles: Cycles,
        pooled: "Noise | None",
    ) -> "Noise":
        """From absolute errors (n, T). Without ``pooled``, they stand for the panel."""
        fits, (errors, weights) = np.nan_to_num(np.abs(fits)), counted(errors, weights)
        counts, own = (weights > 0).sum(1), row_means(errors, weights)
        heights = np.where(counts, row_means(fits, weights), np.nan)
        # Old errors say less of the size, but as much of its pattern.
        lasting = np.sqrt(weights) * (own > EXACT)[:, None]
        ratios = np.minimum(over(errors, own), _PHASE_OUTLIER)

        x = _log_heights(fits, heights)
        growth = Power(np.minimum(ratios, OUTLIER), x, lasting)
        panel_slope = pooled.panel_slope if pooled else growth.of_panel(0.0)
        slopes = growth.of_series(panel_slope)
        ratios /= (by_height := np.exp(slopes[:, None] * x))
        panel_phases, phases = fit_factors(
            ratios, lasting, cycles, pooled.panel_phases if pooled else None
        )
        expected = by_height * factors_at(phases, cycles)
        own = row_means(np.minimum(errors, OUTLIER * own[:, None] * expected), weights)
        own /= row_means(expected, weights) + TINY

        noisy = own[own > EXACT]
        panel = pooled.panel_size if pooled else float(np.median(noisy)) if len(noisy) else 0.0
        share = np.exp(-((counts / _FEW) ** 2)) / (1 + counts / 2)
        sizes = (own + share * (panel - own)) * np.exp(1 / np.sqrt(1 + counts))
        return Noise(panel, panel_slope, panel_phases, sizes, heights, slopes, phases)

    def at(self, forecasts: np.ndarray) -> np.ndarray:
        """(n, T) the size of an error at these forecasts, in an average phase."""
        x = _log_heights(np.abs(forecasts), self.heights)
        return self.sizes[:, None] * np.exp(self.slopes[:, None] * x)


def _log_heights(forecasts: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Zero for a series that has no usual height."""
    usual = heights[:, None] > 0
    ratios = np.divide(forecasts, heights[:, None], out=np.ones(forecasts.shape), where=usual)
    return np.log((np.minimum(ratios, 1 / _KNEE) + _KNEE) / (1 + _KNEE))
