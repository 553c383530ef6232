"""Every use of a private name of Darts. ``tests/test_darts.py`` guards each one.

The shortcuts through `TimeSeries` spare its copies and checks. Each has a public way round, which
is taken if a series is not built as expected.
"""

from functools import cache
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias, TypedDict

import darts
import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models import LinearRegressionModel, SKLearnModel
from darts.models.forecasting.forecasting_model import ForecastingModel, GlobalForecastingModel

from darts_cnc._runtime.call import Options


def private(owner: object, name: str) -> Any:
    """Return the attribute of an object, or of the module that a string names.

    A release of Darts may rename it. Then only the feature that needs it fails, with the remedy.
    """
    try:
        return getattr(import_module(owner) if isinstance(owner, str) else owner, name)
    except (AttributeError, ImportError) as error:
        raise RuntimeError(
            f"This needs `{name}`, which Darts {darts.__version__} does not have. Upgrade "
            "darts-cnc, or install a version of Darts that it supports."
        ) from error


class Attributes(TypedDict):
    """Under the names that `TimeSeries` takes."""

    static_covariates: pd.DataFrame | None
    hierarchy: dict[str, list[str]] | None
    metadata: dict | None


@cache
def _has_known_parts() -> bool:
    series = TimeSeries.from_values(np.zeros(1))
    parts = {"_time_index", "_values", "_components", "_attrs"} <= vars(series).keys()
    return parts and series._attrs.keys() == Attributes.__annotations__.keys()


def time_index(series: TimeSeries) -> pd.Index:
    """Return the index itself, which the public property would copy."""
    return series._time_index if _has_known_parts() else series.time_index


def attributes(series: TimeSeries) -> Attributes:
    if _has_known_parts():
        return series._attrs
    return Attributes(
        static_covariates=series.static_covariates,
        hierarchy=series.hierarchy,
        metadata=series.metadata,
    )


def with_values(series: TimeSeries, values: np.ndarray) -> TimeSeries:
    """Return the series with other values, which are floats that are known to suit it."""
    if not _has_known_parts():
        return series.with_values(values)
    changed = TimeSeries.__new__(TimeSeries)
    changed.__dict__ = vars(series) | {"_values": values, "_attrs": series._attrs.copy()}
    return changed


class SeriesMaker:
    """Makes series on one index from parts that are known to be valid.

    The constructor of `TimeSeries` checks and copies, which costs more than a small fit.
    """

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self._shared = vars(TimeSeries(index, np.empty((len(index), 1, 1)), copy=False))

    def __call__(
        self, values: np.ndarray, components: pd.Index, attrs: Attributes | None = None
    ) -> TimeSeries:
        if (attrs and attrs["hierarchy"] is not None) or not _has_known_parts():
            named = dict(attrs or {}, components=components)
            return TimeSeries(self.index, values, copy=False, **named)
        series = TimeSeries.__new__(TimeSeries)
        series.__dict__ = state = self._shared.copy()
        state["_values"] = values
        state["_components"] = components
        state["_attrs"] = (attrs or state["_attrs"]).copy()
        return series


Lags: TypeAlias = int | list[int]
PastLags: TypeAlias = Lags | dict[str, Lags]
FutureLags: TypeAlias = tuple[int, int] | list[int] | dict[str, tuple[int, int] | list[int]]


def darts_lags(
    lags: Lags, past: PastLags | None, future: FutureLags | None, shift: int
) -> dict[str, list[int]]:
    """Read lag arguments as Darts does, with its errors."""
    return private(SKLearnModel, "_generate_lags")(lags, past, future, shift)[0]


def mark_fitted(model: ForecastingModel, uses_past: bool, uses_future: bool) -> None:
    model._fit_called = True
    model._uses_past_covariates = uses_past
    model._uses_future_covariates = uses_future


def name_features(model: LinearRegressionModel, features: list[str], labels: list[str]) -> None:
    model._lagged_feature_names = features
    model._lagged_label_names = labels


def window_lengths(model: ForecastingModel) -> tuple[int, int]:
    """Count the steps that one training sample takes as input, and as output."""
    return private(model, "_target_window_lengths")


def takes_validation(model: ForecastingModel) -> bool:
    return private(model, "_supports_val_series")


def encoder_settings(model: ForecastingModel) -> tuple:
    return private(model, "_model_encoder_settings")


def sample_candidates(candidates: list, count: float) -> list:
    return private(ForecastingModel, "_sample_params")(candidates, count)


def cleaned(model: ForecastingModel) -> ForecastingModel:
    return private(model, "_clean")()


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


BACKTEST_MODULE = "darts.utils.historical_forecasts.utils"  # Its logger has the same name.


def apply_transformers(*arguments: Any) -> tuple:
    """Fit and apply ``data_transformers`` to series and covariates, as Darts' backtests do."""
    return private(BACKTEST_MODULE, "_apply_data_transformers")(*arguments)


def invert_transformers(*arguments: Any) -> list:
    """Undo the series' transformer on forecasts, as Darts' backtests do."""
    return private(BACKTEST_MODULE, "_apply_inverse_data_transformers")(*arguments)


def metrics_are_watched() -> bool:
    """Say whether something, such as an experiment tracker, may be told of each metric's call."""
    try:
        return bool(private("darts.metrics.utils", "_metric_callbacks"))
    except RuntimeError:
        return True


def check_backtest(model: ForecastingModel, series: list, arguments: Options) -> None:
    """Run Darts' checks of all arguments but ``start``, which is checked span by span."""
    arguments = arguments | {"start": None, "apply_globally": True}
    private(BACKTEST_MODULE, "_historical_forecasts_general_checks")(model, series, arguments)


def backtest_span(
    model: ForecastingModel | SimpleNamespace,
    inputs: tuple[TimeSeries, ...],
    position: int,
    arguments: Options,
) -> tuple[list[pd.Timestamp | int], int | None, int]:
    """Ask Darts for the span of a backtest of one series with its past and future covariates.

    Return the times of the first forecast, the last forecast and the first training value,
    ``train_length`` and ``val_length``.
    """
    series, past, future = inputs
    check_start = private(BACKTEST_MODULE, "_general_checks_start")
    check_start(model, [series], SimpleNamespace(**arguments), False)
    set_up = private(BACKTEST_MODULE, "_get_historical_forecasts_setup")
    names = "forecast_horizon start start_format stride overlap_end retrain train_length val_length"
    (first, last), trimmed, train_length, val_length = set_up(
        model=model,
        series=series,
        past_covariates=past,
        future_covariates=future,
        series_idx=position,
        show_warnings=arguments["show_warnings"],
        **{name: arguments[name] for name in names.split()},
    )
    return [first, last, trimmed.start_time()], train_length, val_length


class WithLags(SimpleNamespace):
    """A ``model`` as `backtest_span` sees it, but with other ``extreme_lags``."""

    def __getattr__(self, name: str) -> object:
        return getattr(self.model, name)


def one_step_stand_in(model: ForecastingModel) -> SimpleNamespace:
    """Answer what `backtest_span` asks of a model, for one that needs a single value."""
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


def weights_file(model: ForecastingModel) -> Path:
    """Return the file with the model's weights, which is downloaded if need be."""
    connector = model.hf_connector
    return private(connector, "_get_file_path")(connector.model_file)


def fit_around(model: ForecastingModel, network: object, arguments: dict) -> None:
    """Fit a frozen model that takes this network, instead of loading one of its own."""
    private(model, "_create_model")
    model._create_model = lambda sample: network
    try:
        model.fit(**arguments)
    finally:
        del model._create_model
