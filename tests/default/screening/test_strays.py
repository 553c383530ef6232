"""Barcodes, error codes and mistyped prices."""

import numpy as np
import pandas as pd
import pytest

from darts_cnc import CnCModel
from darts_cnc._default.screening.odd_values import outside, stray_bounds
from tests.made import array, assert_same, rows


def sales(length=300, means=60):
    return 1.0 * np.random.default_rng(0).poisson(means, (12, length))


def test_only_values_beyond_a_gap_are_stray():
    growth = 1.3 ** np.arange(60)
    values = np.array([growth, np.r_[-999, 0, 1e9, 50 + np.arange(57)], np.linspace(-5, 30, 60)])
    assert np.argwhere(outside(values, stray_bounds(values, 20))).tolist() == [[1, 0], [1, 2]]


@pytest.mark.parametrize("code", [-999, 999_999, 4006381333931])
@pytest.mark.parametrize("where", [np.s_[::30], np.s_[100:140], np.s_[-20:]])
def test_error_codes_are_ignored(code, where):
    values = sales()
    values[0, where] = code
    model = CnCModel().fit(rows(values))
    assert array(model.predict(14))[0] == pytest.approx(60, rel=0.08)
    assert model.summary()["mean"][0] == pytest.approx(60, rel=0.03)
    assert_same(model.predict(3, rows(values)), model.predict(3))


def test_a_new_unit_that_has_lasted_is_believed():
    values = sales()
    values[0, -40:] *= 1000
    assert array(CnCModel().fit(rows(values)).predict(14))[0].mean() == pytest.approx(6e4, rel=0.1)


@pytest.mark.parametrize("typo", [0.01, 249, 4006381333931])
def test_a_mistyped_price_is_unknown(typo):
    prices = np.random.default_rng(1).uniform(2, 3, (12, 214))
    means = 600 * (prices / 2.5) ** -2
    series = rows(sales(200, means[:, :200]))
    prices[0, 100] = typo
    model = CnCModel().fit(series, future_covariates=rows(prices))
    assert array(model.predict(14)) == pytest.approx(means[:, 200:], rel=0.05)
    assert f"first 's0' at {pd.Timestamp('2020-04-10')}" in model.summary()["notes"][0]
    assert_same(model.predict(3, series, future_covariates=rows(prices)), model.predict(3))


@pytest.mark.parametrize(("where", "factor"), [(50, 1e11), (np.s_[50:55], 10)])
def test_what_is_set_aside_is_left_out_of_the_scorecards_scale(where, factor):
    values = sales()
    clean = CnCModel().scorecard(rows(values), 7)["mase"][0]
    values[0, where] *= factor
    assert CnCModel().scorecard(rows(values), 7)["mase"][0] == pytest.approx(clean, rel=0.07)
