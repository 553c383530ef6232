"""Quantiles and sample paths against made-up panels whose true distribution is known."""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from scipy import stats

from darts_cnc import CnCModel
from tests.made import quantiles

LEVELS = [0.05, 0.1, 0.5, 0.9, 0.95]


def panel(values, freq="D"):
    index = pd.date_range("2023-01-02", periods=values.shape[1], freq=freq)
    return [TimeSeries(index, row, components=[f"s{k}"]) for k, row in enumerate(values)]


def fitted(values, freq="D", **arguments):
    return CnCModel(quantiles=LEVELS, **arguments).fit(panel(values, freq))


def paths(model, n, samples=400):
    return np.array([one.all_values()[:, 0] for one in model.predict(n, num_samples=samples)])


def points(model, n):
    return np.array([one.values()[:, 0] for one in model.predict(n)])


def inside(truth, low, high):
    return (low <= truth) & (truth <= high)


def sums_inside(truth, samples):
    return inside(truth, *np.quantile(samples, [0.1, 0.9], axis=-1)).mean()


def test_a_random_walk_widens_with_the_root_of_the_horizon():
    y = np.random.default_rng(7).normal(size=(300, 120)).cumsum(1)
    low, *_, high = quantiles(fitted(y[:, :60], "MS"), 60)
    steps = np.array([1, 6, 12, 24, 60])
    assert (high - low).mean(0)[steps - 1] == pytest.approx(3.29 * np.sqrt(steps), rel=0.15)
    assert inside(y[:, 60:], low, high).mean(0)[steps - 1] == pytest.approx(0.9, abs=0.07)


def test_after_a_gap_the_first_interval_is_that_much_wider():
    y = np.random.default_rng(0).normal(size=(40, 400)).cumsum(1)
    y[:20, -15:] = np.nan
    model = fitted(y)
    for low, *_, high in (quantiles(model, 1), quantiles(model, 1, series=panel(y))):
        assert (high - low).reshape(2, -1).mean(1) == pytest.approx([3.29 * 4, 3.29], rel=0.15)


def test_noise_and_walks_in_one_panel_each_widen_in_their_own_way():
    y = np.random.default_rng(0).normal(size=(60, 440))
    y[:30] = y[:30].cumsum(1)
    _, low, _, high, _ = quantiles(fitted(y[:, :400]), 40)
    growth = (high - low)[:, -1] / (high - low)[:, 0]
    assert np.median(growth[:30]) > 4.5 and np.median(growth[30:]) < 1.4


@pytest.mark.parametrize("point", ["mean", "median"])
def test_open_hours_are_covered_and_closed_ones_have_no_spread(point):
    index = pd.date_range("2023-01-02", periods=24 * 63, freq="h")
    is_open = (index.hour >= 9) & (index.hour < 18) & (index.dayofweek != 2)
    y = 1.0 * np.random.default_rng(5).poisson(is_open * (8.0 + 2 * index.hour), (12, len(index)))
    low, *_, high = quantiles(fitted(y[:, :-168], "h", point=point), 168)
    assert inside(y[:, -168:], low, high)[:, is_open[-168:]].mean() == pytest.approx(0.9, abs=0.04)
    assert (high[:, ~is_open[-168:]] == 0).mean() > 0.97


def test_errors_follow_the_weekday_where_the_level_does_not():
    noise = np.where(np.arange(728) % 7 == 5, 9.0, 3.0)
    y = 100 + noise * np.random.default_rng(0).normal(size=(20, 728))
    _, low, _, high, _ = quantiles(fitted(y[:, :700]), 28)
    assert (high - low).mean(0) == pytest.approx(2.56 * noise[700:], rel=0.15)


@pytest.mark.parametrize(("power", "expected"), [(0, 1), (1, 4)])
def test_errors_grow_with_the_forecast_as_far_as_real_ones_do(power, expected):
    rng = np.random.default_rng(1)
    promotion = 1.0 * (rng.random((20, 420)) < 0.3)
    y = 50 * (1 + 3 * promotion) + 4 * (1 + 3 * promotion) ** power * rng.normal(size=(20, 420))
    model = CnCModel(quantiles=LEVELS).fit(panel(y[:, :400]), future_covariates=panel(promotion))
    _, low, _, high, _ = quantiles(model, 20)
    on = promotion[:, 400:] == 1
    assert (high - low)[on].mean() / (high - low)[~on].mean() == pytest.approx(expected, rel=0.2)


def test_a_closed_day_has_no_spread():
    rng = np.random.default_rng(0)
    is_open = 1.0 * (rng.random((6, 220)) > 0.2)
    y = (is_open * rng.gamma(20, 5, is_open.shape))[:, :200]
    model = CnCModel(quantiles=LEVELS).fit(panel(y), future_covariates=panel(is_open))
    closed, levels = is_open[:, 200:] == 0, quantiles(model, 20)
    assert not levels[:, closed].any() and not paths(model, 20)[closed].any()
    assert (np.diff(levels[:, ~closed], axis=0) > 0).all()


