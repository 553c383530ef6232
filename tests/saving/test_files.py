import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from darts import concatenate
from darts.models import LinearRegressionModel
from darts.models.forecasting.forecasting_model import ForecastingModel
from darts.utils.serialization import get_safe_globals
from darts.utils.serialization.base import UnpicklingError

from darts_cnc import CnCModel, ShrinkageRegressionModel
from darts_cnc._saving import state
from tests import made
from tests.driver.test_awkward import CUSTOM_WEEK
from tests.saved.panel import saved_panel

SAVED = Path(__file__).parents[1] / "saved"
pytestmark = pytest.mark.filterwarnings("ignore:Too short", "ignore:Missing values")


def dumped(model, **arguments):
    model.save(file := io.BytesIO(), **arguments)
    return file.getvalue()


def reopened(model, **arguments):
    return type(model).load(io.BytesIO(dumped(model, **arguments)))


@pytest.fixture(scope="module")
def model():
    series, covariate = saved_panel()
    return CnCModel(7, lags_future_covariates=[0], n_clusters=2).fit(
        series, future_covariates=covariate
    )


@pytest.mark.parametrize("name", ["format_1_default", "format_1_stock"])
def test_files_of_every_released_format_still_open(name):
    model, expected = (
        CnCModel.load(SAVED / f"{name}.pkl"),
        json.loads((SAVED / f"{name}.json").read_text()),
    )
    series, covariate = saved_panel()
    given = {"future_covariates": covariate} if model.uses_future_covariates else {}
    assert model.labels_.tolist() == expected["labels"]
    assert model.summary()["series"].tolist() == [f"store=$s{k}" for k in range(5)]
    for forecasts in (model.predict(5), model.predict(5, series, **given)):
        np.testing.assert_allclose(
            [f.values()[:, 0] for f in forecasts], expected["forecasts"], 1e-9
        )
        assert [f.start_time() for f in forecasts] == [s.end_time() + s.freq for s in series]
        assert forecasts[1].static_covariates.equals(series[1].static_covariates)
        assert forecasts[1].metadata == {"number": 1}
    assert made.finite(inner.predict(1) for inner in model.local_models_[:4])


def test_it_loads_in_a_new_process_without_trust_or_extras(model, tmp_path):
    model.save(tmp_path / "model.pkl")
    program = (
        "import sys; from darts_cnc import CnCModel;"
        "assert not {'torch', 'lightgbm', 'dask'} & sys.modules.keys();"
        "print([f.values().tolist() for f in CnCModel.load('model.pkl').predict(5)])"
    )
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert json.loads(result.stdout) == [f.values().tolist() for f in model.predict(5)], (
        result.stderr
    )


def test_the_default_state_is_plain(model):
    operations = [op.name for op, _, _ in pickletools.genops(dumped(model))]
    assert operations.count("STACK_GLOBAL") == 1 and "REDUCE" not in operations
    allowed = [entry[0] if isinstance(entry, tuple) else entry for entry in get_safe_globals()]
    assert all(isinstance(c, type) and c.__module__.startswith("darts_cnc.") for c in allowed)


@pytest.mark.parametrize("protocol", [4, 5])
def test_everything_comes_back(model, protocol):
    loaded = reopened(model, protocol=protocol)
    assert loaded.predict(4, num_samples=9) == model.predict(4, num_samples=9)
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())
    assert (loaded.settings_, loaded.model_params) == (model.settings_, model.model_params)
    assert not hasattr(reopened(model.untrained_model()), "labels_")


@pytest.mark.parametrize("clean", [False, True])
@pytest.mark.parametrize(
    "stage",
    [
        *made.STAGES.values(),
        LinearRegressionModel(2),
        ShrinkageRegressionModel(2),
        "ReducedRankVAR",
        "LightGBMModel",
    ],
    ids=lambda m: type(m).__name__,
)
def test_other_models_load_without_trust(stage, clean):
    wide = concatenate(made.panel(3), axis=1)
    model = CnCModel(3, cluster_model=stage, local_model=stage).fit(wide)
    loaded = reopened(model, clean=clean)
    assert loaded.predict(4, wide) == model.predict(4) and model.training_series is wide
    if clean:
        assert loaded.training_series is None
        with pytest.raises(ValueError, match="`series` must be provided"):
            loaded.predict(4)
    else:
        assert loaded.predict(4) == model.predict(4)


@pytest.mark.parametrize("freq", ["h", "2W", "QS", CUSTOM_WEEK, 3], ids=str)
def test_frequencies_encoders_and_hierarchies_come_back(freq):
    tags = {
        "hierarchy": {"a": ["t"], "b": ["t"]},
        "static_covariates": pd.DataFrame({"k": [1, 2, 3]}),
    }
    wide = made.series(
        made.values(3).T, list("tab"), 6 if freq == 3 else "2020-01-01", freq, **tags
    )
    model = CnCModel(3, None, [0], add_encoders={"position": {"future": ["relative"]}}).fit(wide)
    assert reopened(model).predict(40) == model.predict(40) == reopened(model).predict(40, wide)


def test_darts_own_loader_and_default_path_work(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save()
    (path,) = tmp_path.glob("CnCModel_*.pkl")
    assert ForecastingModel.load(path).predict(2) == model.predict(2)


@pytest.mark.parametrize("stage", made.STAGES)
def test_size_does_not_grow_with_the_history(stage):
    def size(length):
        series = made.panel(10, length, freq="h", start="2000-01-01")
        model = CnCModel(
            5,
            cluster_model=made.STAGES[stage],
            cluster_model_kwargs={"cross_penalty": 0.1, "calendar": ["week"]}
            if stage == "default"
            else None,
        )
        return len(dumped(model.fit([series[0][: length // 2], *series[1:]])))

    assert size(40_000) < 1.01 * size(20_000)  # Both hold the years that every term needs.


@pytest.mark.parametrize("failing", ["fsync", "replace"])
def test_a_failed_save_leaves_the_earlier_file_whole(model, tmp_path, monkeypatch, failing):
    path = tmp_path / "model.pkl"
    model.untrained_model().save(path)
    before = path.read_bytes()

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, failing, full)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_bad_files_get_a_clear_error(model, monkeypatch):
    whole = dumped(model)
    for content, message in [
        (whole[: len(whole) // 2], "truncated"),
        (b"", "truncated"),
        (b"time,value\n1,2\n", "not a saved model"),
        (pickle.dumps({"a": 1}), "holds a dict"),
        (pickle.dumps(LinearRegressionModel(1)), "holds a LinearRegressionModel"),
    ]:
        with pytest.raises(ValueError, match=message):
            CnCModel.load(io.BytesIO(content))
    with pytest.raises(ValueError, match="doesn't exist"):
        CnCModel.load("no_such_file.pkl")
    with monkeypatch.context() as later:
        later.setattr(state, "FORMAT", 99)
        newer = dumped(model)
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        CnCModel.load(io.BytesIO(newer))


def test_a_class_of_the_users_needs_trust():
    from tests.wrapped.test_stage import Spy

    model = CnCModel(2, cluster_model=Spy()).fit(made.panel())
    with pytest.raises(UnpicklingError, match="trusted=True"):
        reopened(model)
    assert CnCModel.load(io.BytesIO(dumped(model)), trusted=True).predict(2) == model.predict(2)


def test_a_model_of_few_periods_opens_again(tmp_path):
    """Its own lags are the mean of two autoregressions, one of which has fewer lags."""
    model = CnCModel(8).fit(made.panel(4, 45))
    model.save(tmp_path / "model")
    assert CnCModel.load(tmp_path / "model").predict(3) == model.predict(3)
