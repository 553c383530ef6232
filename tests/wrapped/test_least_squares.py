"""The engine is an accelerator: it must give what the Darts model gives, cluster by cluster."""

import numpy as np
import pytest
from darts import concatenate
from darts.models import LinearRegressionModel
from sklearn.linear_model import LinearRegression

from benchmarks.loop import DartsLoop
from benchmarks.panels import PROTOCOLS, as_array
from darts_cnc import CnCModel, ShrinkageRegressionModel
from darts_cnc._wrapped.least_squares import LeastSquaresClusters
from tests import made
from tests.made import assert_same


def by_hand(make, series, labels, n):
    forecasts = {}
    for cluster in set(labels):
        wide = concatenate([s for s, label in zip(series, labels) if label == cluster], axis=1)
        forecast = make().fit(wide).predict(n)
        forecasts |= {name: forecast[name] for name in forecast.components}
    return [forecasts[one.components[0]] for one in series]


@pytest.mark.parametrize("scaling", ["auto", None])
@pytest.mark.parametrize(("chunk", "shift", "n"), [(1, 0, 9), (4, 0, 3), (4, 0, 10), (3, 2, 3)])
def test_stock_model_equals_a_darts_loop(scaling, chunk, shift, n):
    series, lags = made.panel(7), [-7, -2, -1]
    stock = LinearRegressionModel(lags, output_chunk_length=chunk, output_chunk_shift=shift)
    model = CnCModel(n_clusters=2, local_model=stock, cluster_model=stock, scaling=scaling).fit(
        series
    )
    assert isinstance(model._fitted.stage, LeastSquaresClusters)
    assert_same(model.predict(n), by_hand(stock.untrained_model, series, model.labels_, n))
    local = stock.untrained_model().fit(series[3])
    np.testing.assert_allclose(model.local_coefs_[3], np.atleast_2d(local.model.coef_)[0])
    np.testing.assert_allclose(model.local_models_[3].model.coef_, local.model.coef_)


def test_stock_model_equals_the_delegated_one_on_a_ragged_gappy_panel():
    series = made.panel(6, 200)
    series[:3] = series[0][40:], series[1][:170], made.changed(series[2], slice(50, 55), np.nan)
    with pytest.warns(UserWarning, match="Missing values were filled.*'s2'"):
        engine, delegated = (
            CnCModel(3, n_clusters=2, local_model=m, cluster_model=m).fit(series)
            for m in (LinearRegressionModel, LinearRegression())
        )
    np.testing.assert_allclose(engine.local_coefs_, delegated.local_coefs_)
    assert_same(engine.predict(8), delegated.predict(8))


@pytest.mark.parametrize("chunk", [1, 3])
def test_the_default_with_one_cluster_equals_the_shrinkage_model(chunk):
    """With more, each cluster also borrows from the panel."""
    series, fixed = made.panel(12, 200), {"cross_penalty": 0.1}
    model = CnCModel(8, output_chunk_length=chunk, n_clusters=1, cluster_model_kwargs=fixed)
    model.fit(series)

    def make():
        return ShrinkageRegressionModel(8, output_chunk_length=chunk, **model.settings_)

    assert_same(model.predict(10), by_hand(make, series, model.labels_, 10))


def test_la_speed_equals_a_darts_loop(real):
    series, protocol = PROTOCOLS["la_speed"].train(real("la_speed")), PROTOCOLS["la_speed"]
    train = protocol.train(series)
    model = CnCModel(protocol.lags, cluster_model=LinearRegressionModel(protocol.lags)).fit(train)
    loop = DartsLoop(protocol.lags).fit(train, model.labels_)
    difference = as_array(protocol.backtest(model, series))[..., 0] - loop.backtest(
        series, protocol
    )
    assert np.abs(difference).max() < 1e-6
