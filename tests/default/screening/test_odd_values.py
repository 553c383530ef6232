"""No single value, and no run of zeros before the start, decides how a series is treated."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from darts_cnc import CnCModel
from tests.made import array, rows

# At a rate of 1.2, a series has the 30% of zeros from which it is called intermittent.
RATES = st.sampled_from([0.3, 1.2, 5, 80])
POINTS = st.sampled_from(["mean", "median"])


def sales(rate, length=400):
    week = 1 + 0.2 * np.sin(2 * np.pi * np.arange(length) / 7)
    return 1.0 * np.random.default_rng(0).poisson(rate * week, (12, length))


def moved(before, after, point, rate):
    """Return the mean change of the first series' forecast, in deviations of its noise."""
    made = [array(CnCModel(point=point).fit(rows(one)).predict(14))[0] for one in (before, after)]
    return np.abs(made[0] - made[1]).mean() / np.sqrt(rate)


@settings(max_examples=20)
@given(RATES, POINTS, st.integers(0, 300), st.sampled_from([0, -1, -40, 3, 30, 1e4, 1e13]))
def test_one_old_value_moves_a_forecast_little(rate, point, where, times):
    values = sales(rate)
    changed = values.copy()
    changed[0, where] = np.ceil(abs(times) * rate) * np.sign(times)
    assert moved(values, changed, point, rate) < 0.2


@settings(max_examples=12)
@given(RATES, POINTS, st.integers(1, 300))
def test_zeros_before_the_start_move_a_forecast_little(rate, point, count):
    values = sales(rate, 600)
    values[0, :300] = np.nan
    padded = values.copy()
    padded[0, 300 - count : 300] = 0
    assert moved(values, padded, point, rate) < 0.2


@pytest.mark.parametrize("where", [[100], [100, 101, 250], [398]])
def test_returns_leave_a_slow_mover_its_mean_and_its_quantiles(where):
    values = sales(0.4)
    values[:6, where] = -1
    model = CnCModel(quantiles=[0.1, 0.9]).fit(rows(values))
    assert array(model.predict(28))[:6].mean() == pytest.approx(0.4, abs=0.08)
    for given_series in (None, rows(values)):
        made = model.predict(28, given_series, predict_likelihood_parameters=True)
        low, high = np.array([one.values() for one in made[:6]]).T
        assert not low.any() and 0.9 < high.mean() < 1.6


def test_frequent_returns_leave_a_slow_mover_its_mean():
    values = sales(0.4)
    values[:, ::25] = -1
    assert array(CnCModel().fit(rows(values)).predict(28)).mean() == pytest.approx(0.344, abs=0.06)


def test_a_spell_below_zero_is_no_return():
    values = 5 + np.random.default_rng(0).normal(size=(6, 600))
    values[:, 280:320] -= 9 * np.hanning(40)
    assert not CnCModel().fit(rows(values)).summary()["n_set_aside"].any()


def test_a_page_that_was_seldom_seen_and_now_is_daily_is_never_forecast_as_zero():
    rng = np.random.default_rng(0)
    values = 1.0 * rng.poisson(np.where(rng.random((12, 500)) < 0.4, 60, 0))
    values[:, -150:] = 1 + rng.poisson(3, (12, 150))
    made = array(CnCModel(point="median").fit(rows(values)).predict(28))
    assert made.min() > 0 and made.mean() == pytest.approx(4, abs=1)
