"""The private helpers behind Darts' backtests."""

import inspect
from types import SimpleNamespace

import pandas as pd
from darts import TimeSeries
from darts.metrics import utils as _metrics
from darts.models.forecasting.forecasting_model import ForecastingModel
from darts.utils.historical_forecasts import utils as _backtests

from darts_cnc._runtime.call import Options

BACKTEST_LOGGER = _backtests.logger.name
apply_transformers = _backtests._apply_data_transformers
invert_transformers = _backtests._apply_inverse_data_transformers
as_pipelines = _backtests._convert_data_transformers
cut_to_common_span = _backtests._slice_intersect_series


def metrics_are_watched() -> bool:
    """Whether something, such as an experiment tracker, is told of each call of a metric."""
    return bool(_metrics._metric_callbacks)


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


def check_backtest(model: ForecastingModel, series: list, arguments: Options) -> None:
    """Darts' checks of all arguments but ``start``, which is checked span by span."""
    arguments = arguments | {"start": None, "apply_globally": True}
    _backtests._historical_forecasts_general_checks(model, series, arguments)


def backtest_span(
    model: ForecastingModel | SimpleNamespace,
    inputs: tuple[TimeSeries, ...],
    position: int,
    arguments: Options,
) -> tuple[list[pd.Timestamp | int], int | None, int]:
    """For a series with its past and future covariates, as Darts settles them: the times of the
    first forecast, the last forecast and the first training value, ``train_length`` and
    ``val_length``.
    """
    series, past, future = inputs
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
    return [first, last, trimmed.start_time()], train_length, val_length


class WithLags(SimpleNamespace):
    """A ``model`` as `backtest_span` sees it, but with other ``extreme_lags``."""

    def __getattr__(self, name: str) -> object:
        return getattr(self.model, name)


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
