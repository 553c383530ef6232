"""The one place where data is held out, and the record of what was forecast for it.

The last quarter of each series is hidden from a fit, and forecast from several origins. That is a
rolling-origin evaluation without refits (Tashman, 2000). The search for settings, the calibration
of intervals and the choice among counts of clusters all read the record.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._numerics.arrays import known_means, mean_and_scale

# These limit the work.
_LONGEST = 672
_ORIGINS = (12, 150)
_LEAST_FORECASTS = 10_000
_PLANNED_DAYS = 548
_HORIZONS = (8, 56)
_SHORT_HORIZON = 24
SHORTEST = 3  # steps. They calibrate intervals, but are too few to choose settings by.
_LEAST_UNIT = 0.1  # of a series' deviation


def planned_horizon(
    step_days: float, lags: np.ndarray, ahead: np.ndarray, seasons: Sequence[int] = ()
) -> int:
    """Guess how many steps people forecast, since a fit is not told.

    That is a year and a half, but from 8 to 56 steps. For steps within a day, or undated ones, it
    is one short season, but no further than the unbroken lags reach.
    """
    if ahead[0]:  # A shifted chunk cannot be continued.
        return len(ahead)
    if step_days >= 1:
        return max(int(np.clip(round(_PLANNED_DAYS / step_days), *_HORIZONS)), len(ahead))
    unbroken = int((lags == np.arange(-len(lags), 0)).sum())
    return max(min(unbroken, _SHORT_HORIZON, *seasons[:1]), len(ahead))


@dataclass(frozen=True)
class HoldOut:
    """The last steps of each series, and the forecasts to make of them."""

    length: int
    ahead: np.ndarray  # (H,) the offsets of one output chunk
    horizon: int  # Steps beyond the end of the data are not scored.
    budget: int  # about how many steps of each series are forecast, from all origins together

    @staticmethod
    def of(lengths: np.ndarray, needed: int, ahead: np.ndarray, horizon: int) -> "HoldOut | None":
        """Plan it for a model that needs so many steps. Return None if the series are too short."""
        spare = int(np.median(lengths)) - needed
        length = min(max(spare // 4, SHORTEST), spare // 2, _LONGEST)
        if length < len(ahead) + ahead[0]:
            return None
        # The forecasts then cost about as much as the fit.
        budget = max(_LEAST_FORECASTS // len(lengths), int(lengths.max()))
        return HoldOut(length, ahead, 0, budget).reaching(horizon)

    def reaching(self, horizon: int) -> "HoldOut":
        """Return the same hold-out with forecasts of so many steps, as far as it allows."""
        return replace(self, horizon=max(min(horizon, self.length), len(self.ahead)))

    @property
    def origins(self) -> np.ndarray:
        """Return the origins, in steps after the end of what is fitted."""
        latest = self.length - self.ahead[0]
        last = max(latest - self.horizon, (latest - len(self.ahead)) // 2)
        count = min(last + 1, int(np.clip(self.budget // self.horizon, *_ORIGINS)))
        return np.unique(np.linspace(0, last, count).round().astype(np.int64))

    def columns(self, steps: int) -> np.ndarray:
        """Return the origins as columns of right-aligned series that have so many steps."""
        return steps - self.length + self.origins

    def targets(self, values: np.ndarray) -> np.ndarray:
        """Cut the forecast steps (n, origins, horizon) from (n, T), with zeros beyond its end."""
        columns = self.columns(values.shape[1])[:, None] + self.ahead[0] + np.arange(self.horizon)
        return np.where(columns < values.shape[1], values.take(columns, 1, mode="clip"), 0)


def error_units(values: np.ndarray, season: int) -> np.ndarray:
    """Return each series' (n, T) mean absolute change over a season, as in the MASE."""
    changes = np.nan_to_num(known_means(np.abs(values[:, season:] - values[:, :-season])))
    deviations = mean_and_scale(np.nan_to_num(values), 1.0 * ~np.isnan(values))[1]
    return np.maximum(changes, _LEAST_UNIT * deviations)


@dataclass(frozen=True)
class HeldOutForecasts:
    """All arrays but the units have the shape (n, origins, horizon)."""

    holdout: HoldOut
    forecasts: np.ndarray
    truth: np.ndarray
    weights: np.ndarray  # zero where there is nothing to score
    units: np.ndarray  # (n,) of the errors, so that no series' own unit sways a choice

    @staticmethod
    def of(
        holdout: HoldOut, values: np.ndarray, weights: np.ndarray, season: int = 1
    ) -> "HeldOutForecasts":
        """Start the record of series (n, T), with forecasts of zero."""
        known = 1.0 * ~np.isnan(values)
        filled = np.nan_to_num(values)
        units = error_units(values, season)
        truth = holdout.targets(filled)
        weights = holdout.targets(weights * known)
        return HeldOutForecasts(holdout, np.zeros(truth.shape), truth, weights, units)

    def losses(self, squared: np.ndarray | None = None) -> np.ndarray:
        """Return the mean scaled loss of the series at each origin.

        Step h weighs 1 / h, so that the next week counts about as much as the next month. The
        errors are absolute, since squares are too noisy to choose by, but for a mask of series.
        """
        errors = np.abs(self.forecasts - self.truth)
        errors /= self.units[:, None, None]
        squared = np.zeros(len(errors), bool) if squared is None else squared
        errors[squared] **= 2
        errors *= self.weights
        losses = errors @ (1 / np.arange(1, errors.shape[2] + 1))
        # Averaged over its origins, this is each series' root mean square: none drowns the others.
        losses[squared] /= np.sqrt(losses[squared].mean(1, keepdims=True) + 1e-300)
        return losses.mean(0)
