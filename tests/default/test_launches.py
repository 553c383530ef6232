"""A series with no history, or hardly any, is forecast from those that share its tags."""

import numpy as np
import pandas as pd
import pytest
from darts import concatenate
from darts.dataprocessing.transformers import BottomUpReconciliator

from darts_cnc import CnCModel
from darts_cnc._default.launches import Peers
from darts_cnc._panel.tags import Tags
from tests import made

pytestmark = pytest.mark.filterwarnings("ignore:No values", "ignore:Too short", "ignore:Not seen")
PROMOTION = np.append(np.random.default_rng(0).random(150) < 0.3, [0, 1, 0])


def item(name, values, aisle):
    return made.series(values, name, static_covariates=pd.DataFrame({"aisle": [aisle]}))


@pytest.fixture(scope="module")
def fitted():
    """Aisle "a" sells about 50 and "b" about 400, and a promotion triples that."""
    rng, plans = np.random.default_rng(0), made.series(1.0 * PROMOTION)
    sizes = np.tile([50, 400], 15) * rng.uniform(0.8, 1.2, 30)
    sales = 1.0 * rng.poisson(sizes[:, None] * (1 + 2 * PROMOTION[:150]))
    series = [item(f"s{k}", row, "ab"[k % 2]) for k, row in enumerate(sales)]
    model = CnCModel(7, quantiles=[0.1, 0.9]).fit(series, future_covariates=plans)
    return model, {"future_covariates": plans}


@pytest.mark.parametrize(
    ("last", "aisle", "level"),
    [(np.nan, "a", 50), (np.nan, "b", 400), (0, "b", 400), (90, "b", 90)],
)
def test_it_gets_the_level_of_its_like_or_of_its_one_value_and_its_promotion(
    fitted, last, aisle, level
):
    model, plans = fitted
    launch = item("new", [*[np.nan] * 149, last * (1 + 2 * PROMOTION[149])], aisle)
    forecast = model.predict(3, launch, **plans).values()[:, 0]
    np.testing.assert_allclose(forecast, level * np.array([1, 3, 1]), rtol=0.2)
    parts = model.components(3, launch, **plans)
    np.testing.assert_allclose(parts["forecast"], forecast)
    assert parts["x"][1] == pytest.approx(2 * level, rel=0.25)


def test_its_interval_covers_its_like_and_a_path_keeps_one_level(fitted):
    model, plans = fitted
    launches = [item(aisle, np.full(150, np.nan), aisle) for aisle in ("b", "unheard of")]
    (low, far_low), (high, far_high) = made.quantiles(model, 1, series=launches, **plans)[..., 0]
    rng = np.random.default_rng(0)
    truth = np.quantile(rng.poisson(400 * rng.uniform(0.8, 1.2, 100_000)), [0.1, 0.9])
    np.testing.assert_allclose([low, high], truth, rtol=0.06)
    assert far_low < 60 and far_high > 380
    paths = model.predict(3, launches[1], num_samples=200, random_state=0, **plans).all_values()
    assert np.corrcoef(paths[0, 0], paths[2, 0])[0, 1] > 0.8


def test_a_hierarchy_with_a_launch_reconciles():
    values = made.values(8)
    values[0] = np.nan
    wide = concatenate([*made.rows(values), made.series(np.nansum(values, 0), "total")], axis=1)
    wide = wide.with_hierarchy({f"s{k}": ["total"] for k in range(8)})
    forecast = BottomUpReconciliator().transform((model := CnCModel().fit(wide)).predict(7))
    assert forecast["s0"].values().mean() == pytest.approx(20, rel=0.1)
    assert forecast["total"].values().mean() == pytest.approx(160, rel=0.05)
    assert model.summary()["fallback"][0] == "launch"


@pytest.mark.parametrize("offset", [0, -500])
def test_the_factors_of_two_tags_multiply(offset):
    stores, aisles = np.indices((6, 5)).reshape(2, -1) + 1.0
    levels, tags = 10 * stores * aisles + offset, Tags(["text a", "text s"], np.c_[aisles, stores])
    known = np.arange(30) != 17
    centres, possible = Peers(levels[known], tags.take(known)).expected(tags.take(~known), "mean")
    assert centres[0] == pytest.approx(levels[17], abs=5)
    assert possible.mean() == pytest.approx(centres[0])


def test_a_series_of_one_value_reads_no_past_covariate_after_its_origin():
    visits = np.random.default_rng(0).uniform(1, 2, (12, 160)) * 2.0 ** np.arange(12)[:, None]
    sales = 50 * np.roll(visits / visits.mean(1, keepdims=True), 1, 1)
    model = CnCModel(3).fit(made.rows(sales[:, :150]), [made.series(row) for row in visits])
    new, own = made.series(sales[0, :150], "new")[-1:], made.series(visits[0])
    later = made.changed(own, np.s_[150:], 9)
    made.assert_same(model.predict(10, new, later), model.predict(10, new, own))


def test_a_launch_among_slow_movers_sells_in_whole_numbers_and_mostly_none():
    values = 1.0 * np.random.default_rng(0).poisson(0.25, (40, 200))
    values[0] = np.nan
    model = CnCModel(7, point="median", quantiles=[0.1, 0.9]).fit(made.rows(values))
    assert not model.predict(5)[0].values().any()
    low, high = model.predict(1, predict_likelihood_parameters=True)[0].values()[0]
    assert (low, high) == (0, 1)
    paths = CnCModel(7).fit(made.rows(values)).predict(5, num_samples=400)[0].all_values()
    assert not (paths % 1).any() and paths.mean() == pytest.approx(0.25, rel=0.25)
