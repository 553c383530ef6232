"""The panel behind the saved models here. Those files are never rewritten: add new ones."""

import numpy as np
import pandas as pd
from darts import TimeSeries


def saved_panel():
    """Series and their future covariate, made without a random generator."""
    times = pd.date_range("2020-01-01", periods=110, freq="D", name="day")
    t = np.arange(110)
    covariate = np.sin(t * t / 7.0)
    series = []
    for k, (start, end) in enumerate([(0, 100), (10, 100), (0, 95), (0, 100), (97, 100)]):
        values = (
            20 + k + 3 * np.sin(2 * np.pi * (t + k) / 7) + np.cos((t - k) ** 3 / 11.0) + covariate
        )
        values[40 + k] = np.nan
        tags = {"static_covariates": pd.DataFrame({"store": [f"$s{k}"]}), "metadata": {"number": k}}
        series.append(TimeSeries(times[start:end], values[start:end], components=["sales"], **tags))
    return series, TimeSeries(times, covariate, components=["price"])


def _noise(t, k):
    """A sequence between -1 and 1 that looks random, and differs for each k."""
    return np.sin((t + 17.0 * k) ** 2 / (3.0 + k))


def _listed(times, rows, steps):
    return [
        TimeSeries(times[:steps], row[:steps], components=[f"s{k}"]) for k, row in enumerate(rows)
    ]


