"""``backtest`` and ``residuals``: Darts' scores, of joint forecasts."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import GlobalForecastingModel

from darts_cnc import _darts, metrics
from darts_cnc._methods.side_by_side import quickened
from darts_cnc._panel.layout import as_list, bulk_allocation
from darts_cnc._runtime.call import Options


def is_pooled(metric: object) -> bool:
    return getattr(metric, "__module__", None) == metrics.__name__


def _per_forecast(metric: Callable | list) -> Callable | list:
    """Make a pooled metric give a score for each forecast, as Darts' backtest wants."""
    if isinstance(metric, list):
        return [_per_forecast(one) for one in metric]
    if is_pooled(metric):
        return lambda actual, made: list(map(metric, actual, made))
    return quickened(metric)


def scored(model: GlobalForecastingModel, method: Callable, arguments: Options) -> object:
    """Return what Darts' ``method`` gives, where some series may have no window."""
    arguments = arguments | {"metric": _per_forecast(arguments["metric"])}
    if arguments["historical_forecasts"] is not None:
        return _as_darts(model, method, arguments)
    shared = inspect.signature(model.historical_forecasts).parameters
    made = model.historical_forecasts(**{name: arguments[name] for name in shared})
    if isinstance(arguments["series"], TimeSeries):
        return _as_darts(model, method, arguments | {"historical_forecasts": made})
    items, kept = as_list(arguments["series"]), [k for k, one in enumerate(made) if len(one)]
    subset = {"series": [items[k] for k in kept], "historical_forecasts": [made[k] for k in kept]}
    scores = dict(zip(kept, _as_darts(model, method, arguments | subset)))
    if method is GlobalForecastingModel.backtest:
        made = [np.full_like(scores[kept[0]], np.nan)[()]] * len(made)
    return [scores.get(k, empty) for k, empty in enumerate(made)]


@bulk_allocation()
def _as_darts(model: GlobalForecastingModel, method: Callable, arguments: Options) -> Any:
    """Run Darts' method.

    Residuals that look like their forecasts are made here, without Darts' checks of each.
    """
    if arguments.get("values_only", True) or {"q", "q_interval"} & {
        *(arguments["metric_kwargs"] or ())
    }:
        return method(model, **arguments)
    values = method(model, **arguments | {"values_only": True})
    return _like(arguments["historical_forecasts"], values)


def _like(forecasts: TimeSeries | Sequence, values: Any) -> TimeSeries | list:
    if not isinstance(forecasts, TimeSeries):
        return list(map(_like, forecasts, values))
    if values.shape != (*forecasts.shape[:2], 1) or values.dtype.kind != "f":
        named = _darts.attributes(forecasts) | {"components": forecasts.components}
        alike = values.shape[1] == forecasts.width
        return TimeSeries(forecasts.time_index, values, **(named if alike else {}))
    return _darts.with_values(forecasts, values)
