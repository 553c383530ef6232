"""The predictive distribution, against SciPy's Johnson SU and against sums worked by hand."""

import numpy as np
import pytest
from scipy import stats

from darts_cnc._default.effects.link import Link
from darts_cnc._default.errors.model import PredictiveDistribution, Tails
from darts_cnc._default.errors.rare_values import Surges, Zeros

EVEN = (np.arange(20_000) + 0.5) / 20_000  # The mean of these quantiles is the distribution's.


def distribution(centre, scale, power, chance=1.0):
    """Return that of one step of one series, whose size is 1."""
    one = np.ones(1)
    zeros = Zeros(np.zeros(2), np.zeros((1, 2)), 1e-9 * one * (chance < 1), one, one, one < 0)
    values = (np.full((1, 1), value) for value in (chance, centre, scale, 0.0, 0.0))
    floors = one * (0 if power < 1 else -np.inf)
    link = Link(power * one, one, one, 1e9 * one)
    return PredictiveDistribution(Tails(0.6), 1.0, *values, link, zeros, Surges.none(1), floors)


def johnson(centre, scale):
    return stats.johnsonsu(0, 1 / 0.6, centre, scale / stats.johnsonsu(0, 1 / 0.6).ppf(0.9))


@pytest.mark.parametrize("ratio", [1.55, 1.7, 2.3])
def test_the_tails_have_the_ratio_of_intervals_that_they_are_asked_for(ratio):
    tails, scores = Tails.with_ratio(ratio), stats.norm.ppf([0.1, 0.9, 0.975])
    assert tails.errors(scores) == pytest.approx([-1, 1, ratio], abs=1e-3)


def test_a_signed_series_has_the_quantiles_of_johnsons_distribution():
    found = distribution(-3.0, 2.0, 1.0).quantiles(EVEN)[0, 0]
    np.testing.assert_allclose(found, johnson(-3, 2).ppf(EVEN))


def test_zeros_take_their_share_and_the_roots_of_sales_the_rest():
    found = distribution(10.0, 1.0, 0.5, 0.6).quantiles(np.array([0.39, 0.7, 0.94]))[0, 0]
    np.testing.assert_allclose(found, [0, 5**2, 5.5**2])  # The link is twice the root.


@pytest.mark.parametrize(("mean", "chance"), [(25.0, 1.0), (0.5, 1.0), (3.0, 0.3)])
def test_the_distribution_is_moved_to_have_the_forecast_as_its_mean(mean, chance):
    moved = distribution(4.0, 1.5, 0.5, chance).with_means(np.full((1, 1), mean))
    assert moved.quantiles(EVEN).mean() == pytest.approx(mean, rel=0.01)
