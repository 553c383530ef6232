"""Compiled loops against plain references."""

import numpy as np
import pytest
from scipy.linalg import circulant

from darts_cnc._default.effects.link import zero_shares
from darts_cnc._default.effects.ridge import Regressors, _Nuisance
from darts_cnc._default.effects.seasons import Cells
from darts_cnc._default.effects.table import cell_sums
from darts_cnc._numerics import loops
from darts_cnc._numerics.arrays import moving_mean, weighted_sums
from darts_cnc._numerics.scalar import ScalarAR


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


def plain_moving_mean(values, weights, window):
    """Two moving sums in a row. The first has no window whose centre lies after the last step."""
    steps, half = np.arange(len(values)), window // 2
    boxes = 1.0 * (np.abs(np.arange(-half, len(values))[:, None] - steps) <= half)
    triangle = boxes.T @ boxes
    return triangle @ (values * weights) / (triangle @ weights)


@pytest.mark.parametrize("window", [1, 3, 9, 61])
def test_a_moving_mean_is_that_under_a_triangle(window):
    values, weights = np.random.default_rng(0).uniform(0.1, 1, (2, 3, 40))
    expected = [plain_moving_mean(*pair, window) for pair in zip(values, weights)]
    np.testing.assert_allclose(moving_mean(values, weights, window), expected)


def test_regressors_lose_what_the_series_loses():
    rng = np.random.default_rng(0)
    weights, places = rng.uniform(0.1, 1, (2, 30)), np.arange(30) % 7 + [[0], [7]]
    nuisance = _Nuisance(weights, 9, places, np.bincount(places.flat, weights.flat))
    basis, phases = rng.standard_normal((2, 3, 30)), rng.standard_normal((1, 2, 30))
    regressors = Regressors.of(basis, phases, np.array([True, False, True]))
    columns = np.empty((2, 30, 7), np.float32)
    loops.write_residualised(regressors, nuisance, columns)
    for k, regressor in enumerate(regressors.whole().swapaxes(0, 1)):
        np.testing.assert_allclose(columns[..., k], nuisance.removed(regressor), atol=1e-6)

    sparse = weights * (weights > 0.7)
    grams, products = np.zeros((2, 7, 7)), np.zeros((2, 7))
    loops.sparse_products(columns, sparse, weights, grams, products)
    columns = columns.astype(float)
    np.testing.assert_allclose(grams, np.einsum("nt,nta,ntb->nab", sparse, columns, columns))
    np.testing.assert_allclose(products, np.einsum("nt,nta->na", weights, columns))


def test_values_are_summed_by_cell_and_by_half():
    values, weights = np.array([[1.0, 2, 3, 4, 5]]), np.array([[1.0, 1, 2, 1, 1]])
    cells = Cells(np.array([[0, 1, 0, -1, 0]]), 2, np.array([[0, 0, 1, 1, 0]]))
    sums, totals = cell_sums(cells, values, weights)
    assert sums[:, 0].tolist() == [[6, 2], [6, 0]]
    assert totals[:, 0].tolist() == [[2, 1], [2, 0]]


@pytest.mark.parametrize("width", [1, 3, 7])
def test_a_band_is_what_a_table_leaves_smoothed_around_the_circle(width):
    rng = np.random.default_rng(0)
    weights, sums = rng.uniform(0.5, 1, (2, 2, 3, 20))
    table = rng.standard_normal((3, 20))
    distances = np.minimum(np.arange(20), 20 - np.arange(20))
    triangles = circulant((1 - distances / width).clip(0))
    left, (even, odd) = (sums - weights * table) @ triangles, weights @ triangles
    means, totals, summary = loops.smooth_band(sums, weights, table, width)
    np.testing.assert_allclose(totals, even + odd)
    np.testing.assert_allclose(means, left.sum(0) / totals)
    np.testing.assert_allclose(summary[1], (totals * means**2).sum(1))
    differences = even * odd / totals * (left[0] / even - left[1] / odd) ** 2
    np.testing.assert_allclose(summary[3], differences.sum(1))


def test_the_share_of_zeros_weighs_recent_values_more_and_is_capped_for_long_runs():
    sales = 1.0 * np.random.default_rng(0).poisson(1, 100)
    nights = 1.0 * (np.arange(100) % 50 < 25)
    weights = 0.5 ** (np.arange(100, 0, -1) / 30)
    shares = [np.average(one == 0, weights=weights) for one in (sales, nights)]
    after_sales = weights[1:] * nights[:-1]
    cap = 3 * (after_sales @ (nights[1:] == 0) + shares[1]) / (after_sales.sum() + 1)
    padded = np.pad([sales, nights], ((0, 0), (5, 0)), constant_values=np.nan)
    assert cap < shares[1]
    assert zero_shares(padded) == pytest.approx([shares[0], cap])


def test_inverses_are_those_of_numpy():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 20, 8))
    matrices = x @ x.transpose(0, 2, 1) * rng.uniform(1e-3, 1e3, 20) + np.eye(20)
    expected = np.linalg.inv(matrices)
    loops.invert(matrices)
    np.testing.assert_allclose(matrices, expected, atol=1e-7)
