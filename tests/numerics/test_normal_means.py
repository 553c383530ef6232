import numpy as np
import pytest

from darts_cnc._numerics.empirical_bayes import clear_share, kept_share, shrunk, signal_variance


def test_the_signal_is_the_variance_of_the_truth():
    rng = np.random.default_rng(0)
    noise = rng.uniform(0.5, 2, 50_000)
    estimates = rng.normal(0, 3**0.5, len(noise)) + rng.normal(0, noise**0.5)
    assert signal_variance(estimates, noise, np.ones(len(noise))) == pytest.approx(3, rel=0.03)


def test_the_signal_is_never_negative_and_ignores_what_has_no_weight():
    assert signal_variance(np.array([0.5]), np.array([1.0]), np.ones(1)) == 0
    estimates, noise = np.array([3.0, 1.0]), np.array([1.0, np.inf])
    assert signal_variance(estimates, noise, np.array([2.0, 0.0])) == 8


def test_shrinking_gives_the_posterior_mean_and_spares_what_is_clear():
    assert kept_share(3.0, 1.0) == 0.75 and kept_share(0.0, 0.0) == 0
    np.testing.assert_allclose(clear_share(np.array([3.9, -8.0]), np.ones(2)), [0, 15 / 16])
    np.testing.assert_allclose(shrunk(np.array([2.0, -8.0]), np.ones(2), 1.0), [1, -7.5])
