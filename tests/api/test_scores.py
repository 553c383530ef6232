"""Scoring many forecasts in one call gives what Darts gives for each."""

import inspect
from functools import cache

import numpy as np
import pytest
from darts import concatenate, metrics
from darts.models.forecasting.forecasting_model import GlobalForecastingModel

from darts_cnc import CnCModel
from darts_cnc._api.scores import BY_COMPONENT
from tests import made

pytestmark = pytest.mark.filterwarnings("ignore:Missing values", "ignore:Mean of empty slice")
WINDOWS = {"start": 90, "stride": 9, "forecast_horizon": 12, "retrain": False}
EACH = {"reduction": None}


@cache
def forecasts(kind, last_points_only, samples, stride=9):
    series = made.panel(4)
    if kind == "ragged":
        gap = made.changed(series[0], 100, np.nan)
        series = [gap, series[1][:-7], series[2].astype("float32"), series[3][10:]]
    elif kind == "wide":
        series = [concatenate(series[:2], axis=1), concatenate(series[2:], axis=1)]
    model, options = CnCModel(3).fit(series), {"last_points_only": last_points_only}
    windows = WINDOWS | {"stride": stride}
    found = model.historical_forecasts(series, num_samples=samples, **windows, **options)
    return model, options | {"series": series, "historical_forecasts": found}


def assert_equal(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(theirs, list):
        for one, other in zip(ours, theirs, strict=True):
            assert_equal(one, other)
    elif isinstance(theirs, np.ndarray | np.generic):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    else:
        assert_equal(ours.all_values(), theirs.all_values())
        assert ours.time_index.equals(theirs.time_index)
        assert list(ours.components) == list(theirs.components)


def compare(method, model, arguments):
    theirs = getattr(GlobalForecastingModel, method)(model, **arguments)
    assert_equal(getattr(model, method)(**arguments), theirs)


@pytest.mark.parametrize("metric", BY_COMPONENT, ids=lambda metric: metric.__name__)
@pytest.mark.parametrize(("kind", "last"), [("plain", True), ("ragged", False), ("wide", False)])
def test_each_quick_metric_gives_darts_digits(metric, kind, last):
    names, options = inspect.signature(metric).parameters, {}
    sampled = metric.__name__ in ("ql", "mql", "crps", "mcrps") or "q_interval" in names
    model, arguments = forecasts(kind, last, 20 if sampled else 1)
    if "q_interval" in names:
        options["q_interval"] = (0.1, 0.9)
    if last and "insample" in names:  # Darts wants the history to end one stride before.
        model, arguments = forecasts(kind, False, 1)
    if "time_reduction" in names:
        compare("residuals", model, arguments | {"metric": metric, "metric_kwargs": options})
        options = options | {"time_reduction": np.nanmean}
    compare("backtest", model, arguments | {"metric": metric, "metric_kwargs": options} | EACH)


@pytest.mark.parametrize("metric", BY_COMPONENT, ids=lambda metric: metric.__name__)
def test_sample_paths_are_summed_in_darts_order(metric):
    """One score in a few differs in its last digit otherwise, so it takes many windows."""
    names = inspect.signature(metric).parameters
    wanted = {"q_interval": (0.1, 0.9), "time_reduction": np.nanmean}
    options = {name: value for name, value in wanted.items() if name in names}
    model, arguments = forecasts("ragged", False, 20, stride=2)
    compare("backtest", model, arguments | {"metric": metric, "metric_kwargs": options} | EACH)


def worst(actual_series, pred_series):
    pairs = zip(actual_series, pred_series)
    return [made.error(forecast, actual) for actual, forecast in pairs]


@pytest.mark.parametrize(
    "options",
    [
        {"metric": worst},
        {"metric": metrics.dtw_metric},
        {"metric": [metrics.mae, worst, metrics.rmse], "reduction": None},
        {"metric": metrics.mase, "metric_kwargs": {"m": 7, "component_reduction": None}},
        {"metric": metrics.mae, "metric_kwargs": {"component_reduction": np.min}},
        {"metric": metrics.mql, "metric_kwargs": {"q": [0.2, 0.7]}},
    ],
)
def test_other_metrics_and_options_give_darts_digits(options):
    model, arguments = forecasts("wide", False, 20 if options["metric"] is metrics.mql else 1)
    compare("backtest", model, arguments | options)


def test_darts_refusals_stay():
    series = made.panel(4)
    model = CnCModel(3).fit(series)
    series[2] = made.changed(series[2], slice(90, None), 0)
    with pytest.raises(ValueError, match="zero"):
        model.backtest(series, metric_kwargs={"zero_division": "raise"}, **WINDOWS)
