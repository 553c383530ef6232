import numpy as np
import pytest
from darts.models import LinearRegressionModel

from darts_cnc import CnCModel, ShrinkageRegressionModel
from tests.made import array, rows


@pytest.mark.parametrize("chance", [0.05, 0.25])
def test_a_slow_movers_mean_adds_up_and_its_median_is_zero(chance):
    rng = np.random.default_rng(0)
    sales = rows((rng.random((30, 500)) < chance) * rng.integers(1, 12, (30, 500)))
    model = CnCModel().fit(sales)
    assert array(model.predict(30)).mean() == pytest.approx(6 * chance, rel=0.12)
    paths = [one.all_values() for one in model.predict(30, num_samples=200)]
    assert np.mean(paths) == pytest.approx(array(model.predict(30)).mean(), rel=0.06)
    assert not array(CnCModel(point="median").fit(sales).predict(30)).any()


def test_the_rare_sales_of_an_item_that_hardly_moves_are_no_spikes():
    rng = np.random.default_rng(0)
    sales = (rng.random((30, 500)) < 0.01) * rng.integers(1, 12, (30, 500))
    assert array(CnCModel().fit(rows(sales)).predict(30)).mean() == pytest.approx(0.06, rel=0.4)


def test_slow_movers_keep_their_mean_among_fast_ones_on_a_log_scale():
    rng = np.random.default_rng(0)
    sales = rng.poisson(np.repeat([0.2, 80], [10, 30])[:, None], (40, 600))
    model = CnCModel(cluster_model_kwargs={"log": True}).fit(rows(sales))
    means = array(model.predict(30)).mean(1)
    assert means[:10].mean() == pytest.approx(0.2, rel=0.2)
    assert means[10:].mean() == pytest.approx(80, rel=0.01)


@pytest.mark.parametrize(("point", "expected"), [("mean", np.exp(0.32)), ("median", 1)])
def test_a_skewed_series_has_its_mean_above_its_median(point, expected):
    sales = rows(np.random.default_rng(0).lognormal(0, 0.8, (30, 500)))
    assert array(CnCModel(point=point).fit(sales).predict(20)).mean() == pytest.approx(
        expected, rel=0.07
    )


def test_an_item_that_mostly_sells_has_a_median_above_zero():
    rng = np.random.default_rng(0)
    sales = rows((rng.random((20, 400)) < 0.68) * 10)
    assert np.median(array(CnCModel(point="median").fit(sales).predict(10))) > 5


@pytest.mark.parametrize("kind", [CnCModel, ShrinkageRegressionModel])
def test_an_unknown_point_is_refused(kind):
    with pytest.raises(ValueError, match="'mean' or 'median'"):
        kind(3, point="mode")


@pytest.mark.parametrize("argument", [{"point": "median"}, {"holidays": "US"}, {"tz": "CET"}])
def test_another_cluster_model_refuses_the_defaults_arguments(argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        CnCModel(3, cluster_model=LinearRegressionModel, **argument)
