"""Arguments that are taken as Darts takes them: those of a backtest, and its transformers."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from darts import TimeSeries
from darts.dataprocessing import Pipeline
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._panel.clock import Time
from darts_cnc._panel.covariates import KINDS, GivenCovariates
from darts_cnc._panel.series import SeriesLike
from darts_cnc._runtime.call import Options


def by_name(method: Callable, args: tuple, kwargs: Options) -> Options:
    """Return a call's arguments under Darts' signature, with its defaults, without ``self``."""
    bound = inspect.signature(method).bind(None, *args, **kwargs)
    bound.apply_defaults()
    return dict(list(bound.arguments.items())[1:])


@dataclass(frozen=True)
class BacktestArguments:
    """Those of ``historical_forecasts``, but for ``series``."""

    past_covariates: SeriesLike | None
    future_covariates: SeriesLike | None
    forecast_horizon: int
    num_samples: int
    train_length: int | None
    val_length: int
    start: Time | float | str | None
    start_format: Literal["position", "value"]
    stride: int
    retrain: bool | int | Callable[..., bool]
    apply_globally: bool
    overlap_end: bool
    last_points_only: bool
    verbose: bool
    show_warnings: bool
    predict_likelihood_parameters: bool
    enable_optimization: bool
    data_transformers: Options | None
    fit_kwargs: Options | None
    predict_kwargs: Options | None
    sample_weight: SeriesLike | str | None
    random_state: int | None

    @property
    def covariates(self) -> GivenCovariates:
        return dict(zip(KINDS, (self.past_covariates, self.future_covariates)))


class ModelInputs(NamedTuple):
    series: list[TimeSeries]
    covariates: GivenCovariates
    longer: list[TimeSeries] | None = None  # the same series, with steps that are not fitted on


class Transformers:
    """Copies of the user's transformers. False if there are none."""

    def __init__(self, given: Options | None, model: ForecastingModel) -> None:
        self._model = model
        self._pipelines = {
            name: one if isinstance(one, Pipeline) else Pipeline([one], copy=True)
            for name, one in (given or {}).items()
        }
        self.of_series = "series" in self._pipelines

    def __bool__(self) -> bool:
        return bool(self._pipelines)

    def apply(self, inputs: ModelInputs, fit: bool) -> ModelInputs:
        """Transform the inputs, after a fit on them if asked.

        Covariates that all series share stay so.
        """
        if not self:
            return inputs
        given = [inputs.covariates[kind] for kind in KINDS]
        shared = [isinstance(one, TimeSeries) for one in given]
        past, future = ([one] if lone else one for one, lone in zip(given, shared))
        reach = self._model.extreme_lags[5] or 0
        series, longer, *lists = _darts.apply_transformers(
            inputs.series, inputs.longer, past, future, self._pipelines, reach, fit
        )
        covariates = {kind: v[0] if lone else v for kind, v, lone in zip(KINDS, lists, shared)}
        return ModelInputs(list(series), covariates, longer)

    def invert(
        self, series: list[TimeSeries], forecasts: list, positions: Sequence[int] | None = None
    ) -> list:
        """Undo the transformers.

        ``positions`` are those of the series among the ones that were fitted on.
        """
        return _darts.invert_transformers(series, forecasts, self._pipelines, positions)
