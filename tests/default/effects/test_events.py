"""Planted effects of events, of the days around them, and of the days that a month holds."""

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

from darts_cnc import CnCModel
from tests import made
from tests.default.effects.test_calendar import forecast

DAYS = pd.date_range("2021-01-01", periods=1200)
STARTS = np.array([70, 290, 480, 760, 930, 1145])


def near(starts, low, high, count=DAYS.size):
    return np.isin(np.arange(count), np.add.outer(starts, np.arange(low, high + 1)))


def table(flags, name="sale", index=DAYS):
    return pd.DataFrame({"date": index[flags], "name": name})


def assert_follows(mean, index, ahead, rtol=0.06, **arguments):
    np.testing.assert_allclose(forecast(mean, index, ahead, **arguments), mean[-ahead:], rtol=rtol)


@pytest.mark.parametrize("length", [1, 3, 5, 12, 50])
def test_an_event_of_any_length_gets_its_whole_effect(length):
    on = near(STARTS, 0, length - 1)
    sales = np.random.default_rng(0).poisson(200 + 150 * on[:-60], (10, len(DAYS) - 60))
    model = CnCModel(holidays=table(on)).fit(made.rows(sales, start=DAYS[0]))
    np.testing.assert_allclose(made.array(model.predict(60)).mean(0), 200 + 150 * on[-60:], 0.04)
    assert model.effects()["effect"].mean() == pytest.approx(150, rel=0.06)
    parts = model.components(60)
    assert parts["holidays"][np.tile(on[-60:], 10)].mean() == pytest.approx(150, rel=0.06)


def test_events_that_overlap_both_count():
    sale, fair = near(STARTS, 0, 24), near([150, 300, 600, 850, 1160], 0, 19)
    events = [table(sale), table(fair, "fair")]
    assert_follows(
        200 * 1.5**sale * 0.6**fair, DAYS, 60, holidays=events, cluster_model_kwargs={"log": True}
    )


@pytest.mark.parametrize(("length", "size"), [(1, 3), (3, 0.2), (40, 2), (40, 0.3)])
def test_a_one_off_event_does_not_come_back(length, size):
    on = near([len(DAYS) - 415], 0, length - 1)
    assert_follows(np.where(on, 200 * size, 200), DAYS, 60, holidays=table(on))


def test_prophets_windows_give_each_day_its_effect():
    lifts = {-3: 40, -2: 0, -1: 120, 0: -100, 1: -50, 2: 80}
    mean = 200 + sum(lift * near([400, 1150], k, k) for k, lift in lifts.items())
    events = pd.DataFrame({"ds": DAYS[[400, 1150]], "holiday": "x"})
    assert_follows(mean, DAYS, 60, 0.08, holidays=events.assign(lower_window=-3, upper_window=2))


@pytest.mark.parametrize("freq", ["D", "W"])
def test_a_run_up_and_an_aftermath_move_with_easter(freq):
    days = pd.date_range("2017-01-02", "2024-05-05")
    sundays = days.get_indexer([pd.Timestamp(easter(year)) for year in range(2017, 2025)])
    ramp = sum(near(sundays, -k, -3, len(days)) for k in range(3, 24))
    mean = pd.Series(200.0 + 8 * ramp - 60 * near(sundays, 2, 14, len(days)), days)
    mean = mean.resample(freq).sum()
    ahead = int((mean.index > "2024-02-20").sum())
    assert_follows(mean.to_numpy(), mean.index, ahead, 0.08, holidays="DE")


def test_a_season_that_keeps_its_dates_is_no_window():
    days = pd.date_range("2018-01-01", "2024-01-01")
    mean = 200 + 80 * np.sin(days.dayofyear / 58.1) + 150 * (days.month == 12)
    sales = made.rows(np.random.default_rng(0).poisson(mean, (10, len(days))), start=days[0])
    assert not CnCModel(holidays="DE").fit(sales)._fitted.stage.reader.locale.events.offsets.any()


def test_make_up_workdays_are_worked():
    days = pd.date_range("2020-01-01", "2023-10-20")
    known = holidays.country_holidays("CN", years=range(2020, 2024))
    mean = np.array([300 if known.is_working_day(day) else 100 for day in days.date])
    assert_follows(mean, days, 28, 0.1, holidays="CN")


@pytest.mark.parametrize("freq", ["W", "MS", "ME"])
def test_in_long_steps_a_holiday_counts_once_where_it_falls(freq):
    days = pd.date_range("2010-02-01", "2024-06-30")
    mondays = [pd.Timestamp(easter(year)) + pd.Timedelta(days=1) for year in range(2010, 2025)]
    mean = pd.Series(300.0 + 2500 * days.isin(mondays), days).resample(freq).sum()
    ahead = int((mean.index >= "2024-01-01").sum())
    assert_follows(mean.to_numpy(), mean.index, ahead, 0.03, holidays="DE")


@pytest.mark.parametrize(
    ("week", "code"),
    [([1] * 7, None), ([1, 1, 1, 1, 1, 4, 0], None), ([1, 1, 1, 1, 1, 0, 0], "US")],
    ids=["leap year", "Saturdays", "working days"],
)
def test_a_month_follows_the_days_that_it_holds(week, code):
    days = pd.date_range("2015-01-01", "2024-12-31")
    off = days.isin(pd.to_datetime(list(holidays.US(years=range(2015, 2025))))) & bool(code)
    mean = pd.Series(900.0 * np.array(week)[days.dayofweek] * ~off, days).resample("MS").sum()
    assert_follows(mean.to_numpy(), mean.index, 12, 0.012, holidays=code)


@pytest.mark.parametrize(("freq", "anchor"), [("B", "BME"), ("D", "BME"), ("D", "BMS")])
def test_the_ends_of_a_month_are_its_working_days(freq, anchor):
    days = pd.date_range("2021-01-01", "2024-09-10", freq=freq)
    assert_follows(200 + 300 * days.isin(pd.date_range("2021", "2025", freq=anchor)), days, 90)
