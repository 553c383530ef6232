"""Jumps that pass, that last, and that are still in doubt."""

import numpy as np
import pytest

from darts_cnc import CnCModel
from darts_cnc._default.screening.jumps import Departures, Jumps, Survival
from tests.made import array, assert_same, quantiles, rows, warnings_as


def steady(length=200, n=12, level=400):
    return 1.0 * np.random.default_rng(0).poisson(level, (n, length))


def fitted(values, freq="D", **arguments):
    with warnings_as("ignore"):
        return CnCModel(**arguments).fit(rows(values, freq=freq))


def test_the_life_table_recovers_a_power_law():
    ages = np.floor(1 + np.random.default_rng(0).pareto(1.0, 20_000))
    ones = np.ones(len(ages))
    survival = Survival.of(Departures(ones, np.minimum(ages, 40), ages < 40, ones), 14)
    assert survival.chances(2, np.array([4, 8, 16])) == pytest.approx([0.5, 0.25, 0.125], rel=0.06)


@pytest.mark.parametrize("factor", [0.02, 10])
def test_a_jump_that_has_passed_moves_nothing(factor):
    values = steady()
    values[0, -13:-3] *= factor
    model = fitted(values)
    assert array(model.predict(28))[0] == pytest.approx(400, rel=0.04)
    first = model.summary().iloc[0]
    assert (first["n_set_aside"], first["notes"]) == (10, "values in a jump that passed: 10")
    assert first["mean"] == pytest.approx(400, rel=0.02)
    assert_same(model.predict(3, rows(values)), model.predict(3))


def test_a_jump_counts_more_the_longer_it_has_lasted():
    values, model = steady(230), fitted(steady(), quantiles=[0.1, 0.9])
    values[0, 200:] /= 2
    found = [array(model.predict(28, rows(values[:, : 200 + k])))[0, -1] for k in (1, 11, 30)]
    assert found[0] == pytest.approx(400, rel=0.04) and found[2] == pytest.approx(200, rel=0.05)
    assert 230 < found[1] < 370
    low, high = quantiles(model, 28, series=rows(values[:, :211]))[:, 0, -1]
    assert low < 205 and high > 395


def test_the_fit_says_which_last_values_are_in_doubt():
    values = steady()
    values[3, -2:] *= 3
    with pytest.warns(UserWarning, match="The last values jumped.*: 's3'"):
        model = CnCModel().fit(rows(values))
    assert model.summary()["notes"][3] == "last values in a jump that may not last: 2"


def test_where_jumps_last_they_are_news():
    rng = np.random.default_rng(0)
    steps = rng.choice([-30, 0, 30], (20, 600), p=[0.003, 0.994, 0.003])
    steps[0, -20:] = 0
    steps[0, -1] = 30
    values = 500 + steps.cumsum(1) + rng.normal(size=steps.shape)
    assert array(fitted(values).predict(7))[0] == pytest.approx(values[0, -1], abs=8)


@pytest.mark.parametrize(("freq", "share"), [("W", 3 / 7), ("MS", 0.8)])
def test_a_last_period_that_is_not_complete_is_left_out(freq, share):
    values = 2000 * np.exp(np.random.default_rng(0).normal(0, 0.06, (30, 40)).cumsum(1))
    before = values[:, -2].sum()
    values[:, -1] *= share
    with pytest.warns(UserWarning, match="most series fell there at once"):
        model = CnCModel().fit(rows(values, freq=freq))
    assert array(model.predict(6)).sum(0) == pytest.approx(before, rel=0.06)
    assert model.summary()["notes"].str.contains("may not be complete").all()


def test_a_promotion_that_did_not_happen_leaves_the_level():
    rng = np.random.default_rng(0)
    plans = 1.0 * (rng.random((12, 44)) < 0.2).repeat(7, 1)
    plans[0, -49:] = 0
    values = 1.0 * rng.poisson(20 + 40 * plans[:, :280])
    plans[0, 273:280] = 1
    model = CnCModel().fit(rows(values), future_covariates=rows(plans))
    assert array(model.predict(28))[0].mean() == pytest.approx(20, rel=0.08)


@pytest.mark.parametrize(("length", "ratio"), [(500, 1.6), (730, 0.6)])
def test_a_level_shift_does_not_come_again_a_year_later(length, ratio):
    values = steady(length) * np.where(np.arange(length) < length - 330, 1, ratio)
    model = fitted(values)
    assert array(model.predict(90)).mean(0) == pytest.approx(400 * ratio, rel=0.02)
    assert model.summary()["notes"].str.startswith("level shift by the factor").all()
    earlier = array(model.predict(7, rows(values[:, :100])))
    assert earlier.mean() == pytest.approx(400, rel=0.02)


def test_an_item_that_has_stopped_for_longer_than_any_other_stays_near_zero():
    values = steady(700, 30, 50)
    values[0, -30:] = 0
    for k in range(1, 30):
        values[k, 20 * k : 20 * k + 3 + k % 7] = 0
    assert array(fitted(values).predict(91))[0].max() < 2.5


@pytest.mark.parametrize(("length", "since"), [(20, 1), (20, 3), (20, 8), (20, 15), (45, 10)])
def test_a_dip_that_outlasted_the_doubt_and_has_ended_is_over(length, since):
    means = np.full((12, 400), 200.0)
    means[:3, -length - since : -since] *= 0.05
    model = fitted(np.random.default_rng(length).poisson(means))
    np.testing.assert_allclose(array(model.predict(28)).mean(1), 200, rtol=0.15)


def test_a_recovery_undoes_several_jumps_in_a_row():
    values = np.r_[np.zeros(60), np.full(3, 2.0), np.full(3, 4.0), np.zeros(2)][None]
    jumps = Jumps.of(values, np.zeros((1, 1)), np.ones(1), np.array([0, 10]))
    assert jumps.recovering[0, -1] and jumps.heights[0, -1] == 0
    assert jumps.spans[0, -1] == 8


def test_a_last_value_at_a_level_of_long_ago_is_no_recovery():
    means = np.full((12, 400), 200.0)
    means[0, :200] = means[0, -1] = 80
    model = fitted(np.random.default_rng(0).poisson(means))
    assert array(model.predict(28))[0].mean() == pytest.approx(200, rel=0.05)


def test_a_series_that_has_gone_far_below_zero_since_the_fit_is_followed_there():
    values = steady(260)
    model = fitted(values[:, :200])
    values[0, 200:] *= -100
    assert array(model.predict(7, rows(values)))[0].mean() < -20_000
