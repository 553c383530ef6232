"""The ``quantiles`` argument in Darts' workflows."""

import io

import numpy as np
import pandas as pd
import pytest
from darts import concatenate, metrics, to_group_dataframe
from darts.models import ConformalNaiveModel, ConformalQRModel, LinearRegressionModel

from darts_cnc import CnCModel, ShrinkageRegressionModel
from tests import made

LEVELS, DIRECT = [0.1, 0.5, 0.9], {"predict_likelihood_parameters": True}
SERIES = made.panel(12, 240)
TRAIN = [one[:180] for one in SERIES]


@pytest.fixture(scope="module")
def model():
    return CnCModel(3, quantiles=LEVELS).fit(TRAIN)


def test_they_have_the_names_of_darts_own_and_never_cross(model):
    wide = concatenate(TRAIN[:2], axis=1)
    stock = LinearRegressionModel(3, likelihood="quantile", quantiles=LEVELS).fit(wide)
    for kind in (CnCModel, ShrinkageRegressionModel):
        ours = kind(3, quantiles=np.array([0.9, 0.1, 0.5])).fit(wide)
        assert ours.supports_likelihood_parameter_prediction
        assert ours.likelihood.quantiles == LEVELS
        assert list(ours.predict(9, **DIRECT).components) == list(
            stock.predict(1, **DIRECT).components
        )
    far = np.array([one.values() for one in model.predict(2000, **DIRECT)])
    assert np.isfinite(far).all() and (np.diff(far) > 0).all()


def test_they_need_no_sampling_and_change_no_other_forecast(model):
    plain, first = CnCModel(3).fit(TRAIN), model.predict(30, **DIRECT, random_state=1)
    assert first == model.predict(30, **DIRECT, random_state=2)
    assert model.predict(5, **DIRECT)[0].values() == pytest.approx(first[0].values()[:5])
    assert model.predict(30) == plain.predict(30)
    sampling = {"num_samples": 5, "random_state": 0}
    assert model.predict(4, **sampling) == plain.predict(4, **sampling)


@pytest.mark.parametrize("levels", [[0.9], [0.1, 0.9]])
def test_they_keep_static_covariates_and_metadata(levels):
    series = [
        one.with_static_covariates(pd.DataFrame({"store": [name]})).with_metadata({"by": name})
        for one, name in zip(made.panel(3), "abc")
    ]
    model = CnCModel(2, quantiles=levels).fit(series)
    found = model.predict(2, predict_likelihood_parameters=True)
    assert [one.metadata for one in found] == [one.metadata for one in series]
    assert [to_group_dataframe(one)["store"].tolist() for one in found] == [[k, k] for k in "abc"]
    for one in found:  # The constructor would name the rows so too.
        assert one == one.with_static_covariates(one.static_covariates)

    wide = model.fit(concatenate(series, axis=1)).predict(2, predict_likelihood_parameters=True)
    stores = [name for name in "abc" for _ in levels]
    assert wide.static_covariates["store"].to_dict() == dict(zip(wide.components, stores))


def test_one_level_is_enough(model):
    alone = CnCModel(3, quantiles=[0.9]).fit(TRAIN).predict(4, **DIRECT)[0]
    assert alone.values()[:, 0] == pytest.approx(model.predict(4, **DIRECT)[0].values()[:, 2])


@pytest.mark.parametrize("retrain", [False, True])
def test_a_backtest_gives_those_of_predict(model, retrain):
    windows = {"start": 180, "start_format": "position", "forecast_horizon": 10, "stride": 40}
    made_ = model.historical_forecasts(
        SERIES, **windows, **DIRECT, retrain=retrain, last_points_only=False
    )
    for ours, expected in zip(made_, model.predict(10, **DIRECT)):
        assert len(ours) == 2 and ours[0].time_index.equals(expected.time_index)
        assert list(ours[0].components) == list(expected.components)
        assert ours[0].values() == pytest.approx(expected.values())


def test_darts_scores_them(model):
    windows = {"start": 180, "start_format": "position", "forecast_horizon": 5, "retrain": False}
    arguments = windows | DIRECT | {"last_points_only": False}
    coverage = model.backtest(
        SERIES, **arguments, metric=metrics.mic, metric_kwargs={"q_interval": (0.1, 0.9)}
    )
    assert 0.72 < np.mean(coverage) < 0.88
    forecast = model.predict(20, **DIRECT)[0]
    errors = SERIES[0][180:200].values()[:, 0] - forecast.values()[:, 2]
    pinball = np.maximum(0.9 * errors, -0.1 * errors).mean()
    assert metrics.mql(SERIES[0], forecast, q=0.9) == pytest.approx(2 * pinball)


@pytest.mark.parametrize("kind", [ConformalNaiveModel, ConformalQRModel])
def test_a_conformal_model_takes_it(model, kind):
    made_ = kind(model, LEVELS, cal_length=60, cal_num_samples=100).predict(4, SERIES, **DIRECT)
    widths = [
        np.mean([np.ptp(one.values(), axis=1) for one in each])
        for each in (made_, model.predict(4, SERIES, **DIRECT))
    ]
    assert widths[0] == pytest.approx(widths[1], rel=0.2)


def test_they_survive_saving_and_each_cluster_has_them(model):
    model.save(file := io.BytesIO())
    loaded, expected = CnCModel.load(io.BytesIO(file.getvalue())), model.predict(7, **DIRECT)
    assert loaded.predict(7, **DIRECT) == expected
    own = np.hstack([expected[k].values() for k in np.flatnonzero(model.labels_ == 0)])
    assert loaded.cluster_models_[0].predict(7, **DIRECT).values() == pytest.approx(own)


@pytest.mark.parametrize("arguments", [{}, {"output_chunk_shift": 2}])
def test_they_work_with_longer_chunks(arguments):
    model = CnCModel(3, output_chunk_length=4, quantiles=LEVELS, **arguments).fit(TRAIN)
    inside = metrics.mic(SERIES, model.predict(4, **DIRECT), q_interval=(0.1, 0.9))
    assert 0.65 < np.mean(inside) < 0.95


@pytest.mark.parametrize(
    "levels", [[0, 0.5], [0.5, 1], [50, 90], [-0.1], [np.nan], [], 0.9, "0.9", ["0.9"], [[0.9]]]
)
@pytest.mark.parametrize("kind", [CnCModel, ShrinkageRegressionModel])
def test_bad_levels_are_refused(kind, levels):
    with pytest.raises(ValueError, match="above 0 and below 1"):
        kind(3, quantiles=levels)


@pytest.mark.parametrize("levels", [[0.9991, 0.9992], [0.9999]])
def test_levels_that_darts_cannot_name_are_refused(levels):
    with pytest.raises(ValueError, match="three decimals"):
        CnCModel(quantiles=levels)


def test_each_wrong_request_names_the_way_out(model):
    with pytest.raises(ValueError, match="needs `quantiles`"):
        CnCModel(3).fit(TRAIN).predict(2, **DIRECT)
    with pytest.raises(ValueError, match="num_samples=1"):
        model.predict(2, num_samples=5, **DIRECT)
    with pytest.raises(ValueError, match="num_samples=1"):
        model.historical_forecasts(SERIES, num_samples=5, **DIRECT)
    with pytest.raises(ValueError, match="blend='auto'"):
        CnCModel(quantiles=LEVELS, cluster_model=LinearRegressionModel)
