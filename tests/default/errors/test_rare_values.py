"""Bulk orders, dates that were seen once, and the limits of sample paths."""

import numpy as np
import pytest

from darts_cnc import CnCModel
from tests.made import array, quantiles, rows


@pytest.mark.parametrize("point", ["mean", "median"])
def test_bulk_orders_lift_the_mean_and_the_far_quantiles_alone(point):
    rng = np.random.default_rng(3)
    values = rng.poisson(50, (20, 600)) + 400 * (rng.random((20, 600)) < 0.04)
    model = CnCModel(point=point, quantiles=[0.1, 0.5, 0.9, 0.99]).fit(rows(values))
    *central, far = quantiles(model, 14).mean((1, 2))
    assert central == pytest.approx([41, 50, 61], rel=0.06) and far == pytest.approx(455, rel=0.2)
    assert array(model.predict(14)).mean() == pytest.approx(66 if point == "mean" else 50, rel=0.05)
    paths = np.array([one.all_values() for one in model.predict(14, num_samples=400)])
    assert paths.mean() == pytest.approx(66, rel=0.06)


@pytest.mark.parametrize(("years", "value"), [(1, 0), (1, 400), (3, 400)])
def test_the_interval_of_a_peak_reaches_the_usual_level_if_it_was_seen_once(years, value):
    values = 1.0 * np.random.default_rng(0).poisson(80, (16, 365 * years + 100))
    values[:, 110::365] = value
    model = CnCModel(quantiles=[0.1, 0.5, 0.9]).fit(rows(values, start="2021-01-01"))
    low, median, high = quantiles(model, 20)
    day = np.abs(median.mean(0) - 80).argmax()
    assert median[:, day].mean() == pytest.approx(value, rel=0.2, abs=10)
    assert ((low[:, day] < 80) & (high[:, day] > 80)).mean() == (years == 1)
    assert (high - low)[:, 0].mean() < 35


def test_paths_of_a_bounded_series_stay_near_its_bounds():
    rng, steps = np.random.default_rng(0), np.arange(500)
    periods = rng.integers(12, 50, (20, 1))
    values = 100 - 90 * (steps % periods) / periods + rng.normal(size=(20, 500))
    paths = CnCModel().fit(rows(values)).predict(40, num_samples=300)
    assert max(one.all_values().max() for one in paths) < 1.4 * values.max()


def test_quantiles_go_beyond_the_highest_value_where_records_get_broken():
    values = np.random.default_rng(0).lognormal(3, 1, (200, 40))
    found = quantiles(CnCModel(quantiles=[0.999]).fit(rows(values)), 1)
    assert np.median(found.ravel() / values.max(1)) > 1.4


def test_a_mean_that_is_cut_off_at_zero_is_no_certainty():
    rng = np.random.default_rng(0)
    prices = np.append(rng.uniform(1, 2, 300), [6] * 5)
    values = rng.poisson(120 - 50 * prices[:300], (10, 300))
    model = CnCModel(quantiles=[0.95], cluster_model_kwargs={"log": False})
    model.fit(rows(values), future_covariates=rows([prices])[0])
    assert quantiles(model, 5).min() > 0


def test_the_median_of_a_skewed_series_has_half_the_values_below_it():
    values = 50 + np.random.default_rng(0).exponential(30, (20, 600))
    made = array(CnCModel(point="median").fit(rows(values)).predict(28))
    assert made.mean() == pytest.approx(50 + 30 * np.log(2), rel=0.025)


def test_the_median_of_a_small_count_is_a_whole_number():
    values = np.random.default_rng(0).poisson(2.1, (20, 600))
    made = array(CnCModel(point="median").fit(rows(values)).predict(28))
    assert not (made % 1).any() and (made == 2).mean() > 0.9
