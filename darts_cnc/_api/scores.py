"""Darts' scores of joint forecasts: ``backtest``, ``residuals`` and ``gridsearch``."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import wraps
from itertools import product
from typing import Any

import joblib
import numpy as np
import pandas as pd
from darts import TimeSeries
from darts import metrics as darts_metrics
from darts.models.forecasting.forecasting_model import ForecastingModel, GlobalForecastingModel
from tqdm.auto import tqdm

from darts_cnc import _darts, metrics
from darts_cnc._api.arguments import ModelInputs, Transformers
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.series import as_list
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.threads import collector_paused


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
    items = as_list(arguments["series"])
    kept = [k for k, one in enumerate(made) if len(one)]
    subset = {"series": [items[k] for k in kept], "historical_forecasts": [made[k] for k in kept]}
    scores = dict(zip(kept, _as_darts(model, method, arguments | subset)))
    if method is GlobalForecastingModel.backtest:
        made = [np.full_like(scores[kept[0]], np.nan)[()]] * len(made)
    return [scores.get(k, empty) for k, empty in enumerate(made)]


@collector_paused()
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


_NAMES = """
    err merr ae mae ase mase se mse sse msse rmse rmsse sle rmsle ape mape wmape sape smape ope arre
    marre r2_score coefficient_of_variation ql mql crps mcrps iw miw iws miws ic mic
"""
BY_COMPONENT = [getattr(darts_metrics, name) for name in _NAMES.split()]
_REDUCTIONS = [None, np.mean, np.nanmean, np.median, np.nanmedian, np.sum, np.nansum, np.max]
_OPTIONS = {"m", "q", "q_interval", "zero_division", "n_jobs", "name"}
_BATCH_VALUES = 2_000_000


def quickened(metric: Callable) -> Callable:
    """Return a quicker metric that `backtest` may call in its place, with the same results.

    Darts spends most of a metric's time on checks, forecast by forecast. The metrics named here
    score each component alone. So forecasts of one shape go in as the components of one wide
    series, and Darts' own code still computes every number.
    """
    if metric not in BY_COMPONENT or _darts.metrics_are_watched():
        return metric

    @wraps(metric)
    def together(actual: Sequence[TimeSeries], made: list[TimeSeries], **options: Any) -> list:
        if not _all_understood(options):
            return metric(actual, made, **options)
        insample = options.pop("insample", None) is not None
        named = bool({"q", "q_interval"} & (_defaults(metric) | options).keys())
        groups, odd = _grouped(actual, made, insample, quantiles=named)
        scores: list = [None] * len(made)
        for group in (part for whole in groups for part in whole.batches()):
            for position, score in zip(group.positions, _scores(metric, group, options)):
                scores[position] = score
        if odd:
            truths = [actual[k] for k in odd]
            options |= {"insample": truths} if insample else {}
            for position, score in zip(odd, metric(truths, [made[k] for k in odd], **options)):
                scores[position] = score
        return scores

    return together


def _defaults(metric: Callable) -> Options:
    found = inspect.signature(metric).parameters.values()
    return {one.name: one.default for one in found if one.default is not None}


def _all_understood(options: Options) -> bool:
    reductions = {"time_reduction": _REDUCTIONS, "component_reduction": _REDUCTIONS}
    allowed: dict[str, list] = reductions | {"series_reduction": [None], "intersect": [True]}
    return all(
        value in allowed.get(name, ()) if name not in (*_OPTIONS, "insample") else True
        for name, value in options.items()
    )


@dataclass
class _Group:
    """Forecasts of one shape and type. The arrays are (steps, components, samples)."""

    positions: list[int] = field(default_factory=list)
    forecasts: list[np.ndarray] = field(default_factory=list)
    truths: list[np.ndarray] = field(default_factory=list)
    histories: list[np.ndarray] = field(default_factory=list)  # empty if the metric reads none

    def batches(self) -> Iterator["_Group"]:
        each = self.forecasts[0].size + sum(one.size for one in self.histories[:1])
        count = max(_BATCH_VALUES // each, 1)
        for first in range(0, len(self.positions), count):
            yield _Group(*(items[first : first + count] for items in vars(self).values()))


def _grouped(
    actual: Sequence[TimeSeries], made: list[TimeSeries], insample: bool, quantiles: bool
) -> tuple[list[_Group], list[int]]:
    """Group like forecasts. Also return the positions of those that Darts must see as they are."""
    groups: dict[tuple, _Group] = {}
    places: dict[tuple, slice | None] = {}
    odd = []
    truth = None
    for position, forecast in enumerate(made):
        current = actual[position]
        if current is not truth:
            truth = current
            index = _darts.time_index(current)
            values = current.all_values(False)
            span = _span(index)
        times = _darts.time_index(forecast)
        predicted = forecast.all_values(False)
        key = (span, id(times))
        if key not in places:
            places[key] = _place(index, times)
        place = places[key]
        _, width, samples = predicted.shape
        # Side by side, quantiles of one component add up in another order, to another last digit.
        alone = quantiles and 1 in (width, samples)
        if place is None or alone or values.shape[1:] != (width, 1) or not place.start:
            odd.append(position)
            continue
        kind = (predicted.shape, predicted.dtype, values.dtype, insample and place.start)
        group = groups.get(kind) or groups.setdefault(kind, _Group())
        group.positions.append(position)
        group.forecasts.append(predicted)
        group.truths.append(values[place])
        if insample:
            group.histories.append(values[: place.start])
    return list(groups.values()), odd


def _span(index: pd.Index) -> object:
    """Return a key that is equal for equal indexes."""
    if isinstance(index, pd.RangeIndex):
        return range(index.start, index.stop, index.step)
    return (*index.asi8[:1].tolist(), len(index), index.unit, index.freq)


def _place(index: pd.Index, times: pd.Index) -> slice | None:
    """Return the times' slice of the index, if it has them all and they are evenly spread."""
    if type(index) is not type(times) or not len(times):
        return None
    found = index.get_indexer(times)
    step = found[1] - found[0] if len(found) > 1 else 1
    whole = found.min() >= 0 and step > 0 and (np.diff(found) == step).all()
    return slice(int(found[0]), int(found[-1]) + 1, int(step)) if whole else None


