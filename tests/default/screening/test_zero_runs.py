"""Launches, stock-outs and items that have stopped, beside the zeros that are real."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from darts_cnc import CnCModel
from darts_cnc._default.screening.odd_values import ZeroRuns
from darts_cnc._default.screening.screen import Screen, Steps
from darts_cnc._default.screening.shocks import Shocks
from tests.made import array, assert_same, quantiles, rows

WEEK = np.tile([40, 40, 45, 50, 60, 90, 20], 120)


def sales(means=WEEK[:500], n=16, seed=0):
    return 1.0 * np.random.default_rng(seed).poisson(means, (n, np.shape(means)[-1]))


def test_a_run_is_as_surprising_as_the_beta_binomial_says():
    values = np.array([[1, 1, 0, 1, 1, np.nan, 1, 0, 0, np.nan, 0.0]])
    runs = ZeroRuns.of(values, 50)
    assert runs.lengths.tolist() == [1, 3] and runs.ended.tolist() == [True, False]
    # Before the last run, a sale was once followed by a zero, and three times by a sale.
    expected = -stats.betabinom(3, 1.5, 3.5).logpmf(3)
    assert runs.surprises(runs.lengths)[1] == pytest.approx(expected)


@pytest.mark.parametrize("shape", [0.3, 1.5])
def test_the_hazard_of_outages_is_recovered(shape):
    rng = np.random.default_rng(0)
    lengths = np.floor(3 * (1 + rng.pareto(shape, 2000))) - 1
    steps = np.arange(400)
    values = 1.0 * ((steps < 100) | (steps >= 100 + lengths[:, None]))
    known = Steps(steps[None], np.array([[False]]), 0, [], 14)
    never = np.zeros(len(values), bool)
    screen, _ = Screen.of(values, known, (Shocks.none(), None), lambda _: never, 0.0 * never)
    assert screen.survival.chances(4, 32) == pytest.approx(8**-shape, rel=0.25)


def test_zeros_before_a_launch_give_the_forecast_of_missing_values():
    made = []
    for before in (0, np.nan):
        values = sales()
        values[:3, :440] = before
        model = CnCModel().fit(rows(values))
        made.append(array(model.predict(14)))
    np.testing.assert_allclose(made[0], made[1], rtol=0.04)
    np.testing.assert_allclose(made[0][:3].mean(0), WEEK[500:514], rtol=0.08)


@pytest.mark.parametrize("point", ["mean", "median"])
def test_a_stock_out_that_has_just_ended_leaves_no_trace(point):
    values = sales()
    values[0, -25:-4] = 0
    model = CnCModel(point=point).fit(rows(values))
    np.testing.assert_allclose(array(model.predict(14))[0], WEEK[500:514], rtol=0.1)


def test_the_summary_says_what_was_set_aside():
    values = sales()
    values[0, :100], values[1, 200:230], values[2, 300], values[1, 50] = 0, 0, 1e9, -3
    table = CnCModel().fit(rows(values)).summary()
    assert table["n_set_aside"].tolist() == [100, 31, 1] + [0] * 13
    assert table["notes"][:4].tolist() == [
        "zeros before the launch: 100",
        "zeros in runs that the series' rate cannot explain: 30; lone negative values: 1",
        "values far beyond all others: 1",
        "",
    ]


DAYS = pd.date_range("2020-01-01", periods=900)
HOURS = pd.date_range("2020-01-01", periods=24 * 30, freq="h")
QUARTER_HOURS = pd.date_range("2020-01-01", periods=96 * 20, freq="15min")
REAL = {
    "slow movers": (DAYS, np.full(900, 0.1)),
    "weekends": (DAYS, 50 * (DAYS.dayofweek < 5)),
    "out of season": (DAYS, 50 * (DAYS.month > 4)),
    "nights and weekends": (HOURS, 50 * ((HOURS.dayofweek < 5) & (HOURS.hour // 10 == 1))),
    "long nights": (QUARTER_HOURS, 50 * (QUARTER_HOURS.hour // 8 == 1)),
}


@pytest.mark.parametrize("kind", REAL)
def test_real_zeros_stay(kind):
    index, means = REAL[kind]
    model = CnCModel().fit(rows(sales(means), freq=index.freq))
    assert model.summary()["n_set_aside"].mean() < 0.01 * len(index)


def with_stopped(returned):
    """Two items have just not sold for 30 days. Of 14 others, all were out for 40 days once."""
    values = sales(np.full(500, 50), 24)
    values[:2, -30:] = 0
    for k in range(14):
        values[2 + k, 100 + 20 * k :][: 40 if returned else None] = 0
    return CnCModel(quantiles=[0.5, 0.999]).fit(rows(values))


def test_an_item_that_has_stopped_is_near_zero_but_may_return():
    model = with_stopped(returned=False)
    median, high = quantiles(model, 28)[:, :2]
    assert array(model.predict(28))[:2].max() < 2 and not median.any()
    assert high[:, -1] == pytest.approx(50, rel=0.3)
    parts = model.components(28).query("series == 's0'")
    np.testing.assert_allclose(parts["level"] + parts["week"], parts["forecast"], atol=0.1)


def test_it_is_expected_back_sooner_where_such_runs_have_ended():
    assert 8 < array(with_stopped(returned=True).predict(28))[:2, -1].mean() < 35


def test_a_backtest_knows_only_as_much_of_a_run_as_has_passed():
    values = sales()
    values[0, 470:490], values[1, 480:], values[2, 475] = 0, 0, 1e9
    series = rows(values)
    model = CnCModel().fit([one[:460] for one in series])
    windows = model.historical_forecasts(
        series, start=DAYS[469], forecast_horizon=3, retrain=False, last_points_only=False
    )
    for k in (0, 2, 3, 7, 13, 22, 26):
        cut = [one[: 469 + k] for one in series]
        assert_same([one[k] for one in windows], model.predict(3, cut))
    assert windows[0][2].values().min() > 15 > windows[0][15].values().max()


def test_a_flag_that_was_seen_in_one_run_of_zeros_is_no_closure():
    flags = np.zeros((16, 514))
    flags[:, 505:510] = flags[:, 200:230] = flags[1:, 350:360] = 1
    values = sales(50 + 30 * flags[:, :500])
    values[0, 195:235] = 0
    model = CnCModel().fit(rows(values), future_covariates=rows(flags))
    assert array(model.predict(14))[0, 5:10] == pytest.approx(80, rel=0.15)
