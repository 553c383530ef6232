"""Conditional volatility: a series that has just moved much will go on doing so for a while."""

import numpy as np

from darts_cnc._uncertainty.means import over

# Frozen, as they set the limit of a blend. They were measured on the development windows.
_DECAY, _USUAL_WEIGHT, _LIMITS = 0.85, 0.5, (0.4, 10.0)
_POWER, _LASTING = 0.5, 0.2  # the power at the first step, and the share of it that never fades
# Beyond this ratio, as on a holiday that nobody has marked, errors grow in proportion.
_UPHEAVAL = 2.0
_SHORT_SEASON = 12  # steps
_RECENT_STEPS = 32  # Older ones would weigh less than 1%.


def change_lag(season: int, lookback: int) -> int:
    """Compare long seasons, if a forecast sees two: an unusual day is smooth from hour to hour."""
    return season if _SHORT_SEASON < season <= lookback / 2 else 1


def changes(values: np.ndarray, lag: int) -> np.ndarray:
    """Return the absolute changes (n, T - lag) over so many steps."""
    return np.abs(values[:, lag:] - values[:, :-lag])


def volatility(
    windows: np.ndarray, missing: np.ndarray, usual: np.ndarray, season: int, horizon: int
) -> np.ndarray:
    """Return factors (n, horizon) on the errors that follow these windows of the remainder.

    They are a power of the exponentially weighted mean of the last changes over the usual one.
    """
    lag = change_lag(season, windows.shape[1])
    recent = over(np.nan_to_num(changes(windows[:, -_RECENT_STEPS - lag :], lag)), usual)
    # What fills in for the last `missing` steps, or for those before the start, is no calm.
    ages = np.arange(recent.shape[1])[::-1]
    weights = _DECAY**ages * (ages >= missing[:, None]) * (recent > 1e-9)
    found = (np.minimum(recent, 1e3) * weights).sum(1, keepdims=True)
    ratios = (found + _USUAL_WEIGHT) / (weights.sum(1, keepdims=True) + _USUAL_WEIGHT)
    fading = _LASTING + (1 - _LASTING) / np.sqrt(np.arange(1, horizon + 1))
    ratios = ratios.clip(*_LIMITS)
    return np.maximum(ratios ** (_POWER * fading), ratios / _UPHEAVAL * (ratios > _UPHEAVAL))
