"""``backtest`` and ``residuals``: Darts' scores, of joint forecasts."""

import inspect
from collections.abc import Callable

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import GlobalForecastingModel

from darts_cnc import metrics
from darts_cnc._panel.layout import as_list
from darts_cnc._runtime.call import Options


def is_pooled(metric: object) -> bool:
    return getattr(metric, "__module__", None) == metrics.__name__


def _per_forecast(metric: Callable | list) -> Callable | list:
    """Darts' backtest wants a score for each forecast, where a pooled metric gives one for all."""
    if isinstance(metric, list):
        return [_per_forecast(one) for one in metric]
    return (lambda actual, made: list(map(metric, actual, made))) if is_pooled(metric) else metric


def scored(model: GlobalForecastingModel, method: Callable, arguments: Options) -> object:
    """What Darts' ``method`` gives, where some series may have no window."""
    arguments = arguments | {"metric": _per_forecast(arguments["metric"])}
    if arguments["historical_forecasts"] is not None:
        return method(model, **arguments)
    shared = inspect.signature(model.historical_forecasts).parameters
    made = model.historical_forecasts(**{name: arguments[name] for name in shared})
    if isinstance(arguments["series"], TimeSeries):
        return method(model, **arguments | {"historical_forecasts": made})
    items, kept = as_list(arguments["series"]), [k for k, one in enumerate(made) if len(one)]
    subset = {"series": [items[k] for k in kept], "historical_forecasts": [made[k] for k in kept]}
    scores = dict(zip(kept, method(model, **arguments | subset)))
    if method is GlobalForecastingModel.backtest:
        made = [np.full_like(scores[kept[0]], np.nan)[()]] * len(made)
    return [scores.get(k, empty) for k, empty in enumerate(made)]