@pytest.mark.parametrize("point", ["mean", "median"])
def test_slow_movers_get_whole_numbers_and_their_share_of_zeros(point):
    rates = np.repeat([0.1, 0.5, 2.0], 20)
    y = 1.0 * np.random.default_rng(0).poisson(rates[:, None], (60, 400))
    model = fitted(y, point=point)
    samples, levels = paths(model, 28).reshape(3, -1), quantiles(model, 28)
    assert (samples % 1 == 0).all() and samples.min() == 0
    assert (samples == 0).mean(1) == pytest.approx(np.exp(-rates[::20]), abs=0.03)
    assert samples.mean(1) == pytest.approx(rates[::20], rel=0.1)
    true = stats.poisson.ppf(0.95, rates[::20])
    assert np.median(levels[-1].reshape(3, -1), 1) == pytest.approx(true, abs=1)


@pytest.mark.parametrize("kind", ["skewed", "signed", "lumpy"])
def test_paths_agree_with_the_quantiles_and_the_mean(kind):
    rng = np.random.default_rng(2)
    y = {
        "skewed": rng.lognormal(3, 0.8, (20, 300)),
        "signed": rng.normal(5, 4, (20, 300)),
        "lumpy": rng.gamma(2, 30, (20, 300)) * (rng.random((20, 300)) < 0.3),
    }[kind]
    model = fitted(y)
    samples, levels = paths(model, 30, 1000), quantiles(model, 30)
    assert samples.mean((1, 2)) == pytest.approx(points(model, 30).mean(1), rel=0.03)
    for level, values in zip(LEVELS, levels[..., None]):
        assert (samples < values).mean(2).max() <= level + 0.002
        assert (samples <= values).mean(2).min() >= level - 0.002
    assert (samples.min() >= 0) == (kind != "signed")


def test_the_median_is_the_middle_quantile():
    model = fitted(np.random.default_rng(0).lognormal(3, 0.5, (10, 200)), point="median")
    assert quantiles(model, 20)[2] == pytest.approx(points(model, 20))


@pytest.mark.parametrize(("n", "length", "freq"), [(200, 20, "D"), (200, 8, "YS"), (6, 7300, "D")])
def test_very_short_and_very_long_series_are_covered(n, length, freq):
    horizon = 2400 // n
    y = np.random.default_rng(3).gamma(25, 4, (n, length + horizon))
    _, low, _, high, _ = quantiles(fitted(y[:, :length], freq), horizon)
    assert 0.74 < inside(y[:, length:], low, high).mean() < 0.89


def test_a_young_series_is_judged_by_its_own_noise():
    rng = np.random.default_rng(4)
    model, young = fitted(rng.normal(100, 2, (30, 400))), rng.normal(100, 15, (80, 34))
    new = [one.with_columns_renamed(f"s{k}", f"n{k}") for k, one in enumerate(panel(young[:, :20]))]
    _, low, _, high, _ = quantiles(model, 14, series=new)
    assert 0.72 < inside(young[:, 20:], low, high).mean() < 0.9


def test_totals_over_the_horizon_are_covered_where_errors_last():
    rng = np.random.default_rng(0)
    y = 100 + rng.normal(size=(200, 328)).cumsum(1) + 3 * rng.normal(size=(200, 328))
    assert 0.72 < sums_inside(y[:, 300:].sum(1), paths(fitted(y[:, :300]), 28).sum(1)) < 0.88


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_sums_of_series_are_as_wide_as_their_shared_errors_make_them(shared):
    rng = np.random.default_rng(0)
    y = 100 + rng.normal(size=(40, 500)) + shared * rng.normal(size=(4, 500)).repeat(10, 0)
    sums = paths(fitted(y), 14).reshape(4, 10, 14, -1).sum(1)
    assert sums.std(-1).mean() == pytest.approx(np.sqrt(10 + 100 * shared), rel=0.2)


def test_a_follower_is_sure_only_as_far_as_its_leader_is_seen():
    rng = np.random.default_rng(0)
    leader = rng.normal(size=603)
    model = fitted(np.array([leader[3:], leader[:-3] + 0.02 * rng.normal(size=600)]), lags=5)
    low, *_, high = quantiles(model, 24)
    assert (high - low)[1, 0] < 0.2 and (high - low)[1, -1] == pytest.approx(3.3, rel=0.25)
    samples = paths(model, 8)
    assert np.corrcoef(samples[0, 2], samples[1, 5])[0, 1] > 0.8


def test_a_constant_series_has_no_spread_and_changes_no_other():
    y = np.random.default_rng(0).normal(50, 5, (12, 200))
    y[0], y[1] = 7, 0
    levels = quantiles(fitted(y), 10)
    assert levels[:, 0] == pytest.approx(7) and levels[:, 1] == pytest.approx(0)
    assert (levels[3] - levels[1])[2:].mean() == pytest.approx(2.56 * 5, rel=0.15)


def test_the_day_after_an_unmarked_holiday_is_less_sure():
    hours = np.arange(24 * 35)
    values = (
        50 + 30 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(size=(8, 840))
    )
    model = fitted(values[:, :-24], "h")
    usual = np.ptp(quantiles(model, 24, series=panel(values, "h")), axis=0)
    values[:, -24:] = 25
    assert (
        np.ptp(quantiles(model, 24, series=panel(values, "h")), axis=0) > 2 * usual
    ).mean() > 0.9
