"""New and short series, among three kinds whose years peak at different times."""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries, concatenate

from darts_cnc import CnCModel
from tests import made
from tests.made import array, assert_same, rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

KINDS, PAST, AHEAD = np.arange(60) % 3, 130, 40
MEAN = np.random.default_rng(1).uniform(50, 500, (60, 1)) * (
    1 + 0.5 * np.sin(2 * np.pi * (np.arange(PAST + AHEAD) / 52.18 + KINDS[:, None] / 3))
)
SALES = rows((MEAN * np.random.default_rng(0).normal(1, 0.04, MEAN.shape))[:, :PAST], freq="W")


def cut(series, steps):
    """The first three, one of each kind, are young."""
    return [one[-steps:] for one in series[:3]] + series[3:]


def error(forecasts):
    """Of the young ones, as a share of their mean. A flat forecast errs by 0.3 or more."""
    truth = MEAN[:3, PAST:]
    return (np.abs(array(forecasts[:3]) - truth).mean(1) / truth.mean(1)).max()


def tagged(values):
    tags = (pd.Series({"number": k, "kind": value}) for k, value in enumerate(values))
    return [one.with_static_covariates(own) for one, own in zip(SALES, tags)]


def test_twenty_weeks_get_the_year_of_their_kind_in_fit_and_in_predict():
    series = cut(SALES, 20)
    assert error(CnCModel().fit(series).predict(AHEAD)) < 0.06
    assert error(CnCModel().fit(series[3:]).predict(AHEAD, series[:3])) < 0.06


@pytest.mark.parametrize(
    "values",
    [
        np.array(["food", "toys", "tools"])[KINDS],
        7 * KINDS,
        KINDS + (np.arange(60) + 30) % 60 / 100,
    ],
    ids=["text", "code", "measure"],
)
def test_static_covariates_place_a_series_of_two_weeks(values):
    series = cut(tagged(values), 2)
    model = CnCModel().fit(series)
    assert error(model.predict(AHEAD)) < 0.1
    assert error(CnCModel().fit(series[3:]).predict(AHEAD, series[:3])) < 0.1
    for k in range(3):
        assert (KINDS[model.labels_ == model.labels_[k]] == k).mean() > 0.7


def test_tags_that_say_nothing_change_nothing():
    plain = CnCModel().fit(cut(SALES, 2)).predict(AHEAD)
    assert error(plain) > 0.2
    series = cut(tagged(np.arange(60) // 30), 2)
    assert_same(CnCModel().fit(series).predict(AHEAD), plain)


def test_the_hierarchy_places_a_series_too():
    totals = [made.series(MEAN[k == KINDS, :PAST].sum(0), f"kind {k}", freq="W") for k in range(3)]
    wide = concatenate([*SALES, *totals, made.series(MEAN[:, :PAST].sum(0), "all", freq="W")], 1)
    parents = {f"s{k}": [f"kind {kind}"] for k, kind in enumerate(KINDS)}
    parents |= {f"kind {k}": ["all"] for k in range(3)}
    wide = made.changed(wide, np.s_[:-2, :3], np.nan).with_hierarchy(parents)
    forecast = CnCModel().fit(wide).predict(AHEAD)
    assert error([forecast[f"s{k}"] for k in range(3)]) < 0.1


def test_a_short_series_is_forecast_alike_however_it_comes(tmp_path):
    series = cut(tagged(KINDS), 5)
    model = CnCModel().fit(series)
    model.save(tmp_path / "model")
    expected = model.predict(AHEAD)[:3]
    assert_same(CnCModel.load(tmp_path / "model").predict(AHEAD)[:3], expected, 0)
    assert_same(model.predict(AHEAD, series[:3]), expected)
    renamed = [one.with_columns_renamed(f"s{k}", "new") for k, one in enumerate(series[:3])]
    assert_same([model.predict(AHEAD, one) for one in renamed], expected)


def test_the_backtest_of_a_new_series_is_its_forecasts():
    model, new = CnCModel().fit(SALES[3:]), SALES[0][-30:]
    windows = model.historical_forecasts(
        new, forecast_horizon=2, stride=5, retrain=False, last_points_only=False
    )
    assert len(windows) > 2
    assert_same(windows, [model.predict(2, new.drop_after(one.start_time())) for one in windows])


@pytest.mark.parametrize("steps", [10, 40])
def test_a_new_shop_gets_promotions_and_closures_that_it_has_never_had(steps):
    rng, days = np.random.default_rng(0), np.arange(314)
    promotion, is_open = rng.random((2, 20, 314))
    promotion, is_open = promotion < 0.2, is_open > 0.05
    promotion[0], is_open[0] = days == 303, days != 306
    mean = rng.uniform(50, 500, (20, 1)) * (1 + 0.4 * (days % 7 == 2)) * (1 + promotion) * is_open
    sales = rows((mean * rng.normal(1, 0.03, mean.shape))[:, :300])
    plans = [
        made.series(1.0 * np.c_[a, b], ["promotion", "open"]) for a, b in zip(promotion, is_open)
    ]
    model = CnCModel().fit(sales[1:], future_covariates=plans[1:])
    forecast = model.predict(14, sales[0][-steps:], future_covariates=plans[0])
    np.testing.assert_allclose(forecast.values()[:, 0], mean[0, 300:], rtol=0.1)
    with pytest.warns(UserWarning, match="(?s)Not seen.*end too early"):
        unknown = model.predict(14, sales[0][-steps:], future_covariates=plans[0][:302])
    assert unknown.values()[3, 0] == pytest.approx(mean[0, 303] / 2, rel=0.1)


@pytest.mark.parametrize("steps", [6, 14, 26])
def test_a_short_noisy_series_grows_as_its_panel_does_and_no_faster(steps):
    mean = 100 + np.arange(224.0)
    sales = rows(mean[:200] * np.random.default_rng(0).normal(1, 0.05, (60, 200)), freq="MS")
    series = [one[-steps:] for one in sales[:20]] + sales[20:]
    forecasts = array(CnCModel().fit(series).predict(24)[:20])
    assert 8 < (forecasts[:, -1] - forecasts[:, 0]).mean() < 40
    assert np.abs(forecasts / mean[200:] - 1).max() < 0.3


def test_odd_static_covariates_do_no_harm():
    odd = [None, np.nan, np.inf, 1e300, pd.NA, pd.Timestamp("2020"), (1, 2), "\ud800", True]
    series = [
        TimeSeries(
            one.time_index,
            one.values(),
            components=one.components,
            static_covariates=pd.DataFrame({"odd": pd.Series([odd[k % 9]], dtype=object)}),
        )
        for k, one in enumerate(SALES[:30])
    ]
    assert error(CnCModel().fit(cut(series, 30)).predict(AHEAD)) < 0.06
