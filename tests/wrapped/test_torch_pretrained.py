"""A frozen model as the cluster model itself."""

import dask.dataframe as dd
import numpy as np
import pytest
from darts import concatenate
from darts.models import Chronos2Model, NLinearModel
from darts.utils.likelihood_models.torch import QuantileRegression

from darts_cnc import CnCModel
from darts_cnc._runtime import memory
from darts_cnc.distributed import DistributedCnCModel
from tests import made, tiny
from tests.distributed import tables
from tests.made import assert_same

pytestmark = pytest.mark.torch
SERIES = [one.astype("float32") for one in made.panel(6)]


@pytest.mark.parametrize("length", [30, 120])
def test_it_reads_all_the_context_that_there_is(chronos, length):
    wide = concatenate(SERIES[:3], axis=1)[-length:]
    alone = Chronos2Model((8, 64), 4, **chronos).fit(wide)
    model = CnCModel(3, cluster_model=alone.untrained_model(), n_clusters=1, scaling=None).fit(wide)
    assert_same(model.predict(6), alone.predict(6), 1e-5)
    assert_same(model.predict(4, wide[:-5]), alone.predict(4, wide[:-5]), 1e-5)
    assert np.abs(model.predict(4, wide[-8:]).values() - model.predict(4).values()).max() > 0.01


def test_its_weights_are_held_and_saved_once(chronos, tmp_path):
    inner = Chronos2Model(16, 4, **chronos)
    model = CnCModel(3, clusterer=[0, 0, 0, 1, 1, 2], cluster_model=inner).fit(SERIES)
    forecasts = model.predict(4)
    model.save(tmp_path / "model.pkl")
    assert 1 < (tmp_path / "model.pkl").stat().st_size / tiny.size(chronos) < 1.3
    for one in (model, CnCModel.load(tmp_path / "model.pkl", trusted=True)):
        assert one.predict(4) == forecasts
        assert len({next(own.model.parameters()).data_ptr() for own in one.cluster_models_}) == 1
    mean, scale = model.summary()[["mean", "scale"]].to_numpy()[3:5].T
    own = model.cluster_models_[1].predict(4).values() * scale + mean
    np.testing.assert_allclose(own.T, made.array(forecasts[3:5]), 1e-5)


def test_its_samples_do_not_depend_on_the_threads(chronos):
    inner = Chronos2Model(16, 4, likelihood=QuantileRegression([0.1, 0.5, 0.9]), **chronos)
    series = made.panel(70, 40)
    one, two = (
        CnCModel(3, cluster_model=inner, n_jobs=k).fit(series).predict(4, num_samples=5)
        for k in (1, 2)
    )
    assert one == two and one[0].all_values().std(2).min() > 0


def test_a_dask_folder_holds_it_once(chronos, tmp_path):
    table, inner = tables.as_table(SERIES), Chronos2Model(16, 4, **chronos)
    model = CnCModel(3, n_clusters=3, cluster_model=inner)
    DistributedCnCModel(model).fit(dd.from_pandas(table, 3)).save(tmp_path)
    sizes = [path.stat().st_size for path in tmp_path.rglob("*.pkl")]
    assert len(sizes) > 3 and 1 < sum(sizes) / tiny.size(chronos) < 1.4
    got = DistributedCnCModel.load(tmp_path, trusted=True).predict(4).compute()
    expected = made.array(model.fit(SERIES).predict(4)).ravel()
    np.testing.assert_allclose(got.sort_values(["id", "time"])["value"], expected, 1e-5)


def test_the_memory_limit_counts_weights(chronos, monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_TRIED", 0)
    monkeypatch.setattr(memory, "_rooms", lambda: [3 * tiny.size(chronos)])
    tuned = Chronos2Model(16, 4, enable_finetuning=True, n_epochs=1, **chronos)
    with pytest.raises(ValueError, match="weights of Chronos2Model would need.*`blend`"):
        CnCModel(3, n_clusters=6, cluster_model=tuned).fit(SERIES)
    frozen = CnCModel(3, n_clusters=6, cluster_model=Chronos2Model(16, 4, **chronos))
    assert made.finite(frozen.fit(SERIES).predict(2))
    monkeypatch.setattr(memory, "_rooms", lambda: [tiny.size(chronos)])
    with pytest.raises(ValueError, match="weights of Chronos2Model would need.*smaller model"):
        CnCModel(3, cluster_model=Chronos2Model(16, 4, **chronos)).fit(SERIES)


def test_an_error_names_only_arguments_that_the_model_has():
    with pytest.raises(ValueError, match="smaller `input_chunk_length`") as short:
        CnCModel(3, cluster_model=NLinearModel(200, 1)).fit(SERIES)
    with pytest.raises(ValueError, match="does not take.*blend") as refused:
        CnCModel(3, cluster_model="NBEATSModel").fit(SERIES, future_covariates=SERIES[0])
    assert "lags" not in str(short.value) + str(refused.value)
