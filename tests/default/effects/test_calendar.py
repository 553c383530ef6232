import io

import holidays
import numpy as np
import pandas as pd
import pytest

from darts_cnc import CnCModel
from tests import made
from tests.made import array, rows


def forecast(mean, index, ahead, n=15, **arguments):
    """The panel's average forecast of counts around this mean, which also covers the horizon."""
    sales = np.random.default_rng(0).poisson(mean[:-ahead], (n, len(index) - ahead))
    series = rows(sales, start=index[0], freq=index.freqstr)
    return array(CnCModel(**arguments).fit(series).predict(ahead)).mean(0)


@pytest.mark.parametrize(
    ("freq", "start", "end", "ahead", "days"),
    [
        ("D", "2022-01-01", "2024-12-01", 20, [27]),
        ("D", "2023-06-01", "2024-12-01", 20, [27]),
        ("W", "2013-01-01", "2024-12-31", 10, range(21, 28)),
        ("W", "2022-09-01", "2024-12-31", 10, range(21, 28)),
        ("MS", "2022-01-01", "2024-12-31", 6, [1]),
    ],
    ids=["leap day", "seen once", "weeks drift", "weeks", "months"],
)
def test_a_yearly_peak_comes_back_whole_and_on_its_date(freq, start, end, ahead, days):
    index = pd.date_range(start, end, freq=freq)
    mean = 200 + 500 * ((index.month == 11) & np.isin(index.day, days))
    np.testing.assert_allclose(forecast(mean, index, ahead), mean[-ahead:], rtol=0.08)


def test_pay_day_follows_the_month():
    index = pd.date_range("2023-01-01", "2024-04-03")
    mean = 200 + 100 * (index.day == 1) + 60 * index.is_month_end
    np.testing.assert_allclose(forecast(mean, index, 45), mean[-45:], rtol=0.05)


def test_a_movable_holiday_is_found_by_its_name():
    index = pd.date_range("2020-01-01", "2024-04-10")
    named = holidays.country_holidays("DE", years=range(2020, 2025), language="en_US")
    names = np.array([named.get(day, "") for day in index.date])
    mean = 300 - 200 * (names == "Good Friday") + 150 * (names == "Easter Monday")
    np.testing.assert_allclose(forecast(mean, index, 20, holidays="DE-BY"), mean[-20:], rtol=0.1)


def test_the_users_own_events_act_and_survive_saving():
    index = pd.date_range("2023-01-01", periods=320)
    events = pd.DataFrame({"date": index[[30, 111, 190, 250, 305]], "name": "<fair>"})
    sales = np.random.default_rng(0).poisson(100 + 90 * index.isin(events["date"]), (12, 320))
    model = CnCModel(holidays=events).fit(rows(sales[:, :300], start=index[0]))
    np.testing.assert_allclose(array(model.predict(7)).mean(0)[4:], [100, 190, 100], rtol=0.06)
    model.save(file := io.BytesIO())
    file.seek(0)
    assert CnCModel.load(file).predict(7) == model.predict(7)
    assert model.untrained_model().model_params["holidays"].equals(events)
    member = np.flatnonzero(model.labels_ == 0)[0]
    np.testing.assert_allclose(
        model.cluster_models_[0].predict(7).values()[:, 0], array(model.predict(7))[member]
    )


def test_hours_follow_the_zone_across_a_clock_change():
    index = pd.date_range("2024-09-01", "2024-11-05", freq="h")
    hours = index.tz_localize("UTC").tz_convert("America/Chicago").hour
    mean = 50 + 200 * np.isin(hours, range(9, 17))
    made_there = forecast(mean, index, 72, 6, tz="America/Chicago")
    np.testing.assert_allclose(made_there, mean[-72:], rtol=0.1)


def test_noise_gets_no_calendar_effects():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((20, 1300)) + 2 * rng.standard_normal(1300)
    every = {"calendar": ["week", "month", "year", "peaks"]}
    forecasts = array(CnCModel(cluster_model_kwargs=every).fit(rows(noise)).predict(365))
    assert forecasts[:, 30:].std(1).mean() < 0.1 * noise.std()


def test_a_launch_does_not_recur_a_year_later():
    index = pd.date_range("2023-01-01", periods=430)
    mean = np.interp(np.arange(430), [0, 120], [5, 300])
    assert forecast(mean, index, 40).min() > 0.85 * 300


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ({"holidays": "Germany"}, "no country 'Germany'.*DE"),
        ({"holidays": "DE-XX"}, "no subdivision 'XX'.*BY"),
        ({"holidays": [2024]}, "`date` and `name`"),
        ({"holidays": pd.DataFrame({"date": ["soon"], "name": ["x"]})}, "must hold dates"),
        ({"tz": "Berlin"}, "no time zone 'Berlin'.*Europe/Berlin"),
    ],
)
def test_an_unknown_country_or_zone_says_what_is_accepted(argument, message):
    with pytest.raises(ValueError, match=message):
        CnCModel(**argument)


def test_holidays_need_dates():
    with pytest.raises(ValueError, match="integer index"):
        CnCModel(holidays="US").fit(made.panel(start=0, freq=1))


def test_a_step_up_does_not_come_back_as_a_season():
    mean = np.tile(100 + 15 * np.cos(2 * np.pi * np.arange(119) / 52.18), (40, 1))
    mean[:8, :20] *= 0.15
    model = CnCModel(cluster_model_kwargs={"calendar": ["year"], "log": False})
    model.fit(rows(np.random.default_rng(0).poisson(mean[:, :80]), freq="W"))
    assert np.abs(array(model.predict(39)) / mean[:, 80:] - 1)[:8].mean() < 0.05


def test_the_hours_of_one_odd_day_do_not_confirm_each_other_as_a_yearly_peak():
    loads = np.random.default_rng(0).normal(100, 3, (4, 24 * 400))
    loads[0, 24 * 40 : 24 * 41] += 25
    model = CnCModel(24, cluster_model_kwargs={"calendar": ["peaks"]}).fit(rows(loads, freq="h"))
    np.testing.assert_allclose(array(model.predict(24 * 10)), 100, atol=3)