def shops(horizon):
    """Three years of daily sales that grow, with peaks, holidays, closed days, a price, a spike
    and a late jump. The history ends shortly before Christmas.
    """
    times = pd.date_range("2019-01-01", "2021-12-15").append(
        pd.date_range("2021-12-16", periods=horizon)
    )
    t, steps, rows = np.arange(len(times)), len(times) - horizon, []
    dates = times.strftime("%m-%d")
    is_open, price = 1.0 * (t % 23 != 5), 5 + _noise(t // 4, 9)
    for k in range(4):
        log = 3 + t / 1500 + 0.4 * np.sin(2 * np.pi * (t + 20 * k) / 365.25) + 0.05 * _noise(t, k)
        log += 0.3 * (times.dayofweek == 5) + 0.2 * (times.day < 3) + 0.2 * times.is_month_end
        log += 0.9 * (dates == "12-20") - 0.8 * dates.isin(["12-25", "01-01", "07-04"])
        log += 0.3 * (price - 5) ** 2 - 0.2 * price * (1 + 0.5 * (times.dayofweek == 4))
        # One series ends with a lone spike, and the others with runs of growing length.
        log[steps - [4, 2, 3, 9][k] :][: [1, 2, 3, 9][k]] += [1.5, 0.9, 0.6, 0.45][k]
        rows.append(np.exp(log) * is_open)
    rows[0][steps - 30 : steps - 20] = np.nan
    plans = TimeSeries(times, np.c_[is_open, price], components=["open", "price"])
    return _listed(times, rows, steps), plans


def loads(horizon):
    """Hourly loads on a UTC index, which follow the local time and the last day's heat. The
    horizon holds Easter, and the history the start of summer time in Berlin.
    """
    times = pd.date_range("2020-12-18", periods=24 * 104 + horizon, freq="h")
    local, t = times.tz_localize("UTC").tz_convert("Europe/Berlin"), np.arange(len(times))
    heat = 10 + 6 * np.sin(t / 37.0) + 3 * np.sin(2 * np.pi * t / 24) + _noise(t, 7)
    felt = pd.Series(heat).rolling(24, min_periods=1).mean().to_numpy()
    day = np.exp(-(((local.hour - 13) / 4.0) ** 2))
    off = (local.dayofweek > 4) | local.strftime("%m-%d").isin(["12-25", "01-01", "04-02"])
    rows = [
        (50 + 5 * k) * (1 + day * (1 - 0.6 * off)) + (felt - 10) ** 2 + heat * day + _noise(t, k)
        for k in range(3)
    ]
    return _listed(times, rows, len(t) - horizon), TimeSeries(times, heat, components=["heat"])


def speeds():
    """Five-minute values with a daily dip, and a past covariate that lasts."""
    times = pd.date_range("2021-03-01", periods=288 * 3 + 90, freq="5min")
    t = np.arange(len(times))
    rain = np.sin(t / 9.0) + 0.3 * _noise(t, 5)
    dip = 20 * np.exp(-(((t % 288 - 96) / 9.0) ** 2))
    rows = [60 - dip - 3 * np.roll(rain, 1) + _noise(t, k) for k in range(3)]
    return _listed(times, rows, len(t)), TimeSeries(times, rain, components=["rain"])


def parts():
    """Monthly counts, of which the first three are mostly zero outside their season."""
    times = pd.date_range("2014-01-01", periods=84, freq="MS")
    t = np.arange(len(times))
    season = np.sin(2 * np.pi * t / 12)
    rows = [np.floor(3 * season + 1.5 * _noise(t, k) + k / 2).clip(0) for k in range(3)]
    rows += [np.floor(20 + t / 3 + 6 * season + 2 * _noise(t, k)) for k in (3, 4)]
    return _listed(times, rows, len(t))


def weeks():
    """Weekly sales, labelled by their last day, that rise in the weeks of Thanksgiving."""
    times = pd.date_range("2018-01-07", "2021-11-07", freq="W-SUN")
    t = np.arange(len(times))
    holiday = (times.month == 11) & (times.day >= 25) | (times.month == 12) & (times.day == 1)
    shape = 1 + 0.3 * np.cos(2 * np.pi * t / 52.18) + 0.8 * holiday + 0.1 * (times.day < 8)
    return _listed(times, [(30 + k + t / 9) * shape + _noise(t, k) for k in range(4)], len(t))


def grids():
    """Series with a step of three days, on two grids that lie a day apart."""
    t, starts = np.arange(60), ["2021-01-01", "2021-01-02"] * 2
    return [
        TimeSeries(pd.date_range(start, periods=60, freq="3D"), 20 + t / 5 + _noise(t, k))
        for k, start in enumerate(starts)
    ]


def rough():
    """Series with spikes of all sizes, and jumps of all sizes."""
    t = np.arange(400)
    spikes = (np.tan(1.5 * _noise(t, k)) * (_noise(t, k + 1) > 0.97) for k in range(8))
    jumps = ((k + 2) * _noise(t // 61, k + 3) for k in range(8))
    rows = [60 + _noise(t, k) + sum(parts) for k, parts in enumerate(zip(spikes, jumps))]
    return _listed(pd.RangeIndex(len(t)), rows, len(t))


def climbing():
    """Half-hourly series that climb ever faster, with a long gap just before their end."""
    times = pd.date_range("2021-03-01", periods=48 * 16, freq="30min")
    t = np.arange(len(times))
    rows = [np.exp(t / 70) + np.sin(t / 9) + _noise(t, k) / 9 for k in range(2)]
    return _listed(times, [np.where((t > 700) & (t < 766), np.nan, row) for row in rows], len(t))


def campaigns(horizon):
    """Three years of eight items on one shelf, with the events that they follow, and their plans.

    Promotions take sales from the others and leave a dip. The week's shape moves, and differs in
    summer. There is a strike, a typo, a return, a late launch, and a stock-out at the end. Ahead,
    prices leave their range on both sides, and some are unknown.
    """
    times = pd.date_range("2021-01-01", periods=1230 + horizon)
    t, steps, items = np.arange(len(times)), len(times) - horizon, np.arange(8)[:, None]
    fairs = pd.to_datetime(["2021-04-12", "2022-05-02", "2023-04-24", "2024-05-27"])
    days = [first + pd.Timedelta(days=k) for first in fairs for k in range(6)]
    events = pd.DataFrame({"ds": days, "holiday": "fair", "lower_window": -2, "upper_window": 1})
    deal = (_noise(t, items + 20) > 0.8) * (1 + (_noise(t, items + 30) > 0))
    price = 5 + 0.6 * _noise(t // 9, items + 40) + 0.4 * np.sin(2 * np.pi * t / 365.25)
    on, weekend = 1.0 * (deal > 0), times.dayofweek > 4
    log = 4.5 + 0.08 * _noise(t, items) + 0.15 * _noise(t // 90, items + 9) - 0.2 * (price - 5)
    log += weekend * (0.1 + 0.4 * (t > 1100) + 0.2 * times.month.isin([6, 7, 8]))
    log += 0.5 * times.isin(days) - 0.5 * times.strftime("%m-%d").isin(["07-04", "12-25"])
    log += 0.3 * deal - 0.15 * np.roll(on, 1, 1) - 0.04 * (on.sum(0) - on)
    log += 0.5 * times.isin(pd.date_range(times[0], times[-1], freq="BME"))
    log -= 1.5 * ((t > 600) & (t < 660))
    rows = np.exp(log).round()
    rows[0, steps - 3], rows[1, steps - 5], rows[2, :200], rows[3, steps - 12 :] = 1e6, -9, 0, 0
    price[:, steps + 3], price[:, steps + 5], price[:, steps + 7] = 12, 1, np.nan
    plans = [
        TimeSeries(times, np.c_[a, b], components=["deal", "price"]) for a, b in zip(deal, price)
    ]
    return _listed(times, rows, steps), plans, events


def lamps():
    """Two years of hours, whose evening peak comes earlier in winter."""
    times = pd.date_range("2022-01-01", periods=24 * 760, freq="h")
    t, dusk = np.arange(len(times)), 19 - 2 * np.cos(2 * np.pi * times.month.to_numpy() / 12)
    rows = [9 + 4 * np.exp(-((t % 24 - dusk) ** 2) / 4) + _noise(t, k) / 3 for k in range(2)]
    return _listed(times, rows, len(t))


def months():
    """Monthly totals of working days, whose growth turns every few years."""
    times = pd.date_range("2004-01-01", periods=239, freq="MS")
    t, days = np.arange(len(times)), times.to_numpy("M8[D]")
    worked = np.busday_count(days, (times + pd.offsets.MonthBegin()).to_numpy("M8[D]"))
    levels = (300 + 2 * np.cumsum(_noise(t // 40, k)) + _noise(t, k) for k in range(5))
    return _listed(times, [one * (worked + 20) / 41 for one in levels], len(t))


def chaos():
    """Noisy logistic maps, which no linear model forecasts."""
    t, rows = np.arange(400), np.full((6, 400), 0.3) + np.arange(6)[:, None] / 20
    for step in t[1:]:
        rows[:, step] = (3.8 * rows[:, step - 1] * (1 - rows[:, step - 1])).round(3)
        rows[:, step] += 0.01 * _noise(step, np.arange(6))
    return _listed(pd.RangeIndex(len(t)), 10 * rows.round(2), len(t))
