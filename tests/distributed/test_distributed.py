"""A real cluster of worker processes, on loopback."""

import os
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from distributed import Client, LocalCluster
from sklearn.linear_model import Ridge

from darts_cnc import CnCModel
from darts_cnc.distributed import DistributedCnCModel, _store
from tests import made
from tests.estimator import test_young

pytestmark = pytest.mark.filterwarnings("ignore:Too short", "ignore:Missing values")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def long_table(freq="D"):
    """Ragged, with absent rows and one very short series."""
    series = made.panel(40, 150, freq=freq, start=3 if freq == 2 else "2020-01-01")
    series[:3] = series[0][30:], series[1][:-4], series[2][-2:]
    return as_table(series).drop([700, 701, 3000])


def as_table(series):
    parts = [
        pd.DataFrame({"id": f"s{k:02}", "time": s.time_index, "value": s.values()[:, 0]})
        for k, s in enumerate(series)
    ]
    return pd.concat(parts, ignore_index=True)


def in_memory(table, freq):
    return TimeSeries.from_group_dataframe(
        table, "id", "time", "value", fill_missing_dates=True, freq=freq
    )


def assert_matches(frame, forecasts):
    got = frame.compute().sort_values(["id", "time"])
    assert got["time"].tolist() == [time for one in forecasts for time in one.time_index]
    np.testing.assert_allclose(
        got["value"], np.concatenate([f.values()[:, 0] for f in forecasts]), 1e-7
    )


@pytest.mark.parametrize(
    ("model", "freq", "order"),
    [
        (CnCModel(), "D", "time"),
        (CnCModel(7, clusterer="spectral", cluster_model_kwargs={"cross_penalty": 0.01}), 2, "id"),
        (CnCModel(3, local_model="LinearRegressionModel", cluster_model=Ridge()), "MS", "id"),
    ],
    ids=["default", "integer", "delegated"],
)
def test_forecasts_match_the_in_memory_model(client, tmp_path, model, freq, order):
    table = long_table(freq)
    for k, rows in enumerate(np.array_split(table[order].unique(), 4)):
        table[table[order].isin(rows)].to_parquet(tmp_path / f"{k}.parquet")
    fitted = DistributedCnCModel(model).fit(tmp_path)
    model.fit(in_memory(table, freq))
    assert fitted.labels_.tolist() == model.labels_.tolist()
    assert_matches(fitted.predict(5), model.predict(5))


def test_save_load_and_forecast_a_newer_history(client, tmp_path, monkeypatch):
    table = long_table()
    early = table[(table["time"] < "2020-05-01") & (table["id"] != "s39")]
    fitted = DistributedCnCModel(CnCModel(7)).fit(dd.from_pandas(early, 3))
    for _ in range(2):
        fitted.save(tmp_path)
    with monkeypatch.context() as workers_fail, pytest.raises(TypeError):
        workers_fail.setattr(_store.dask, "compute", os.remove)
        fitted.save(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    loaded, model = DistributedCnCModel.load(tmp_path), CnCModel(7).fit(in_memory(early, "D"))
    assert_matches(loaded.predict(3), model.predict(3))
    expected = model.predict(3, in_memory(table, "D"), show_warnings=False)
    assert_matches(loaded.predict(3, dd.from_pandas(table, 5)), expected)


def test_young_series_and_yearly_shapes_match_the_in_memory_model(client):
    series = [one[k % 7 :] for k, one in enumerate(test_young.SALES)]
    series[:2] = series[0][-20:], series[1][-4:]
    table = as_table(series)
    older = table[table["id"] != "s02"]
    fitted = DistributedCnCModel().fit(dd.from_pandas(older, 4))
    model = CnCModel().fit(in_memory(older, "W-SUN"))
    assert fitted.labels_.tolist() == model.labels_.tolist()
    assert_matches(fitted.predict(30), model.predict(30))
    table = as_table([*series[:2], series[2][-15:], *series[3:]])
    expected = model.predict(30, in_memory(table, "W-SUN"), show_warnings=False)
    assert_matches(fitted.predict(30, dd.from_pandas(table, 3)), expected)


def test_series_that_lead_each_other_share_one_cluster_here_too(client):
    table = dd.from_pandas(as_table(made.rivers()), 3)
    assert DistributedCnCModel(CnCModel(3)).fit(table).labels_.tolist() == [0] * 20


def test_bad_tables_are_refused(client):
    table = long_table()
    for given, message in [
        (table, "Dask DataFrame"),
        (dd.from_pandas(table.drop(columns="value"), 2), "no column"),
        (dd.from_pandas(pd.concat([table, table[-1:]]), 2), "'s39' has two rows"),
        (dd.from_pandas(table.astype({"time": str}), 2), "times or integers"),
    ]:
        with pytest.raises(ValueError, match=message):
            DistributedCnCModel().fit(given)
    with pytest.raises(ValueError, match="not been fitted"):
        DistributedCnCModel().predict(1)


class Reporting(Ridge):
    """Notes its process. Given a folder, it waits there until the test lets it go on."""

    def __init__(self, folder=None):
        super().__init__()
        self.folder = folder

    def fit(self, X, y, sample_weight=None):
        self.process_ = os.getpid()
        if self.folder:
            Path(self.folder, f"{os.getpid()}.busy").touch()
            wait_for(lambda: Path(self.folder, "go").exists())
        return super().fit(X, y, sample_weight)


def wait_for(condition):
    for _ in range(1200):
        if found := condition():
            return found
        time.sleep(0.05)
    raise TimeoutError


def test_joblibs_dask_backend_runs_both_stages_on_the_workers(client):
    series, workers = made.panel(12), set(client.run(os.getpid).values())
    for inner in (None, Reporting()):
        model = CnCModel(3, n_clusters=3, local_model=inner, cluster_model=inner)
        expected = model.fit(series).predict(4)
        with joblib.parallel_config(backend="dask"):
            made.assert_same(model.fit(series).predict(4), expected)
    for stage in (model.local_models_, model.cluster_models_):
        assert {inner.model.process_ for inner in stage} <= workers


def test_a_worker_may_be_stopped_mid_fit(client, tmp_path):
    table, stopped = long_table(), []
    nannies = {nanny.pid: nanny for nanny in client.cluster.workers.values()}

    def stop_a_busy_worker():
        process = int(wait_for(lambda: list(tmp_path.glob("*.busy")))[0].stem)
        client.sync(nannies[process].process.process.kill)
        stopped.append(process)
        (tmp_path / "go").touch()

    thread = threading.Thread(target=stop_a_busy_worker)
    thread.start()
    fitted = DistributedCnCModel(CnCModel(3, cluster_model=Reporting(str(tmp_path)))).fit(
        dd.from_pandas(table, 4)
    )
    thread.join()
    assert stopped and stopped[0] not in client.run(os.getpid).values()
    assert_matches(
        fitted.predict(3), CnCModel(3, cluster_model=Ridge()).fit(in_memory(table, "D")).predict(3)
    )
