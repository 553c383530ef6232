import logging

import numpy as np
import pytest
from darts.models import NLinearModel, RNNModel, TiDEModel
from darts.utils.likelihood_models.torch import GaussianLikelihood
from darts.utils.serialization.base import UnpicklingError

from darts_cnc import CnCModel, metrics, plotting
from darts_cnc._runtime import runner
from tests import made
from tests.made import assert_same

QUICK = {"n_epochs": 1, "batch_size": 64}


@pytest.mark.parametrize(
    ("given", "kwargs"),
    [
        (NLinearModel(7, 2, **QUICK), None),
        (TiDEModel, QUICK | {"hidden_size": 8}),
        ("RNNModel", QUICK),
    ],
    ids=["NLinear", "TiDE", "RNN"],
)
def test_fit_backtest_save_and_load_in_silence(given, kwargs, tmp_path, capfd, caplog):
    series, covariate = made.panel(4), made.panel(1, 140, seed=1)[0] / 20
    series[0], series[1] = series[0][10:].astype("float32"), series[1][:-3]
    model = CnCModel(7, n_clusters=2, cluster_model=given, cluster_model_kwargs=kwargs)
    covariates = {"future_covariates": covariate}
    with caplog.at_level(logging.INFO), made.warnings_as("error"):
        forecasts = model.fit(series, **covariates).predict(5)
    assert capfd.readouterr() == ("", "") and not caplog.records
    assert made.finite(forecasts) and [f.dtype for f in forecasts] == [s.dtype for s in series]
    arguments = {"start": "end", "forecast_horizon": 5, "last_points_only": False, **covariates}
    windows = model.historical_forecasts(series, retrain=False, **arguments)
    assert_same([one[0] for one in windows], forecasts, 1e-5)

    for _ in range(2):  # A loaded model can be saved again.
        model.save(tmp_path / "model.pkl")
        with pytest.raises(UnpicklingError, match="torch model.*trusted=True"):
            CnCModel.load(tmp_path / "model.pkl")
        model = CnCModel.load(tmp_path / "model.pkl", trusted=True)
        assert model.predict(5) == forecasts
    assert [path.name for path in tmp_path.iterdir()] == ["model.pkl"]


def test_a_deep_model_learns_the_pair_jointly():
    series = made.pair(400)
    inner = NLinearModel(2, 1, normalize=False, optimizer_kwargs={"lr": 0.05})
    model = CnCModel(2, cluster_model=inner).fit(series, epochs=10)
    assert model.cluster_models_[0].epochs_trained == 10
    assert (
        metrics.mae(series[1], model.historical_forecasts(series, start=350, retrain=False)[1])
        < 0.05
    )
    assert plotting.influence(model, 0).loc["b", "a"] == pytest.approx(1, abs=0.1)


def test_weights_survive_worker_processes(monkeypatch):
    monkeypatch.setattr(runner, "_SECONDS_WORTH_PROCESSES", 0)
    one, two = (
        CnCModel(3, n_clusters=3, cluster_model=NLinearModel(7, 2, **QUICK), n_jobs=k).fit(
            made.panel()
        )
        for k in (1, 2)
    )
    assert one.predict(4) == two.predict(4)


def test_each_cluster_has_its_own_checkpoints_and_gets_the_fit_arguments(tmp_path):
    series = made.panel(4)
    inner = NLinearModel(
        7,
        1,
        n_epochs=1,
        batch_size=1,
        model_name="run",
        work_dir=str(tmp_path),
        save_checkpoints=True,
    )
    model = CnCModel(3, n_clusters=2, cluster_model=inner)
    for _ in range(2):
        model.fit(
            series,
            val_series=[s[-9:] for s in series],
            sample_weight="linear",
            max_samples_per_ts=5,
            stride=2,
        )
    assert {path.parts[-3] for path in tmp_path.glob("*/checkpoints/best*")} == {
        f"run_cluster_{k}{again}" for k in (0, 1) for again in ("", "_fit_2")
    }
    assert model.cluster_models_[0].trainer.global_step == 5
    with pytest.raises(ValueError, match="pl_trainer_kwargs"):
        model.fit(series, trainer=model.cluster_models_[0].trainer)


def test_gaussian_parameters_agree_with_the_samples():
    series = [1000 * one for one in made.panel(2)]
    model = CnCModel(
        3,
        cluster_model=NLinearModel(7, 1, normalize=False, likelihood=GaussianLikelihood(), **QUICK),
    ).fit(series)
    parameters = model.predict(1, predict_likelihood_parameters=True)[1]
    assert parameters.components.tolist() == ["s1_mu", "s1_sigma"]
    samples = model.predict(1, num_samples=3000)[1].all_values()
    np.testing.assert_allclose(parameters.values()[0], [samples.mean(), samples.std()], rtol=0.05)


@pytest.mark.parametrize(
    "inner", [RNNModel(5, training_length=9), TiDEModel(12, 3, 1)], ids=["RNN", "TiDE"]
)
def test_properties_are_the_deep_models(inner):
    model = CnCModel(3, cluster_model=inner)
    for name in (
        "extreme_lags",
        "min_train_series_length",
        "supports_past_covariates",
        "output_chunk_length",
    ):
        assert getattr(model, name) == getattr(inner, name)
