"""The regressors are screened before their Gram matrices are built."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from darts_cnc import CnCModel, TableCnCModel
from darts_cnc._default.effects.ridge import Regressors, Residualised
from darts_cnc._default.effects.term import PartialResidual
from darts_cnc._numerics.empirical_bayes import feature_scores


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    weights = np.ones((3, 80))
    context = SimpleNamespace(weights=weights, discounted=weights, window=9, cycle=None)
    basis = rng.normal(size=(3, 6, 80))
    regressors = Regressors.of(basis, np.zeros((1, 0, 1)), np.zeros(6, bool))
    values = basis[:, 2] + rng.normal(size=(3, 80))
    robust = np.minimum(rng.uniform(0, 4, (3, 80)), 1)
    residual = PartialResidual(values, 0 * values, robust, np.array([1.0, 2.0, 0.5]))
    return Residualised(regressors, context), residual


def test_the_evidence_on_some_regressors_is_a_part_of_that_on_all(regression):
    regression, residual = regression
    kept = np.arange(6) % 2 == 0
    before = regression.evidence(residual, kept)
    whole = regression.evidence(residual, np.ones(6, bool))
    for part in before, regression.evidence(residual, kept):
        np.testing.assert_allclose(part.grams, whole.grams[:, ::2, ::2], atol=1e-9)
        np.testing.assert_allclose(part.rhs, whole.rhs[:, ::2], atol=1e-9)


def test_the_scores_are_those_of_the_whole_evidence(regression):
    regression, residual = regression
    whole = regression.evidence(residual, np.ones(6, bool))
    scores = regression.scores(residual)
    expected = feature_scores(whole.grams.diagonal(0, 1, 2), whole.rhs[..., 0])
    np.testing.assert_allclose(scores, expected, atol=1e-5)
    assert scores.argmax() == 2


def test_one_code_among_hundreds_keeps_its_effect():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=302)
    table = pd.DataFrame({"id": np.arange(30).repeat(302), "time": np.tile(days, 30)})
    for name in "ab":
        table[name] = np.char.add("k", rng.integers(0, 100, len(table)).astype(str))
    table.loc[table["time"] >= days[-2], "b"] = ["k7", "k8"] * 30
    table["value"] = rng.poisson(np.where(table["b"] == "k7", 150, 100))
    past = table["time"] < days[-2]
    model = TableCnCModel(CnCModel(), future_cols=["a", "b"]).fit(table[past])
    forecast = model.predict(2, future=table[~past].drop(columns="value"))
    assert forecast.groupby("time")["value"].mean().tolist() == pytest.approx([150, 100], rel=0.05)
