from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from darts_cnc._numerics import lagged
from darts_cnc._numerics.lagged import (
    LaggedTerms,
    joint_moments,
    lagged_cross,
    lagged_sums,
    series_moments,
)
from darts_cnc._numerics.loops import lagged_dots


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
    grams, own, _ = series_moments(x, np.tile(weights, (m, 1)), offsets)
    np.testing.assert_allclose(grams[-1], gram[m - 1 :: m, m - 1 :: m], atol=1e-9)
    np.testing.assert_allclose(own.T.ravel(), means, atol=1e-10)


@settings(max_examples=100)
@given(lags=st.sets(st.integers(-15, -1), min_size=1), start=st.integers(-30, 60))
def test_lagged_sums_and_dots_equal_plain_loops(lags, start):
    rng, lags = np.random.default_rng(0), np.array(sorted(lags))
    x, coefs, out = (
        rng.standard_normal((2, 40)),
        rng.standard_normal((1, 2, len(lags))),
        np.zeros((1, 2, 25)),
    )
    coefs[0, 1, ::3] = 0
    terms = LaggedTerms(coefs, np.array([0]), np.array([1]), np.array([start]), lags)
    lagged_sums(terms, x, out)
    padded = explicit(np.pad(x[1:], ((0, 0), (60, 60))), lags, range(60 + start, 85 + start))
    np.testing.assert_allclose(out[0], coefs[0] @ padded.T, atol=1e-12)
    expected = x[:, -lags[0] :] @ explicit(x[:1], lags, range(-lags[0], 40))
    np.testing.assert_allclose(lagged_dots(x[:1], x[None], lags)[0], expected, atol=1e-12)


@pytest.mark.parametrize("rows", [3000, 3001, 4096])
@pytest.mark.parametrize("most", [1, 10**6])
def test_long_series_with_runs_of_lags_have_the_same_products(rows, most, monkeypatch):
    monkeypatch.setattr(lagged, "_MOST_SPECTRAL", most)
    monkeypatch.setattr(lagged.fft, "irfft", inverse := Mock(wraps=lagged.fft.irfft))
    rng, lags = np.random.default_rng(0), np.r_[-50:-40, -30, -15:-1]
    x, y = rng.standard_normal((3, rows + 50)), rng.standard_normal((2, rows + 50))
    design = explicit(x, lags, range(50, 50 + rows))
    np.testing.assert_allclose(lagged_cross(y, x, lags), y[:, 50:] @ design, atol=1e-9)
    assert inverse.call_count == (2 if most == 1 else 1)
    gram, means, _ = joint_moments(x, 1.0 * (np.arange(rows + 50) >= 50), lags)
    np.testing.assert_allclose(gram, (rows - 1) * np.cov(design.T), atol=1e-9)
    np.testing.assert_allclose(means, design.mean(0), atol=1e-12)


def test_each_series_gets_its_own_moments():
    x, weights = np.random.default_rng(0).standard_normal((2, 50)), np.ones((2, 50))
    weights[:, :2] = 0
    grams = series_moments(x, weights, np.array([-2, 0]))[0]
    np.testing.assert_allclose(grams[1], 47 * np.cov([x[1, :-2], x[1, 2:]]))
