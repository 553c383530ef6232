"""Covariates and weights find their series by id, and their components by name."""

import numpy as np
import pandas as pd
import pytest
from darts import concatenate
from darts.dataprocessing.transformers import StaticCovariatesTransformer

from darts_cnc import CnCModel
from tests import made
from tests.made import STAGES, assert_same

N, STEPS = 6, 120
X = np.random.default_rng(0).random((N, STEPS + 10, 2))
Y = 50 + X[:, :STEPS] @ [30.0, -10] + made.values(N, STEPS)


def tagged(values, names, k, way):
    tags = {
        "static": {"static_covariates": pd.Series({"item": 100 + k})},
        "text": {"static_covariates": pd.Series({"item": f"{100 + k:05}"})},
        "metadata": {"metadata": {"item": f"x{k}", "source": str(names)}},
    }
    return made.series(values, names, **tags[way])


def both(targets="static", plans="static"):
    series = [tagged(y, "sales", k, targets) for k, y in enumerate(Y)]
    return series, [tagged(x, ["deal", "rain"], k, plans) for k, x in enumerate(X)]


def model(stage="default"):
    return CnCModel(2, lags_future_covariates=[0], cluster_model=STAGES[stage])


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("ways", [("static", "static"), ("static", "text"), ("metadata",) * 2])
def test_the_order_of_series_and_components_changes_nothing(stage, ways):
    series, plans = both(*ways)
    mixed = [plans[0], *(one[["rain", "deal"]] for one in plans[:0:-1])]
    fitted = model(stage).fit(series, future_covariates=plans)
    expected = fitted.predict(5)
    assert_same(model(stage).fit(series, future_covariates=mixed).predict(5), expected)
    assert_same(fitted.predict(5, future_covariates=mixed[::-1]), expected)
    assert_same(fitted.predict(5, series[::-1], future_covariates=mixed), expected[::-1])
    for retrain in (False, True):
        first, second = (
            fitted.historical_forecasts(series, future_covariates=one, start=-2, retrain=retrain)
            for one in (plans, mixed)
        )
        assert_same(second, first)


def test_explanations_and_a_clean_save_match_too(tmp_path):
    series, plans = both()
    mixed, fitted = [one[["rain", "deal"]] for one in plans[::-1]], model()
    expected = fitted.fit(series, future_covariates=plans).components(5)
    fitted.save(tmp_path / "model", clean=True)
    found = CnCModel.load(tmp_path / "model").components(5, series, future_covariates=mixed)
    pd.testing.assert_frame_equal(found, expected)


def test_spare_plans_are_ignored_and_missing_ones_are_named():
    series, plans = both()
    fitted = model().fit(series[:4], future_covariates=plans)
    assert_same(fitted.predict(3), model().fit(series[:4], future_covariates=plans[:4]).predict(3))
    with pytest.raises(ValueError, match="item=100.*no series has.*item=104"):
        fitted.predict(3, future_covariates=plans[1:5])


def test_items_share_the_covariates_of_their_store():
    tags = [pd.Series({"store": k // 3, "item": k % 3}) for k in range(N)]
    series = [made.series(y, "sales", static_covariates=one) for y, one in zip(Y, tags)]
    by_store = [made.series(X[k], ["a", "b"], static_covariates=tags[k][:1]) for k in (3, 0)]
    each = [made.series(X[k // 3 * 3], ["a", "b"]) for k in range(N)]
    found, expected = (model().fit(series, future_covariates=x) for x in (by_store, each))
    assert_same(found.predict(3), expected.predict(3))


def test_a_known_name_in_another_place_is_refused():
    series, plans = both()
    renamed = [one[["rain", "deal"]].with_columns_renamed("deal", "offer") for one in plans]
    with pytest.raises(ValueError, match="'rain' would be taken for another"):
        model().fit(series, future_covariates=plans).predict(3, future_covariates=renamed)


def test_ids_that_were_scaled_on_one_side_leave_it_to_position():
    series, plans = both()
    scaled = StaticCovariatesTransformer().fit_transform(series)
    found, expected = (model().fit(one, future_covariates=plans) for one in (scaled, series))
    assert_same(found.predict(3), expected.predict(3))


def test_covariates_that_are_named_after_their_series_follow_them():
    series, plans = made.rows(Y), made.rows(X[..., 0])
    found, expected = (model().fit(series, future_covariates=x) for x in (plans[::-1], plans))
    assert_same(found.predict(3), expected.predict(3))


def test_series_may_be_each_others_covariates():
    a, b = made.pair()
    fitted = CnCModel(1, 1, n_clusters=2).fit([a, b], past_covariates=[b, a])
    assert fitted.predict(1)[1].first_value() == pytest.approx(a.last_value(), abs=0.02)


@pytest.mark.parametrize("stage", STAGES)
def test_weights_follow_their_series(stage):
    series, weights = made.rows(Y), made.rows(X[:, :STEPS, 0] ** 4)

    def forecasts(given, weighed):
        return CnCModel(2, cluster_model=STAGES[stage]).fit(given, sample_weight=weighed).predict(3)

    assert_same(forecasts(series, weights[::-1]), forecasts(series, weights))
    wide, forward, backward = (concatenate(x, axis=1) for x in (series, weights, weights[::-1]))
    assert_same(forecasts(wide, backward), forecasts(wide, forward))
