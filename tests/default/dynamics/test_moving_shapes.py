"""Seasonal shapes that change for good, or with the time of year."""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries

from darts_cnc import CnCModel
from tests.made import assert_same

DAYS = pd.date_range("2020-01-06", periods=1500)
WEEKEND = DAYS.dayofweek > 4


def sales(means, count, n=12, index=DAYS):
    drawn = np.random.default_rng(1).poisson(means[:count], (n, count))
    return [
        TimeSeries(index[:count], 1.0 * row, components=[f"s{k}"]) for k, row in enumerate(drawn)
    ]


def mean_forecast(model, n, **given):
    return np.mean([one.values()[:, 0] for one in model.predict(n, **given)], 0)


@pytest.fixture(scope="module")
def new_week():
    means = np.where(WEEKEND, np.where(np.arange(len(DAYS)) < 1000, 80, 200), 100)
    series = sales(means, 1070)
    return means, series, CnCModel().fit(series)


def test_a_week_that_changed_ten_weeks_ago_stays_changed(new_week):
    means, _, model = new_week
    np.testing.assert_allclose(mean_forecast(model, 56), means[1070:1126], rtol=0.08)


def test_the_drift_is_explained_as_part_of_the_week(new_week):
    parts = new_week[2].components(14).groupby("time")[["level", "week"]].mean()
    weekend = parts.index.dayofweek > 4
    assert parts["week"][weekend].mean() - parts["week"][~weekend].mean() == pytest.approx(100, 0.1)
    assert np.ptp(parts["level"]) < 8


def test_a_given_history_has_the_drift_of_the_fit_and_none_of_later_values(new_week):
    _, series, model = new_week
    assert_same(model.predict(10, series), model.predict(10))
    windows = model.historical_forecasts(
        series, start=DAYS[1017], forecast_horizon=10, retrain=False, last_points_only=False
    )
    assert_same([one[0] for one in windows], model.predict(10, [one[:1017] for one in series]))


def test_a_week_goes_on_moving_after_the_fit(new_week):
    means, _, model = new_week
    later = np.where(WEEKEND & (np.arange(len(DAYS)) >= 1100), 50, means)
    made = mean_forecast(model, 28, series=sales(later, 1200))
    np.testing.assert_allclose(made, later[1200:1228], rtol=0.15)


def test_a_week_that_differs_by_season_turns_with_it():
    summer = DAYS.month.isin([6, 7, 8])
    means, count = np.where(WEEKEND ^ summer, 120, 70), DAYS.get_loc("2023-05-20")
    made = mean_forecast(CnCModel().fit(sales(means, count)), 42)
    np.testing.assert_allclose(made, means[count : count + 42], rtol=0.1)


def test_a_day_that_differs_by_season_turns_with_it():
    hours = pd.date_range("2021-01-01", "2023-06-10", freq="4h")
    means = np.where(hours.hour == np.where(hours.month.isin([6, 7, 8]), 20, 16), 200, 100)
    count = hours.get_loc("2023-05-29 00:00")
    made = mean_forecast(CnCModel().fit(sales(means, count, 6, hours)), 60)
    np.testing.assert_allclose(made, means[count : count + 60], rtol=0.1)


def test_a_day_that_shortens_is_followed_in_shape_and_in_mean():
    rng, hours = np.random.default_rng(0), pd.date_range("2023-03-01", "2023-12-10", freq="h")
    height = 0.35 * np.cos(2 * np.pi * (hours.dayofyear.values - 172) / 365)
    light = np.maximum(height + 0.6 * np.cos(2 * np.pi * (hours.hour.values - 12) / 24), 0)
    clouds = rng.uniform(0.4, 1, (8, len(hours) // 24 + 1)).repeat(24, 1)[:, : len(hours)]
    model = CnCModel().fit([TimeSeries(hours[:-72], row[:-72]) for row in light * clouds])
    made, right = mean_forecast(model, 72), 0.7 * light[-72:]
    assert made.sum() == pytest.approx(right.sum(), rel=0.15)
    assert made[right == 0].sum() < 0.05 * made.sum()


def test_growth_that_has_turned_is_carried_on():
    rng, weeks = np.random.default_rng(0), pd.date_range("2010-01-03", periods=620, freq="W")
    slopes = rng.choice([-2.0, 2.0], (20, 8)).repeat(80, 1)[:, :620]
    values = 2000 + (slopes + rng.normal(0, 2, slopes.shape)).cumsum(1)
    model = CnCModel().fit(series := [TimeSeries(weeks[:600], row[:600]) for row in values])
    rises = np.array([one.values()[-1, 0] for one in model.predict(20)]) - values[:, 599]
    assert 0.5 < (rises / (20 * slopes[:, -1])).mean() < 1.1
    assert_same(model.predict(5, series), model.predict(5))


def test_a_burst_is_no_new_level_where_bursts_have_passed():
    rng = np.random.default_rng(0)
    starts = rng.random((30, 600)) < 0.006
    starts[:, -20:], starts[:5, -6] = False, True
    bursts = np.array([np.convolve(row, np.full(6, 5.0))[:600] for row in starts])
    series = [TimeSeries(DAYS[:600], 1.0 * row) for row in rng.poisson(40 * (1 + bursts))]
    model = CnCModel(point="median").fit(series)
    assert np.mean([one.values()[-7:] for one in model.predict(28)[:5]]) < 80
