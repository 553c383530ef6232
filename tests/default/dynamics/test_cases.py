"""Levels that grow, fade, freeze or step, and errors that widen with the date or a plan."""

import numpy as np
import pandas as pd
import pytest

from darts_cnc import CnCModel
from tests.made import array, quantiles, rows


def totals(forecasts, means):
    """Return the forecasts' sum over the true one, for each step."""
    return array(forecasts).sum(0) / means.sum(0)


def test_steady_daily_growth_goes_on_for_a_quarter():
    rng = np.random.default_rng(5)
    means = rng.uniform(100, 600, (16, 1)) * 1.004 ** np.arange(490)
    forecasts = CnCModel().fit(rows(rng.poisson(means[:, :400]))).predict(90)
    np.testing.assert_allclose(totals(forecasts, means[:, 400:]), 1, atol=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_a_model_of_a_flat_history_follows_a_later_one_that_has_doubled(seed):
    means = np.where(np.arange(300) < 250, 60, 120)
    series = rows(np.random.default_rng(seed).poisson(means, (10, 300)))
    model = CnCModel().fit([one[:250] for one in series])
    assert array(model.predict(7, series)).mean() == pytest.approx(120, rel=0.06)


@pytest.mark.parametrize("factor", [0.55, 1.6])
def test_a_level_that_stepped_ten_weeks_ago_stays(factor):
    rng, means = np.random.default_rng(5), np.where(np.arange(170) < 160, 400, 400 * factor)
    forecasts = CnCModel().fit(rows(rng.normal(means, means / 20, (24, 170)), freq="W")).predict(13)
    np.testing.assert_allclose(array(forecasts).mean(0), 400 * factor, rtol=0.07)


def test_new_titles_fade_as_older_ones_did():
    rng = np.random.default_rng(5)
    ages = np.append(rng.integers(45, 150, 60), np.arange(12) % 6 + 3)
    since = np.arange(-150, 8) + ages[:, None]
    means = rng.uniform(400, 1500, (72, 1)) * (0.06 + np.exp(-since.clip(0) / 6))
    sales = rows(rng.poisson(means[:, :150]), freq="W")
    forecasts = CnCModel().fit([one[-age:] for one, age in zip(sales, ages.tolist())]).predict(8)
    assert array(forecasts[60:]).sum() == pytest.approx(means[60:, 150:].sum(), rel=0.2)


def test_slow_movers_that_have_faded_fade_on():
    rng = np.random.default_rng(5)
    means = rng.uniform(1, 4, (150, 1)) * np.exp(-np.arange(176) / 55)
    forecasts = CnCModel().fit(rows(rng.poisson(means[:, :150]), freq="W")).predict(26)
    assert array(forecasts).sum() == pytest.approx(means[:, 150:].sum(), rel=0.25)


def test_a_new_shape_of_the_week_is_followed_where_it_stands_out_from_the_noise():
    weekend = pd.date_range("2020-01-01", periods=828).dayofweek > 4
    means = np.where(weekend & (np.arange(828) > 740), 40, 90)
    sales = np.random.default_rng(5).poisson(means[:800], (15, 800))
    forecasts = array(CnCModel().fit(rows(sales, start="2020-01-01")).predict(28)).mean(0)
    np.testing.assert_allclose(forecasts, means[800:], atol=7)


def covered(model, truth):
    low, high = quantiles(model, truth.shape[1])
    return (low <= truth) & (truth <= high)


def test_promotions_that_differ_get_wider_intervals():
    rng = np.random.default_rng(5)
    on = (rng.random((120, 90)) < 0.2).repeat(7, 1)
    sales = rng.poisson(60 * rng.lognormal(0.9, 0.35, (120, 90)).repeat(7, 1) ** on)
    model = CnCModel(quantiles=[0.1, 0.9]).fit(rows(sales[:, :-28]), future_covariates=rows(on))
    inside, on = covered(model, sales[:, -28:]), on[:, -28:]
    assert [inside[on].mean(), inside[~on].mean()] == pytest.approx([0.8, 0.8], abs=0.08)


def test_a_noisy_season_gets_wider_intervals():
    days = pd.date_range("2019-03-01", periods=1300)
    noisy = days.month.isin([6, 7, 8])
    values = np.random.default_rng(5).normal(200, np.where(noisy, 20, 5), (16, 1300))
    model = CnCModel(quantiles=[0.1, 0.9]).fit(rows(values[:, :1120], start=days[0]))
    inside, noisy = covered(model, values[:, 1120:]).mean(0), noisy[1120:]
    assert [inside[noisy].mean(), inside[~noisy].mean()] == pytest.approx([0.8, 0.8], abs=0.08)


def test_a_plan_that_the_history_never_showed_gets_a_warning():
    sales = rows(np.random.default_rng(5).poisson(80, (8, 200)))
    never, first = (rows([np.arange(210) >= start])[0] for start in (210, 203))
    model = CnCModel().fit(sales, future_covariates=never)
    with pytest.warns(UserWarning, match="never changed in `fit`"):
        model.predict(10, future_covariates=first)


def test_a_series_that_is_zero_at_night_gets_next_to_nothing_there():
    rng, hours = np.random.default_rng(0), np.arange(24 * 203)
    daylight = 0.4 * np.cos(2 * np.pi * hours / 24 / 365) - np.cos(2 * np.pi * hours / 24)
    sun = daylight.clip(0)
    power = sun * rng.uniform(0.3, 1, (6, 203)).repeat(24, 1)
    made = array(CnCModel().fit(rows(power[:, :-72], freq="h")).predict(72)).mean(0)
    assert made.sum() == pytest.approx(0.65 * sun[-72:].sum(), rel=0.15)
    assert made[sun[-72:] == 0].sum() < 0.02 * made.sum()
