"""A series that has just been restless will be for a while."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import counted, over, row_means
from darts_cnc._uncertainty.phases import Cycles, factors_at, fit_factors
from darts_cnc._uncertainty.power import Power

RECENT_STEPS = 32
_DECAY, _USUAL_WEIGHT, _LIMITS = 0.85, 0.5, (0.4, 10.0)
_POWER = 0.3  # where the panel has nothing to say
_LASTING = 0.2  # the share of the power that never fades
# Beyond this ratio errors grow in proportion, even if the history has no such case to show it.
_UPHEAVAL = 2.0


@dataclass(frozen=True)
class Volatility(PerSeries):
    """The last changes of the rest, over those that are usual at that time of day or week."""

    shared = ("lag", "power", "panel")

    lag: int  # over which a change is taken
    power: float  # with which it scales the next error
    panel: np.ndarray  # (phases,)
    usual: np.ndarray  # (n,)
    phases: np.ndarray  # (n, phases)

    @staticmethod
    def of(
        rest: np.ndarray,
        errors: np.ndarray,
        weights: np.ndarray,
        cycles: Cycles,
        *,
        lag: int,
        pooled: "Volatility | None",
    ) -> "Volatility":
        """From (n, T), with errors over their usual size. Without ``pooled``, it is the panel."""
        changes, weights = counted(_changes(rest, lag), weights)
        usual = row_means(changes, weights)
        ratios = over(changes, usual)
        weights = np.sqrt(weights) * (usual > 0)[:, None]
        panel, phases = fit_factors(ratios, weights, cycles, pooled.panel if pooled else None)
        if pooled:
            return Volatility(lag, pooled.power, panel, usual, phases)
        before = np.r_[np.zeros(RECENT_STEPS + 1), _DECAY ** np.arange(RECENT_STEPS)]
        found, expected = (
            convolve1d(x * (ratios > 1e-9), before, mode="constant")
            for x in (ratios, factors_at(phases, cycles))
        )
        errors, weights = counted(errors, weights)
        power = Power(errors, np.log(_ratio(found, expected)), weights).of_panel(_POWER)
        return Volatility(lag, max(power, 0.0), panel, usual, phases)

    def at(self, windows: np.ndarray, cycles: Cycles, horizon: int) -> np.ndarray:
        """(n, horizon) factors, after these values of the rest, and the recent ones' phases."""
        changes = over(np.nan_to_num(_changes(windows, self.lag)[:, -RECENT_STEPS:]), self.usual)
        # What fills in for missing history does not change at all.
        weights = _DECAY ** np.arange(changes.shape[1])[::-1] * (changes > 1e-9)
        found, usual = (
            (x * weights).sum(1, keepdims=True)
            for x in (np.minimum(changes, 1e3), factors_at(self.phases, cycles))
        )
        fading = _LASTING + (1 - _LASTING) / np.sqrt(np.arange(1, horizon + 1))
        ratios = _ratio(found, usual)
        return np.maximum(
            ratios ** (self.power * fading), ratios / _UPHEAVAL * (ratios > _UPHEAVAL)
        )


def change_lag(season: int, lookback: int) -> int:
    """A day that is unlike the one before may be smooth, so seasons are compared where a forecast
    sees two of them.
    """
    return season if 2 * season <= lookback else 1


def _changes(rest: np.ndarray, lag: int) -> np.ndarray:
    changes = np.full(rest.shape, np.nan)
    changes[:, lag:] = np.abs(rest[:, lag:] - rest[:, :-lag])
    return changes


def _ratio(found: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return ((found + _USUAL_WEIGHT) / (usual + _USUAL_WEIGHT)).clip(*_LIMITS)
