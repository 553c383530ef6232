"""Compiled loops against plain references."""

import numpy as np
import pytest

from darts_cnc._linear.interpolation import weighted_sums
from darts_cnc._linear.scalar import ScalarAR


def test_inputs_are_summed_under_their_groups_weights_at_their_own_steps():
    rng, knots = np.random.default_rng(0), np.array([1, 3, 9])
    inputs, splines = rng.standard_normal((4, 5, 3)), rng.standard_normal((2, 3, 5))
    groups, steps = np.array([1, 0, 1]), np.array([1, 2, 3, 20]) + np.array([[0], [0], [4]])
    sums = weighted_sums(inputs, splines, groups, steps, knots)
    for i, group in enumerate(groups):
        weights = [np.interp(np.log(steps[i]), np.log(knots), one) for one in splines[group].T]
        np.testing.assert_allclose(sums[:, i], (inputs[..., i].T * weights).sum(0))


@pytest.mark.parametrize(
    ("coefs", "values", "expected"),
    [
        ([0.25, 0.5], [2, 18, np.nan, np.nan], [2, 18, 12, 13]),
        ([0.25, 0.5], [np.nan, 18, np.nan, 4], [10, 18, 18, 4]),
        ([0, 3], [2, 18, np.nan, 4], [2, 18, 22, 4]),
        ([0, 3], [18, 2, np.nan, 4], [18, 2, 0, 4]),
    ],
    ids=["by its lags", "too early for its lags", "near its range", "not below zero"],
)
def test_a_gap_is_filled_from_the_values_before_it(coefs, values, expected):
    one = np.ones(1)
    lags, coefs = np.array([-2, -1]), np.array([coefs], float)
    model = ScalarAR(lags, coefs, 0 * one, one, 10 * one, one, one > 0)
    assert model.filled_rows(np.array([values], float))[0] == pytest.approx(expected)
