"""Darts' ``gridsearch``, for a list of series."""

from itertools import product

import joblib
import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel
from tqdm.auto import tqdm

from darts_cnc import _darts
from darts_cnc._api.arguments import ModelInputs, Transformers
from darts_cnc._api.scores import is_pooled
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.series import as_list
from darts_cnc._runtime.call import Options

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
