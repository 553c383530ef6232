"""CnCModel inside Darts' wrappers. The pair b[t] = a[t-1] shows whether the panel stays whole."""

import numpy as np
import pytest
from darts import concatenate
from darts.ad import ForecastingAnomalyModel, NormScorer
from darts.dataprocessing.transformers import MinTReconciliator, Scaler
from darts.metrics import mae
from darts.models import ConformalNaiveModel, NaiveEnsembleModel, RegressionEnsembleModel

from darts_cnc import CnCModel, metrics
from tests import made

SERIES = made.pair()
TRAIN = [one[:-1] for one in SERIES]
QUANTILES = [0.1, 0.5, 0.9]


def test_conformal_intervals_are_joint(tmp_path):
    model = ConformalNaiveModel(
        CnCModel(2).fit(TRAIN), QUANTILES, cal_length=30, cal_num_samples=50
    )
    a, b = model.predict(1, TRAIN, predict_likelihood_parameters=True)
    assert np.ptp(a.values()) > 1 and np.abs(b.values() - SERIES[1].values()[-1]).max() < 0.03
    windows = model.historical_forecasts(
        SERIES, start=-5, start_format="position", predict_likelihood_parameters=True
    )
    assert made.error(windows[1], SERIES[1]) < 0.03
    model.save(str(tmp_path / "conformal.pkl"))
    loaded = ConformalNaiveModel.load(str(tmp_path / "conformal.pkl"))
    assert made.error(loaded.predict(1, TRAIN)[1], SERIES[1]) < 0.03


def ensembles():
    return [
        NaiveEnsembleModel([CnCModel(2), CnCModel(3)]),
        RegressionEnsembleModel(
            [CnCModel(2), CnCModel()], 40, train_using_historical_forecasts=True
        ),
    ]


@pytest.mark.parametrize("kind", [0, 1], ids=["naive", "regression"])
def test_ensembles_fit_and_predict_jointly(kind):
    assert made.error(ensembles()[kind].fit(TRAIN).predict(1, TRAIN)[1], SERIES[1]) < 0.1


@pytest.mark.parametrize("retrain", [False, True])
@pytest.mark.parametrize("kind", [0, 1], ids=["naive", "regression"])
def test_an_ensembles_backtest_is_joint_on_a_wide_series_or_if_applied_globally(kind, retrain):
    wide = concatenate(SERIES, axis=1)
    with made.warnings_as("error"):
        forecast = (
            ensembles()[kind].fit(wide[:-2]).historical_forecasts(wide, start=-2, retrain=retrain)
        )
        together = (
            ensembles()[kind]
            .fit(TRAIN)
            .historical_forecasts(SERIES, start=-2, retrain=retrain, apply_globally=True)
        )
    assert made.error(forecast["b"], SERIES[1]) < 0.1 and made.error(together[1], SERIES[1]) < 0.1


def test_anomalies_are_scored_jointly():
    detector = ForecastingAnomalyModel(CnCModel(2), NormScorer())
    detector.fit(TRAIN, allow_model_training=True)
    odd = made.changed(SERIES[1], -10, SERIES[1].values()[-10] + 0.5)
    scores = detector.score([SERIES[0], odd], start=0.9)[1][0].values()[:, 0]
    assert scores[-10] == pytest.approx(0.5, abs=0.02) and np.delete(scores, -10).max() < 0.03


def test_forecasts_can_be_reconciled():
    parts = made.values(2)
    wide = made.series(
        np.vstack([parts.sum(0), parts]).T,
        ["all", "a", "b"],
        hierarchy={"a": ["all"], "b": ["all"]},
    )
    forecast = CnCModel(7, n_clusters=3).fit(wide).predict(5)
    assert np.abs(forecast.values() @ [1, -1, -1]).max() > 1e-3
    reconciled = MinTReconciliator().fit(wide).transform(forecast)
    np.testing.assert_allclose(reconciled.values() @ [1, -1, -1], 0, atol=1e-9)


@pytest.mark.parametrize("mode", ["backtest", "split"])
@pytest.mark.parametrize("wide", [False, True])
def test_gridsearch_finds_the_lag_that_links_the_pair(wide, mode):
    series = made.pair(lag=3)
    train, val = [one[:-3] for one in series], [one[-3:] for one in series]
    if wide:
        train, val = concatenate(train, axis=1), concatenate(val, axis=1)
    arguments = {"val_series": val} if mode == "split" else {"forecast_horizon": 1, "start": -4}
    grid = {"lags": [1, 3], "n_clusters": [2, 1]}
    model, best, score = CnCModel.gridsearch(
        grid, train, metric=mae, data_transformers={"series": Scaler()}, **arguments
    )
    assert best == {"lags": 3, "n_clusters": 1} and model.model_params["lags"] == 3
    if mode == "split":
        assert score == pytest.approx(np.mean(mae(val, model.fit(train).predict(3))), abs=0.05)


def test_pooled_metrics_serve_in_darts_methods():
    arguments = {"forecast_horizon": 2, "start": -4}
    model, _, score = CnCModel.gridsearch({"lags": [1]}, SERIES, metric=metrics.wape, **arguments)
    forecasts = model.historical_forecasts(SERIES, last_points_only=False, **arguments)
    assert score == metrics.wape(SERIES, forecasts)
    scores = np.array(model.backtest(SERIES, metric=[metrics.mae, mae], **arguments))
    np.testing.assert_allclose(*scores.T)


def test_gridsearch_needs_one_mode():
    with pytest.raises(ValueError, match="exactly one"):
        CnCModel.gridsearch({"lags": [1]}, SERIES)
