import numpy as np
import pytest
from scipy.signal import lfilter

from darts_cnc import CnCModel
from tests import made
from tests.made import array, rows

STEPS, AHEAD = 360, 40


def promotions(n=20, seed=0):
    """Flags with a promotion for all on the third forecast day, and the generator."""
    rng = np.random.default_rng(seed)
    flags = 1.0 * (rng.random((n, STEPS + AHEAD)) < 0.2)
    flags[:, STEPS:] = np.arange(AHEAD) == 2
    return flags, rng


def fitted(sales, covariate, **arguments):
    return CnCModel(**arguments).fit(rows(sales[:, :STEPS]), future_covariates=rows(covariate))


def test_a_lasting_price_cut_has_a_steady_effect():
    rng = np.random.default_rng(0)
    price = rng.integers(4, 9, (20, 100)).repeat(4, 1)
    wander = rng.standard_normal(price.shape).cumsum(1)
    model = fitted(500 - 15 * price + wander + rng.normal(0, 4, price.shape), price)

    def at(new):
        later = rows(np.where(np.arange(STEPS + AHEAD) < STEPS, price, new))
        return array(model.predict(AHEAD, future_covariates=later)).mean(0)

    np.testing.assert_allclose(at(5) - at(7), 30, atol=2.5)


@pytest.mark.parametrize("multiplies", [False, True])
def test_an_effect_adds_or_multiplies_as_the_data_say(multiplies):
    flags, rng = promotions()
    base = np.interp(np.arange(STEPS + AHEAD), [0, 150, 200, 400], [60, 60, 300, 300])
    mean = base * (1 + flags) if multiplies else base + 100 * flags
    forecasts = array(fitted(mean + rng.normal(0, 3, mean.shape), flags).predict(4)).mean(0)
    assert forecasts[2] - forecasts[1] == pytest.approx(300 if multiplies else 100, rel=0.1)


def test_a_curved_effect_is_followed():
    rng = np.random.default_rng(0)
    heat = rng.uniform(0, 30, (10, STEPS + AHEAD))
    load = 200 + 5 * np.abs(heat - 15)
    forecasts = array(fitted(load + rng.normal(0, 3, load.shape), heat).predict(AHEAD))
    assert np.abs(forecasts - load[:, STEPS:]).mean() < 2


@pytest.mark.parametrize("wobble", [0, 0.01, 1e-15])
def test_a_first_promotion_gets_the_lift_of_its_peers(wobble):
    flags, rng = promotions()
    flags[0, :STEPS] = 0
    price = 4.99 - flags
    price[0, 100:STEPS] += wobble
    forecast = array(fitted(rng.poisson(200 + 120 * flags), price).predict(4))[0]
    np.testing.assert_allclose(forecast, [200, 200, 320, 200], rtol=0.05)


def test_a_rare_flag_on_a_new_weekday_gets_no_wild_effect():
    rng, steps = np.random.default_rng(0), np.arange(STEPS + AHEAD)
    flags = np.tile(np.isin(steps, [70, 210, STEPS + 2]), (20, 1))
    weekly = rng.uniform(0.5, 1.5, (20, 7))[:, steps % 7]
    forecasts = array(fitted(rng.poisson(500 * weekly * (1 + 0.3 * flags)), flags).predict(3))
    np.testing.assert_allclose(forecasts[:, 2] / weekly[:, STEPS + 2], 650, rtol=0.2)


def test_a_series_asked_for_alone_keeps_its_covariates():
    flags, rng = promotions()
    sales = rng.poisson(200 + 120 * flags)
    model = fitted(sales, flags)
    with made.warnings_as("ignore"):
        alone = model.predict(4, rows(sales[:, :STEPS])[7], future_covariates=rows(flags)[7])
    np.testing.assert_allclose(alone.values()[:, 0], [200, 200, 320, 200], rtol=0.05)


@pytest.mark.parametrize("closed_state", [0, 1])
def test_a_closed_day_is_zero_and_does_not_drag_down_the_next(closed_state):
    closed, rng = promotions()
    closed[:, STEPS - 6 : STEPS] = 1
    model = fitted(rng.poisson(300 * (1 - closed)), closed if closed_state else 1 - closed)
    np.testing.assert_allclose(array(model.predict(4)).mean(0), [300, 300, 0, 300], rtol=0.02)
    assert not model.predict(4, num_samples=20)[0].all_values()[2].any()


def test_a_weight_of_zero_makes_a_value_missing():
    sales = 1.0 * np.random.default_rng(0).poisson(80, (12, 200))
    weights = np.ones_like(sales)
    weights[:4, -5:] = weights[2:7, 50:60] = 0
    weighted = CnCModel().fit(rows(sales * weights), sample_weight=rows(weights)).predict(7)
    made.assert_same(weighted, CnCModel().fit(rows(np.where(weights, sales, np.nan))).predict(7))
    np.testing.assert_allclose(array(weighted).mean(1), 80, rtol=0.06)


def test_an_unknown_covariate_has_no_effect_and_one_warning():
    flags, rng = promotions()
    sales = rng.poisson(200 + 120 * flags)
    flags[3, 20:40] = flags[5, STEPS + 2] = np.nan
    with pytest.warns(UserWarning, match="'s3'") as caught:
        model = fitted(sales, flags)
    assert len(caught) == 1
    np.testing.assert_allclose(array(model.predict(3))[3:6, 2], [320, 320, 200], rtol=0.05)


def test_a_past_covariate_acts_through_its_recent_values():
    orders = np.random.default_rng(0).poisson(50, (10, 303))
    model = CnCModel().fit(rows(2 * orders[:, :300]), past_covariates=rows(orders[:, 3:]))
    with made.warnings_as("error"):
        assert np.abs(array(model.predict(3)) - 2 * orders[:, 300:]).mean() < 2


@pytest.mark.parametrize("lingers", [False, True])
def test_within_a_day_a_covariate_lingers_only_where_the_data_say_so(lingers):
    rng = np.random.default_rng(0)
    heat = rng.normal(20, 3, (6, 1048))
    stored = lfilter([0.1], [1, -0.9], heat - 20) if lingers else 0
    load = 200 + 2 * heat + 20 * stored + rng.standard_normal(heat.shape)
    series, covariates = rows(load[:, :1000], freq="h"), rows(heat, freq="h")
    model = CnCModel().fit(series, future_covariates=covariates)
    assert np.abs(array(model.predict(48)) - load[:, 1000:]).mean() < (3 if lingers else 1)
    made.assert_same(model.predict(48), model.predict(48, series, future_covariates=covariates))


def test_steps_of_milliseconds_work():
    x = np.random.default_rng(0).random((2, 105))
    series, covariates = rows(5 * x[:, :100], freq="ms"), rows(x, freq="ms")
    forecasts = array(CnCModel(3).fit(series, future_covariates=covariates).predict(5))
    np.testing.assert_allclose(forecasts, 5 * x[:, 100:], atol=0.1)


def test_cheap_and_dear_items_share_the_effect_of_a_cut_in_percent():
    rng = np.random.default_rng(0)
    cut = rng.random((30, 210)) < 0.15
    cut[::5, :200], cut[:, 200:] = False, True
    prices = np.geomspace(1, 100, 30)[:, None] * (1 - 0.2 * cut)
    sales = rng.poisson(100 + 50 * cut[:, :200])
    model = CnCModel().fit(rows(sales), future_covariates=rows(prices))
    np.testing.assert_allclose(array(model.predict(10))[::5].mean(1), 150, rtol=0.08)
