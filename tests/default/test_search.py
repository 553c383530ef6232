import numpy as np
import pytest

from darts_cnc import CnCModel
from darts_cnc._driver.holdout import HeldOutForecasts, HoldOut
from tests.made import array, assert_same, rows


@pytest.mark.parametrize("length", [330, 420, 470])
def test_a_year_that_the_hold_out_mistakes_for_growth_does_not_decide_the_link(length):
    rng = np.random.default_rng(1)
    deals = 1.0 * (rng.random((24, length + 21)) < 0.1)
    means = 20 * 4 ** np.linspace(0, 1, length + 21) * 2.5**deals
    sales = rng.poisson(means[:, :length])
    model = CnCModel().fit(rows(sales), future_covariates=rows(deals))
    on_deal = deals[:, length:] > 0
    found = array(model.predict(21))[on_deal].mean()
    assert model.settings_["log"]
    assert found == pytest.approx(means[:, length:][on_deal].mean(), rel=0.05)


@pytest.mark.parametrize(("freq", "period"), [("D", 7), ("h", 24), ("MS", 12), (1, 9)])
def test_the_settings_reproduce_the_points_and_the_quantiles(freq, period):
    rng = np.random.default_rng(0)
    means = rng.uniform(20, 60, (12, period))[:, np.arange(10 * period + 100) % period]
    series = rows(rng.poisson(means), freq=freq, **{"start": 0} if freq == 1 else {})
    tuned = CnCModel(quantiles=[0.1, 0.9]).fit(series)
    given = CnCModel(quantiles=[0.1, 0.9], cluster_model_kwargs=tuned.settings_).fit(series)
    assert given.settings_ == tuned.settings_
    for request in {}, {"predict_likelihood_parameters": True}:
        assert_same(given.predict(10, **request), tuned.predict(10, **request))


def test_the_record_scores_each_step_by_its_nearness_in_units_of_the_usual_change():
    holdout = HoldOut(length=4, ahead=np.arange(1), horizon=2, budget=0)
    record = HeldOutForecasts.of(holdout, 2.0 * np.arange(10)[None], np.ones(1))
    assert record.truth.tolist() == [[[12, 14], [14, 16], [16, 18]]]
    assert record.losses().tolist() == [6 + 7 / 2, 7 + 8 / 2, 8 + 9 / 2]
