"""The paper's errors, pooled over all series and steps. Darts' own are per series.

Each function takes the true series and what ``predict`` or ``historical_forecasts`` returned for
them. Steps without a true value are left out, and so is a forecast that is NaN throughout, as
that of a series without data is. A probabilistic forecast is scored by its median.
"""

import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from darts import TimeSeries

from darts_cnc import _darts
from darts_cnc._panel.series import SeriesLike, as_list

__all__ = ["mae", "mape", "rmse", "smape", "wape"]

_Forecasts: TypeAlias = SeriesLike | Sequence[SeriesLike]


def wape(actual_series: SeriesLike, pred_series: _Forecasts) -> float:
    """Return the sum of absolute errors, as a percentage of the sum of absolute values."""
    actual, predicted = _pooled(actual_series, pred_series)
    return _percent(
        np.abs(actual - predicted).sum(keepdims=True), np.abs(actual).sum(keepdims=True)
    )


def mape(actual_series: SeriesLike, pred_series: _Forecasts) -> float:
    """Return the mean absolute error as a percentage of each true value, where that is not zero."""
    actual, predicted = _pooled(actual_series, pred_series)
    return _percent(np.abs(actual - predicted), np.abs(actual))


def smape(actual_series: SeriesLike, pred_series: _Forecasts) -> float:
    """Return the mean of ``200 |y - f| / (|y| + |f|)``, where they are not both zero."""
    actual, predicted = _pooled(actual_series, pred_series)
    return _percent(2 * np.abs(actual - predicted), np.abs(actual) + np.abs(predicted))


def mae(actual_series: SeriesLike, pred_series: _Forecasts) -> float:
    """Return the mean absolute error."""
    return float(np.abs(np.subtract(*_pooled(actual_series, pred_series))).mean())


def rmse(actual_series: SeriesLike, pred_series: _Forecasts) -> float:
    """Return the root of the mean squared error."""
    return float(np.sqrt(np.square(np.subtract(*_pooled(actual_series, pred_series))).mean()))


def _percent(errors: np.ndarray, sizes: np.ndarray) -> float:
    kept = sizes != 0
    if not kept.any():
        raise ValueError(
            "A percentage error is undefined: all the true values are zero. Use `mae`."
        )
    return float(100 * (errors[kept] / sizes[kept]).mean())


def _pooled(actual_series: SeriesLike, pred_series: _Forecasts) -> tuple[np.ndarray, np.ndarray]:
    truths = as_list(actual_series, "actual_series")
    lone = isinstance(actual_series, TimeSeries) or isinstance(pred_series, TimeSeries)
    forecasts = [pred_series] if lone else list(pred_series)
    if len(forecasts) != len(truths):
        raise ValueError(f"Got forecasts for {len(forecasts)} series, and {len(truths)} true ones.")
    actual = [np.empty(0)]
    predicted = [np.empty(0)]
    unscored = 0
    positions: dict[tuple, tuple] = {}
    for number, (truth, windows) in enumerate(zip(truths, forecasts)):
        index = _darts.time_index(truth)
        values = truth.values(copy=False)
        span = (truth.start_time(), len(truth), truth.freq_str)
        for window in as_list(windows, "pred_series") if len(windows) else ():
            if window.width != truth.width:
                raise ValueError(
                    f"Series {number} has {truth.width} components, its forecast {window.width}."
                )
            times = _darts.time_index(window)
            key = (span, id(times))
            if key not in positions:
                # The index is held too, so that no other one can take its id.
                found = index.get_indexer(times)
                positions[key] = found[found >= 0], found >= 0, times
            found, inside, _ = positions[key]
            samples = window.all_values(copy=False)
            point = samples[..., 0] if samples.shape[2] == 1 else np.median(samples, axis=2)
            true = values[found]
            point = point[inside]
            missing = np.isnan(point)
            if missing.any():
                void = missing.all(0)
                unscored += (~np.isnan(true[:, void])).sum()
                true = np.where(void, np.nan, true)
            actual.append(true.ravel())
            predicted.append(point.ravel())
    y = np.concatenate(actual, dtype=float)
    f = np.concatenate(predicted, dtype=float)
    known = ~np.isnan(y)
    if not known.any():
        raise ValueError("The forecasts share no time with a known value of `actual_series`.")
    if unscored:
        warnings.warn(
            f"{unscored} true values have only NaN forecasts, and are left out.", stacklevel=3
        )
    return y[known], f[known]
