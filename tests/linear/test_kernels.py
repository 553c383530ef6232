import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from sklearn.linear_model import LinearRegression

from darts_cnc._estimator.lags import lags_for
from darts_cnc._linear.least_squares import fit_joint
from darts_cnc._linear.products import (
    LaggedTerms,
    joint_moments,
    lagged_dots,
    lagged_sums,
    series_moments,
)
from darts_cnc._linear.solvers import factorise, substitute
from darts_cnc._panel.calendar import detect_seasons


def explicit(x, offsets, origins):
    return np.array([[x[i, t + o] for o in offsets for i in range(len(x))] for t in origins])


@settings(max_examples=60)
@given(
    offsets=st.sets(st.integers(-30, 3), min_size=1, max_size=12),
    m=st.integers(1, 12),
    rows=st.sampled_from([1, 2, 9, 70, 600]),
    odd=st.sampled_from([0, 0.1, 0.9]),
)
def test_moments_equal_those_of_the_design_matrix(offsets, m, rows, odd):
    rng, offsets = np.random.default_rng(m), np.array(sorted(offsets))
    x, origins = rng.standard_normal((m, rows + 34)), np.arange(30, 30 + rows)
    weights = np.zeros(x.shape[1])
    weights[origins] = np.where(rng.random(rows) < odd, rng.choice([0, 0.3], rows), 1)
    weights[origins[0]] = 1
    gram, means, total = joint_moments(x, weights, offsets)
    design, w = explicit(x, offsets, origins), weights[origins]
    centred = design - np.average(design, 0, w)
    assert total == pytest.approx(w.sum())
    np.testing.assert_allclose(means, np.average(design, 0, w), atol=1e-10)
    np.testing.assert_allclose(gram, centred.T * w @ centred, atol=1e-9)


@settings(max_examples=60)
@given(lags=st.sets(st.integers(-15, -1), min_size=1), start=st.integers(-30, 60))
def test_lagged_sums_and_dots_equal_plain_loops(lags, start):
    rng, lags = np.random.default_rng(0), np.array(sorted(lags))
    x, coefs, out = (
        rng.standard_normal((2, 40)),
        rng.standard_normal((1, 2, len(lags))),
        np.zeros((1, 2, 25)),
    )
    lagged_sums(LaggedTerms(coefs, np.array([0]), np.array([1]), np.array([start]), lags), x, out)
    padded = explicit(np.pad(x[1:], ((0, 0), (60, 60))), lags, range(60 + start, 85 + start))
    np.testing.assert_allclose(out[0], coefs[0] @ padded.T, atol=1e-12)
    expected = x[:, -lags[0] :] @ explicit(x[:1], lags, range(-lags[0], 40))
    np.testing.assert_allclose(lagged_dots(x[:1], x[None], lags)[0], expected, atol=1e-12)


def test_covariates_come_first_in_a_series_moments():
    rng = np.random.default_rng(0)
    x, exog = rng.standard_normal((2, 50)), rng.standard_normal((2, 3, 50))
    weights = np.tile(1.0 * (np.arange(50) >= 2), (2, 1))
    grams = series_moments(x, exog, weights, np.array([-2, 0]))[0]
    np.testing.assert_allclose(grams[1], 47 * np.cov([*exog[1, :, 2:], x[1, :-2], x[1, 2:]]))


def test_batched_cholesky_solves():
    rng = np.random.default_rng(0)
    a, sides = rng.standard_normal((4, 20, 7)), rng.standard_normal((4, 2, 7))
    matrices = a.swapaxes(1, 2) @ a
    expected = np.linalg.solve(matrices, sides.swapaxes(1, 2)).swapaxes(1, 2)
    factorise(matrices)
    substitute(matrices, sides)
    np.testing.assert_allclose(sides, expected)


@pytest.mark.parametrize("case", ["plain", "duplicate", "constant", "few rows"])
def test_least_squares_equals_scikit_learn(case):
    x = np.random.default_rng(0).standard_normal((3, 9 if case == "few rows" else 80)) + 5
    x[1] = {"duplicate": x[0], "constant": 0.1}.get(case, x[1])
    lags, ahead, origins = np.array([-4, -2, -1]), np.array([0]), range(4, x.shape[1])
    coefs, intercepts = fit_joint(x, lags, ahead, np.arange(3))
    expected = LinearRegression().fit(explicit(x, lags, origins), explicit(x, ahead, origins))
    np.testing.assert_allclose(
        coefs[:, :, 0].swapaxes(1, 2).reshape(3, 9), expected.coef_, atol=1e-9
    )
    np.testing.assert_allclose(intercepts[:, 0], expected.intercept_, atol=1e-8)


def test_least_squares_survives_an_svd_that_does_not_converge(monkeypatch):
    x = np.random.default_rng(0).standard_normal((1, 50)).repeat(2, 0)
    arguments, lstsq = (x, np.array([-1]), np.array([0]), np.arange(2)), linalg.lstsq
    expected = fit_joint(*arguments)[0]

    def failing(*args, lapack_driver=None):
        if lapack_driver is None:
            raise linalg.LinAlgError
        return lstsq(*args, lapack_driver=lapack_driver)

    monkeypatch.setattr(linalg, "lstsq", failing)
    np.testing.assert_allclose(fit_joint(*arguments)[0], expected)


def test_seasons_are_found_only_where_they_are():
    rng, t = np.random.default_rng(0), np.arange(1000)
    noise, day = rng.standard_normal((20, 1000)), np.sin(2 * np.pi * t / 18)
    assert detect_seasons(noise + 2 * day + 0.02 * t) == (18,)
    assert detect_seasons(noise + 2 * day + 2 * (t // 18 % 7 == 0)) == (18, 126)
    assert detect_seasons(noise) == detect_seasons(noise.cumsum(1)) == ()


def test_auto_lags_are_the_papers_as_far_as_the_history_allows():
    back = [*range(1, 25), *range(168, 192)]
    assert lags_for((24, 168), 700) == sorted(-lag for lag in back)
    assert lags_for((24, 168), 5000) == sorted(-lag for lag in [*back, *range(336, 360)])
    assert lags_for((288, 2016), 2000) == [-26, -25, -24, *range(-14, 0)]
    assert lags_for((12,), 4) == [-1]
