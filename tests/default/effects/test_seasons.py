"""Seasons and holidays count as far as other periods confirm them, in the steps that hold them."""

import numpy as np
import pandas as pd
import pytest

from darts_cnc import CnCModel, TableCnCModel
from tests.made import array, rows

DAYS = pd.date_range("2020-01-01", periods=800)


def assert_follows(means, index, ahead, tolerance=0.06, **arguments):
    values = np.random.default_rng(0).normal(means, 3, (12, len(means)))[:, :-ahead]
    model = CnCModel(**arguments).fit(rows(values, start=index[0], freq=index.freq))
    assert array(model.predict(ahead)).mean(0) == pytest.approx(means[-ahead:], rel=tolerance)
    return model


@pytest.mark.parametrize(
    ("due", "value"),
    [
        ((DAYS.dayofweek == 1) & ((DAYS.day - 1) // 7 == 1), 250),
        ((DAYS.day == 15) & (DAYS.month % 3 == 2), -4000),
    ],
    ids=["second Tuesday", "quarterly payment"],
)
def test_a_day_that_recurs_is_forecast(due, value):
    assert_follows(np.where(due, value, 100.0), DAYS, 91, 0.12)


def test_a_strong_weekend_counts_after_one_sight():
    hours = pd.date_range("2024-01-01", periods=24 * 14, freq="h")
    assert_follows(100.0 + 80 * ((hours.hour // 10 == 1) & (hours.dayofweek < 5)), hours, 48)


def test_one_closed_christmas_says_little_of_other_holidays():
    days = pd.date_range("2024-03-01", "2025-02-25")
    assert_follows(np.where(days == "2024-12-25", 10.0, 100), days, 60, holidays="US")


@pytest.mark.parametrize(("freq", "offset"), [("W-SUN", -3), ("W-MON", 3), ("7D", 3)])
def test_an_event_falls_in_the_week_that_holds_it(freq, offset):
    weeks = pd.date_range("2021-01-04", periods=170, freq=freq)
    held = np.isin(np.arange(170), [3, 11, 30, 42, 59, 77, 90, 101, 125, 140, 162, 167])
    days = weeks[held] + pd.Timedelta(days=offset)
    events = pd.DataFrame({"date": days, "name": "sale"})
    model = assert_follows(100.0 + 60 * held, weeks, 10, holidays=events)
    assert model.effects()["effect"].mean() == pytest.approx(60, rel=0.1)


@pytest.mark.parametrize("freq", ["W-SUN", "W-SAT", "W-MON"])
def test_a_weekly_period_holds_its_own_days(freq):
    weeks = pd.period_range("2021-01-04", periods=170, freq=freq)
    held = np.isin(np.arange(170), [3, 11, 30, 42, 59, 77, 90, 101, 125, 140, 162, 167])
    events = pd.DataFrame({"date": weeks[held].start_time + pd.Timedelta(days=3), "name": "sale"})
    values = np.random.default_rng(0).normal(100 + 60 * held[:160], 3, (8, 160))
    times = weeks[np.tile(np.arange(160), 8)]
    table = pd.DataFrame({"id": np.arange(8).repeat(160), "time": times, "value": values.ravel()})
    made = TableCnCModel(CnCModel(holidays=events)).fit(table).predict(10)
    means = made.groupby("time")["value"].mean()
    assert means.index.tolist() == weeks[160:].tolist()
    assert means.to_numpy() == pytest.approx(100 + 60 * held[160:], rel=0.05)


def test_a_peak_whose_height_varies_comes_again():
    days = pd.date_range("2020-01-01", "2024-11-30")
    peaks = (days.month == 11) & (days.day == 11)
    means = 100.0 + peaks * np.where(days.year % 2, 400, 120)
    values = np.random.default_rng(0).normal(means[:-30], 3, (12, len(days) - 30))
    made = array(CnCModel().fit(rows(values, start=days[0])).predict(30)).mean(0)
    assert 210 < made[peaks[-30:]][0] < 500
    assert made[~peaks[-30:]] == pytest.approx(100, rel=0.15)


def test_a_day_that_stood_in_for_a_holiday_once_does_not_hide_a_season_around_it():
    days = pd.date_range("2019-01-01", "2023-12-23")  # 24 December was a holiday in 2021.
    means = np.where((days.month == 12) & (days.day <= 23), 200.0, 100)
    means[(days.month == 12) & (days.day == 25)] = 10
    assert_follows(means, days, 10, 0.08, holidays="US")


def test_plain_dates_stay_the_same_under_a_time_zone():
    days = DAYS[[40, 130, 300, 420, 555, 700, 790]]
    events = pd.DataFrame({"date": days, "name": "closed"})
    means = np.where(DAYS.isin(days), 50.0, 100)
    model = assert_follows(means, DAYS, 20, holidays=events, tz="America/New_York")
    assert model.effects()["effect"].mean() == pytest.approx(-50, rel=0.1)


def test_peaks_are_stored_only_for_the_dates_that_occur():
    weeks = pd.date_range("2021-01-03", periods=78, freq="W")
    model = assert_follows(100.0 + 200 * (np.arange(78) % 52 == 20), weeks, 13)
    terms = model._fitted.stage.fit.adjustment.effects.terms
    assert [term.tables.shape for term in terms if term.name == "peaks"] == [(12, 65)]
