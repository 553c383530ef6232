"""The private helpers behind Darts' backtests."""

from types import SimpleNamespace
from typing import Any

import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._darts.lookup import private
from darts_cnc._runtime.call import Options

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
