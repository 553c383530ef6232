import numpy as np
import pytest

from darts_cnc import CnCModel, ShrinkageRegressionModel
from tests.made import array, rows


def test_steady_growth_continues_under_a_yearly_wave():
    rng, weeks = np.random.default_rng(0), np.arange(150)
    mean = (200 + 1.5 * weeks + 25 * np.cos(2 * np.pi * weeks / 52.18)) * rng.uniform(1, 3, (20, 1))
    sales = mean * rng.normal(1, 0.03, mean.shape)
    forecasts = array(CnCModel().fit(rows(sales[:, :125], freq="W")).predict(25))
    np.testing.assert_allclose((forecasts / mean[:, 125:]).mean(0), 1, atol=0.03)


def test_random_walks_get_no_trend():
    walks = 100 + np.random.default_rng(0).standard_normal((100, 80)).cumsum(1)
    model = CnCModel().fit(rows(walks, freq="MS"))
    without = CnCModel(cluster_model_kwargs=model.settings_ | {"trend": 0})
    added = array(model.predict(24)) - array(without.fit(rows(walks, freq="MS")).predict(24))
    assert model.settings_["trend"] > 0.9
    assert added[:, -1].std() < 0.2 * (24 * (walks[:, -1] - walks[:, 0]) / 79).std()


def test_short_noisy_series_borrow_the_panels_growth():
    rng, years = np.random.default_rng(0), np.arange(16)
    sales = 100 + 3 * years + rng.normal(0, 8, (80, 16))
    forecasts = array(CnCModel().fit(rows(sales[:, :12], freq="YS")).predict(4))
    growth = (forecasts[:, -1] - forecasts[:, 0]) / 3
    assert growth.mean() == pytest.approx(3, abs=0.8) and growth.min() > 0


def test_a_given_damping_is_the_share_of_growth_that_lasts():
    settings = {"trend": 0.5, "half_life": 4, "sqrt": False, "seasons": []}
    line = rows([10 + 2 * np.arange(60)], freq="MS")
    forecast = array(ShrinkageRegressionModel(2, **settings).fit(line).predict(3))[0]
    np.testing.assert_allclose(forecast, 128 + np.array([2, 3, 3.5]), atol=0.01)
    with pytest.raises(ValueError, match="from 0 to 1"):
        ShrinkageRegressionModel(2, trend=2)


def test_wandering_series_continue_less_of_their_growth_than_steady_ones():
    rng, line = np.random.default_rng(0), 200 + 0.5 * np.arange(96)
    shocks, added = rng.normal(0, 4, (100, 96)), []
    for noise in (shocks, shocks.cumsum(1)):
        fits = (
            CnCModel(cluster_model_kwargs={"trend": trend, "half_life": 4, "sqrt": False})
            for trend in (1, 1e-9)
        )
        ends = [array(one.fit(rows(line + noise, freq="MS")).predict(11))[:, -1] for one in fits]
        added.append((ends[0] - ends[1]).mean() / 10)
    assert added[0] == pytest.approx(0.5, abs=0.05) and 0.1 < added[1] < 0.4
