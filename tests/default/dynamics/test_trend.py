import numpy as np
import pytest

from darts_cnc import CnCModel
from tests.made import array, rows


def test_steady_growth_continues_under_a_yearly_wave():
    rng, weeks = np.random.default_rng(0), np.arange(150)
    mean = (200 + 1.5 * weeks + 25 * np.cos(2 * np.pi * weeks / 52.18)) * rng.uniform(1, 3, (20, 1))
    sales = mean * rng.normal(1, 0.03, mean.shape)
    forecasts = array(CnCModel().fit(rows(sales[:, :125], freq="W")).predict(25))
    np.testing.assert_allclose((forecasts / mean[:, 125:]).mean(0), 1, atol=0.03)


def test_random_walks_get_their_last_value():
    walks = 100 + np.random.default_rng(0).standard_normal((100, 80)).cumsum(1)
    moves = array(CnCModel().fit(rows(walks, freq="MS")).predict(24)) - walks[:, -1:]
    # So much adds 3% to the least error that there can be.
    assert (np.sqrt((moves**2).mean(0)) < 0.25 * np.sqrt(np.arange(1, 25))).all()


def test_short_noisy_series_borrow_the_panels_growth():
    rng, years = np.random.default_rng(0), np.arange(16)
    sales = 100 + 3 * years + rng.normal(0, 8, (80, 16))
    forecasts = array(CnCModel().fit(rows(sales[:, :12], freq="YS")).predict(4))
    growth = (forecasts[:, -1] - forecasts[:, 0]) / 3
    assert growth.mean() == pytest.approx(3, abs=0.8) and growth.min() > 0


def test_wandering_series_continue_less_of_their_growth_than_steady_ones():
    rng, line = np.random.default_rng(0), 200 + 0.5 * np.arange(96)
    shocks, slopes = rng.normal(0, 4, (100, 96)), []
    for noise in (shocks, shocks.cumsum(1)):
        forecasts = array(CnCModel().fit(rows(line + noise, freq="MS")).predict(11))
        slopes.append((forecasts[:, -1] - forecasts[:, 0]).mean() / 10)
    assert slopes[0] == pytest.approx(0.5, abs=0.1) and 0.1 < slopes[1] < slopes[0]
