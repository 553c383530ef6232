"""A passing shock to much of a panel."""

import numpy as np
import pandas as pd
import pytest

from darts_cnc import CnCModel
from darts_cnc._default.screening.shocks import Shocks
from tests.made import array, assert_same, rows

MONTHS = np.arange(96)
USUAL = 400 * (1 + 0.4 * np.cos(2 * np.pi * MONTHS / 12)) * 1.003**MONTHS
SLUMP = (MONTHS >= 62) & (MONTHS < 75)


def drawn(means, n=20):
    return 1.0 * np.random.default_rng(0).poisson(means, (n, np.shape(means)[-1]))


@pytest.mark.parametrize(
    ("during", "after", "expected"),
    [
        (0.2, 1, [[62, 75]]),
        (2.5, 1, [[62, 75]]),
        (0.1, 0.7, [[62, 75]]),
        (1, 1, []),
        (0.3, 0.3, []),
    ],
    ids=["slump", "boom", "partly recovered", "none", "lasting"],
)
def test_a_shock_is_found_if_it_has_passed(during, after, expected):
    means = USUAL * np.select([SLUMP, MONTHS >= 75], [during, after], 1)
    assert Shocks.of(drawn(means[:84]), 1, 12).spans.tolist() == expected


def test_a_slump_that_moves_but_comes_each_year_is_no_shock():
    means = np.full(260, 100.0)
    for first in (5, 55, 110, 160, 215):
        means[first : first + 2] = 20
    assert not len(Shocks.of(drawn(means), 1, 52).spans)


@pytest.mark.parametrize("index", [{"freq": "MS"}, {"freq": 1, "start": 7}], ids=["dates", "steps"])
def test_it_shapes_no_forecast_and_only_those_struck_lose_values(index):
    means = USUAL * np.where(SLUMP & (np.arange(20) < 12)[:, None], 0.2, 1)
    series = rows(drawn(means[:, :84]), **index)
    model = CnCModel(cluster_model_kwargs={"seasons": [12]}).fit(series)
    np.testing.assert_allclose(array(model.predict(12))[:12].mean(0), USUAL[84:], rtol=0.05)
    assert model.summary()["n_set_aside"].tolist() == [13] * 12 + [0] * 8
    assert model.summary()["notes"][0] == "values in a passing shock to the panel: 13"
    assert_same(model.predict(3, series), model.predict(3))


def test_a_strike_in_daily_data_does_not_return_a_year_later(tmp_path):
    days = np.arange(1160)
    usual = 100 + 30 * np.sin(2 * np.pi * days / 365.25)
    series = rows(drawn((usual * np.where((days >= 745) & (days < 790), 0.1, 1))[:1100], 12))
    model = CnCModel().fit(series)
    np.testing.assert_allclose(array(model.predict(60)).mean(0), usual[1100:], rtol=0.05)
    model.save(path := str(tmp_path / "model"))
    assert_same(CnCModel.load(path).predict(5, series), model.predict(5))


def test_it_does_not_decide_the_clusters():
    kinds, struck = np.arange(40) % 2, np.arange(40) < 28
    means = 400 * (1 + 0.15 * np.cos(2 * np.pi * (MONTHS / 12 + kinds[:, None] / 2)))
    values = drawn((means * np.where(SLUMP & struck[:, None], 0.1, 1))[:, :84], 40)
    labels = CnCModel(n_clusters=2).fit(rows(values, freq="MS")).labels_
    assert (labels == labels[0]).tolist() == (kinds == 0).tolist()


def test_what_a_covariate_explains_is_learned_as_its_effect():
    flag = 1.0 * (SLUMP | (MONTHS >= 90))
    series = rows(drawn((means := USUAL * (1 - 0.7 * flag))[:84]), freq="MS")
    model = CnCModel().fit(series, future_covariates=rows([flag], freq="MS")[0])
    assert not model.summary()["n_set_aside"].any()
    np.testing.assert_allclose(array(model.predict(12)).mean(0), means[84:], rtol=0.1)


@pytest.mark.parametrize("again", [False, True])
def test_an_event_is_set_aside_unless_it_is_to_come_again(again):
    dates = pd.date_range("2020-01-01", periods=96, freq="MS")[SLUMP | (again & (MONTHS > 90))]
    model = CnCModel(holidays=pd.DataFrame({"date": dates, "name": "works"}))
    model.fit(rows(drawn((USUAL * np.where(SLUMP, 0.2, 1))[:84]), freq="MS"))
    assert model.summary()["n_set_aside"].any() != again
