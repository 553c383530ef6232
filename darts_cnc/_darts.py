"""Every use of a private name of Darts. ``tests/test_darts_internals.py`` guards each one."""

import inspect
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models import LinearRegressionModel, SKLearnModel
from darts.models.forecasting.forecasting_model import ForecastingModel, GlobalForecastingModel
from darts.utils.historical_forecasts import utils as _backtests

BACKTEST_LOGGER = _backtests.logger.name
apply_transformers = _backtests._apply_data_transformers
invert_transformers = _backtests._apply_inverse_data_transformers
as_pipelines = _backtests._convert_data_transformers
cut_to_common_span = _backtests._slice_intersect_series


def time_index(series: TimeSeries) -> pd.Index:
    """The index itself. The public property copies it."""
    return series._time_index


def attributes(series: TimeSeries) -> dict[str, Any]:
    """Static covariates, hierarchy and metadata, by the names that `TimeSeries` takes."""
    return series._attrs


class SeriesMaker:
    """Makes series on one index from parts that are known to be valid.

    The constructor of `TimeSeries` checks and copies, which costs more than a small fit.
    """

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self._shared = vars(TimeSeries(index, np.empty((len(index), 1, 1)), copy=False))

    def __call__(
        self, values: np.ndarray, components: pd.Index, attrs: dict[str, Any] | None = None
    ) -> TimeSeries:
        if attrs and attrs["hierarchy"] is not None:
            return TimeSeries(self.index, values, components=components, copy=False, **attrs)
        series = TimeSeries.__new__(TimeSeries)
        series.__dict__ = state = self._shared.copy()
        state["_values"], state["_components"] = values, components
        state["_attrs"] = (attrs or state["_attrs"]).copy()
        return series


def darts_lags(lags: Any, past: Any, future: Any, shift: int) -> dict[str, list[int]]:
    """Darts' own reading of lag arguments, with its errors."""
    return SKLearnModel._generate_lags(lags, past, future, shift)[0]


def mark_fitted(model: ForecastingModel, uses_past: bool, uses_future: bool) -> None:
    model._fit_called = True
    model._uses_past_covariates, model._uses_future_covariates = uses_past, uses_future


def name_features(model: LinearRegressionModel, features: list[str], labels: list[str]) -> None:
    model._lagged_feature_names, model._lagged_label_names = features, labels


def window_lengths(model: ForecastingModel) -> tuple[int, int]:
    """Steps that one training sample takes as input, and as output."""
    return model._target_window_lengths


def takes_validation(model: ForecastingModel) -> bool:
    return model._supports_val_series


def encoder_settings(model: ForecastingModel) -> tuple:
    return model._model_encoder_settings


def sample_candidates(candidates: list, count: float) -> list:
    return ForecastingModel._sample_params(candidates, count)


def cleaned(model: ForecastingModel) -> ForecastingModel:
    return model._clean()


def default_save_path(model: ForecastingModel) -> str:
    return model._default_save_path() + ".pkl"


def inside_split_backtest() -> bool:
    """Whether a Darts wrapper's backtest is handing us a list of series one at a time.

    An ensemble does so by default, and tells its models nothing. Only the call stack shows it.
    """
    splitter, frame = inspect.unwrap(ForecastingModel.historical_forecasts), inspect.currentframe()
    while frame and frame.f_code is not splitter.__code__:
        frame = frame.f_back
    return bool(
        frame and len(frame.f_locals["series"]) > 1 and not frame.f_locals["apply_globally"]
    )


def check_backtest(model: ForecastingModel, series: list, arguments: dict[str, Any]) -> None:
    """Darts' checks of all arguments but ``start``, which is checked span by span."""
    arguments = arguments | {"start": None, "apply_globally": True}
    _backtests._historical_forecasts_general_checks(model, series, arguments)


def backtest_span(
    model: Any, series: TimeSeries, past: Any, future: Any, position: int, arguments: dict[str, Any]
) -> tuple[Any, Any, Any, int | None, int]:
    """First and last forecast time, first training time, and the lengths that Darts settles on."""
    _backtests._general_checks_start(model, [series], SimpleNamespace(**arguments), False)
    names = "forecast_horizon start start_format stride overlap_end retrain train_length val_length"
    (first, last), trimmed, train_length, val_length = _backtests._get_historical_forecasts_setup(
        model=model,
        series=series,
        past_covariates=past,
        future_covariates=future,
        series_idx=position,
        show_warnings=arguments["show_warnings"],
        **{name: arguments[name] for name in names.split()},
    )
    return first, last, trimmed.start_time(), train_length, val_length


def one_step_stand_in(model: ForecastingModel) -> SimpleNamespace:
    """What `backtest_span` asks of a model, answered for one that needs a single value."""
    return SimpleNamespace(
        extreme_lags=(
            -1,
            *model.extreme_lags[1:2],
            None,
            None,
            None,
            None,
            model.output_chunk_shift,
        ),
        output_chunk_shift=model.output_chunk_shift,
        _requires_training=False,
        _fit_called=True,
    )


class Hooks(GlobalForecastingModel):
    """Darts' private hooks for a model that wraps another, answered from its ``_traits``."""

    @property
    def _target_window_lengths(self) -> tuple[int, int]:
        return self._traits.window_lengths

    @property
    def _supports_val_series(self) -> bool:
        return self._traits.validation

    @property
    def _model_encoder_settings(self) -> tuple:
        return self._traits.encoder_settings


class Cleanable(GlobalForecastingModel):
    """Routes the hook behind ``save(clean=True)``, which Darts' wrappers call too."""

    def _clean(self) -> GlobalForecastingModel:
        return self._without_data(clean=True)