def _scores(metric: Callable, group: _Group, options: Options) -> np.ndarray:
    """Return a row for each forecast, in the shape that Darts gives it."""
    count = len(group.positions)
    steps, width, _ = group.forecasts[0].shape
    options = options.copy()
    if group.histories:
        options["insample"] = _wide(group.histories, -len(group.histories[0]))
    reduction = options.pop("component_reduction", np.nanmean)
    parameters = inspect.signature(metric).parameters
    forecasts = _wide(group.forecasts, 0, median=width == 1 and "q" in parameters)
    found = metric(_wide(group.truths, 0), forecasts, component_reduction=None, **options)
    timed = "time_reduction" in parameters
    steps = steps if timed and options.get("time_reduction") is None else 1
    found = np.reshape(found, (steps * count, width, -1))
    found = found if reduction is None else reduction(found, axis=1)
    found = found.reshape(steps, count, -1).swapaxes(0, 1).copy()
    return found.reshape(count, *(size for size in found.shape[1:] if size > 1))


def _wide(arrays: list[np.ndarray], start: int, median: bool = False) -> TimeSeries:
    values = np.concatenate(arrays, axis=1)
    if median and values.shape[2] > 1:  # As Darts takes it, but before the layout is set.
        values = np.quantile(values, np.array([0.5]), axis=2).transpose(1, 2, 0)
    if arrays[0].shape[1] == 1:  # NumPy then adds each column up in the order that it would alone.
        values = np.ascontiguousarray(values.swapaxes(0, 1)).swapaxes(0, 1)
    make = _darts.SeriesMaker(pd.RangeIndex(start, start + len(values)))
    return make(values, pd.RangeIndex(values.shape[1]))


_FOR_SEARCH = ("parameters", "val_series", "use_fitted_values", "n_jobs", "n_random_samples")


def gridsearch(model_class: type, arguments: Options) -> tuple[ForecastingModel, Options, float]:
    """Search the grid.

    Each candidate scores the mean of its series' errors, or its pooled error.
    """
    grid = arguments["parameters"]
    if arguments["use_fitted_values"]:
        raise ValueError(
            "The model keeps no fitted values. Pass `forecast_horizon` or `val_series`."
        )
    if (arguments["forecast_horizon"] is None) == (arguments["val_series"] is None):
        raise ValueError("Pass exactly one of `forecast_horizon` and `val_series`.")
    if not isinstance(grid, dict) or not all(
        isinstance(v, list | np.ndarray) and len(v) for v in grid.values()
    ):
        raise ValueError("`parameters` must map each argument's name to a list of its values.")
    columns = [
        values.tolist() if isinstance(values, np.ndarray) else values for values in grid.values()
    ]
    candidates = [dict(zip(grid, values)) for values in product(*columns)]
    if arguments["n_random_samples"] is not None:
        candidates = _darts.sample_candidates(candidates, arguments["n_random_samples"])
    arguments = arguments | {"series": as_list(arguments["series"])}
    shown = tqdm(candidates, desc="Grid search", disable=not arguments["verbose"])
    errors = joblib.Parallel(arguments["n_jobs"])(
        joblib.delayed(_error)(model_class(**candidate), arguments) for candidate in shown
    )
    if np.isnan(errors).all():
        raise ValueError("No candidate has a score: `metric` gave NaN for all of them.")
    best = int(np.nanargmin(errors))
    return model_class(**candidates[best]), candidates[best], errors[best]


def _error(model: ForecastingModel, arguments: Options) -> float:
    if arguments["val_series"] is None:
        shared = {name: value for name, value in arguments.items() if name not in _FOR_SEARCH}
        shared["verbose"] = False
        if not is_pooled(arguments["metric"]):
            return float(np.nanmean(model.backtest(**shared)))
        del shared["reduction"]
        return shared.pop("metric")(arguments["series"], model.historical_forecasts(**shared))
    truths = as_list(arguments["val_series"], "val_series")
    if len(truths) != len(arguments["series"]):
        raise ValueError(f"Got {len(truths)} `val_series` for {len(arguments['series'])} series.")
    transformers = Transformers(arguments["data_transformers"], model)
    given = ModelInputs(arguments["series"], {kind: arguments[kind] for kind in KINDS})
    series, covariates, _ = transformers.apply(given, fit=True)
    model.fit(
        series,
        **covariates,
        sample_weight=arguments["sample_weight"],
        **arguments["fit_kwargs"] or {},
    )
    forecasts = model.predict(
        max(map(len, truths)),
        show_warnings=arguments["show_warnings"],
        random_state=arguments["random_state"],
        **arguments["predict_kwargs"] or {},
    )
    forecasts = transformers.invert(series, forecasts)
    return float(np.nanmean(arguments["metric"](truths, forecasts)))
