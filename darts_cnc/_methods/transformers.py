"""Darts' ``data_transformers``, applied to a whole panel."""

from collections.abc import Sequence
from typing import NamedTuple

from darts import TimeSeries
from darts.dataprocessing import Pipeline
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._panel.covariates import KINDS, GivenCovariates
from darts_cnc._runtime.call import Options


class Inputs(NamedTuple):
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

    def apply(self, inputs: Inputs, fit: bool) -> Inputs:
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
        return Inputs(list(series), covariates, longer)

    def invert(
        self, series: list[TimeSeries], forecasts: list, positions: Sequence[int] | None = None
    ) -> list:
        """Undo the transformers.

        ``positions`` are those of the series among the ones that were fitted on.
        """
        return _darts.invert_transformers(series, forecasts, self._pipelines, positions)
