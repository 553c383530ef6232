"""A real cluster of worker processes, on loopback."""

import copy
import os
import re
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVR

from benchmarks import panels, suite
from darts_cnc import CnCModel
from darts_cnc._default import regrouping
from darts_cnc.distributed import DistributedCnCModel
from tests import made
from tests.default import test_young
from tests.distributed.tables import as_table, assert_matches, in_memory, long_table

pytestmark = pytest.mark.filterwarnings(
    "ignore:Too short", "ignore:Missing values", "ignore:Not seen"
)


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
    fitted = DistributedCnCModel(model, origin="series").fit(tmp_path)
    model.fit(in_memory(table, freq))
    assert fitted.labels_.tolist() == model.labels_.tolist()
    assert_matches(fitted.predict(5), model.predict(5))


def test_save_load_and_forecast_a_newer_history(client, tmp_path, monkeypatch):
    table = long_table()
    early = table[(table["time"] < "2020-05-01") & (table["id"] != "s39")]
    fitted = DistributedCnCModel(CnCModel(7), origin="series").fit(dd.from_pandas(early, 3))
    fitted.save(tmp_path)
    loaded, model = DistributedCnCModel.load(tmp_path), CnCModel(7).fit(in_memory(early, "D"))
    assert_matches(loaded.predict(3), model.predict(3))
    expected = model.predict(3, in_memory(table, "D"), show_warnings=False)
    assert_matches(loaded.predict(3, dd.from_pandas(table, 5)), expected)


def test_codes_rivals_windows_and_what_ifs_match_the_in_memory_model(client):
    rng, n, days = np.random.default_rng(0), 24, pd.date_range("2021-01-01", periods=507)
    kind = rng.integers(1, 3, (n, 507)) * (rng.random((n, 507)) < 0.2)
    kind[-1, 100:400:9], price = 3, rng.choice([4.0, 5, 5], (n, 507))
    price[:5, 502:], price[5:9, 501] = 9, np.nan
    fairs = np.array([90, 240, 380, 505])
    mean = 300 * np.array([1, 1.8, 1.3, 0.5])[kind] * (np.nan_to_num(price, nan=5) / 5) ** -2
    mean *= 0.8 ** np.roll(kind == 1, -1, 1) * 0.8 ** (kind == 1)[np.arange(n) ^ 1]
    mean *= 1.4 ** np.isin(np.arange(507), fairs[:, None] - np.arange(10))
    table = as_table(made.rows(rng.poisson(mean), start=days[0]))
    table = table.assign(kind=kind.ravel(), price=price.ravel())
    history = table[table["time"] < days[np.where(table["id"] == "s03", 497, 500)]]
    model = CnCModel(
        holidays=["US", pd.DataFrame({"date": days[fairs], "name": "fair"})],
        categorical_future_covariates="kind",
        clusterer=np.arange(n) // 4,
        quantiles=[0.9],
        bounds=(0, 900),
    )
    with made.warnings_as("ignore"):
        fitted = DistributedCnCModel(model, future_cols=["kind", "price"], origin="series")
        fitted.fit(dd.from_pandas(history, 3))
        plans = in_memory(table, "D", ["kind", "price"])
        stage = model.fit(in_memory(history, "D"), future_covariates=plans)._fitted.stage
        given = {"series": in_memory(history, "D"), "future_covariates": plans}
        answers = [
            (model.predict(5, **one), model.predict(5, predict_likelihood_parameters=True, **one))
            for one in ({}, given)
        ]
    assert stage._reads_ahead and stage.fit.adjustment.rivals.rates.any()
    assert stage.reader.locale.events.offsets.min() <= -9
    for data, expected in zip((None, dd.from_pandas(history, 2)), answers):
        with pytest.warns(UserWarning, match="'price' is beyond"):
            assert_matches(fitted.predict(5, data, future=table), *expected)


def test_what_is_set_aside_matches_the_in_memory_model(client):
    months = np.arange(84)
    means = 300 * (1 + 0.3 * np.sin(2 * np.pi * months / 12)) * np.where(months // 10 == 6, 0.2, 1)
    values = 1.0 * np.random.default_rng(0).poisson(means, (90, 84))
    values[:5, :40], values[5:8, -9:], values[8:11, 20:26], values[11, 30] = 0, 0, 0, 1e9
    table = as_table(made.rows(values, freq="MS"))
    fitted = DistributedCnCModel(model := CnCModel()).fit(dd.from_pandas(table, 4))
    assert model.fit(in_memory(table, "MS")).summary()["n_set_aside"].min() == 10
    assert_matches(fitted.predict(5), model.predict(5))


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


def test_blocks_are_regrouped_by_leads_as_in_memory(client, monkeypatch):
    monkeypatch.setattr(regrouping, "_WHOLE", 100)
    monkeypatch.setattr(regrouping, "_BLOCK", 60)
    table = as_table(made.followers(120, alike=True)[0])
    model = CnCModel(4).fit(in_memory(table, 1))
    fitted = DistributedCnCModel(CnCModel(4)).fit(dd.from_pandas(table, 3))
    assert fitted.labels_.tolist() == model.labels_.tolist()
    alike = CnCModel(4, cluster_model_kwargs={"cross_penalty": np.inf}).fit(in_memory(table, 1))
    met, met_alike = (np.equal(*np.split(one.labels_, 2)).sum() for one in (model, alike))
    assert met > 2 * met_alike
    assert_matches(fitted.predict(3), model.predict(3))


@pytest.mark.filterwarnings("ignore:The `future_covariates` have missing")
def test_rossmann_with_covariates_and_quantiles_matches_the_in_memory_model(client, real, tmp_path):
    rows, columns = panels.read_table("rossmann", True), list(suite.TASKS["rossmann"].covariates)
    rows = rows[rows["series"].isin(rows["series"].unique()[:40])].rename(columns={"series": "id"})
    history = rows[rows["time"] < "2015-06-01"]
    model = CnCModel(holidays="DE", quantiles=[0.1, 0.9])
    plans = in_memory(rows, "D", columns)
    model.fit(in_memory(history, "D"), future_covariates=plans)
    history.assign(month=history["time"].dt.month).to_parquet(
        tmp_path / "a", partition_cols="month"
    )
    for data in tmp_path / "a", dd.from_pandas(history, 3):
        fitted = DistributedCnCModel(model, future_cols=columns).fit(data)
        made_here = fitted.predict(48, future=dd.from_pandas(rows, 2))
        assert_matches(
            made_here, model.predict(48), model.predict(48, predict_likelihood_parameters=True)
        )
    later = rows[rows["time"] < "2015-06-20"]
    fitted.save(tmp_path / "model")
    got = DistributedCnCModel.load(tmp_path / "model").predict(9, dd.from_pandas(later, 5), rows)
    given = {"series": in_memory(later, "D"), "future_covariates": plans}
    assert_matches(
        got,
        model.predict(9, **given),
        model.predict(9, **given, predict_likelihood_parameters=True),
    )


def test_warnings_of_the_workers_reach_the_user_once(client):
    table = long_table()
    short = table[table["id"].isin(["s09", "s15", "s25", "s35"])].groupby("id").head(148)
    model = DistributedCnCModel(CnCModel(3, cluster_model=LinearSVR(max_iter=1)))
    with pytest.warns(UserWarning) as caught:
        model.fit(dd.from_pandas(table.drop(short.index, errors="ignore"), 4))
    theirs, ours = (str(one.message) for one in caught)
    assert "failed to converge" in theirs and "position" not in ours
    assert re.search(r"Too short.*: 's\d+', 's\d+', 's\d+' and 2 more", ours)


def test_a_lost_worker_never_refits_on_other_data(client, tmp_path):
    table, path = long_table(), tmp_path / "table.parquet"
    table.to_parquet(path, row_group_size=1500)

    model = DistributedCnCModel(CnCModel(3, cluster_model="LinearRegressionModel")).fit(path)
    expected = model.predict(2).compute()
    copy.copy(model).save(tmp_path / "model")
    loaded = DistributedCnCModel.load(tmp_path / "model")
    loaded.save(tmp_path / "model")
    table.assign(value=table["value"] + 1).to_parquet(path, row_group_size=1500)
    client.restart_workers(list(client.nthreads()))
    with pytest.raises(ValueError, match="has changed"):
        model.predict(2)
    pd.testing.assert_frame_equal(loaded.predict(2).compute(), expected)


def test_a_store_that_the_workers_do_not_share_is_refused(client):
    with pytest.raises(ValueError, match="shared folder"):
        DistributedCnCModel(CnCModel(3)).fit(dd.from_pandas(long_table(), 1)).save("memory://own")


def test_bad_tables_are_refused(client):
    table = long_table()
    for given, message in [
        (table, "Dask DataFrame"),
        (dd.from_pandas(table.drop(columns="value"), 2), "no column"),
        (dd.from_pandas(pd.concat([table, table[-1:]]), 2), "'s39' has two rows"),
        (dd.from_pandas(table.assign(time="noon"), 2), "times or integers"),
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
    fitted = DistributedCnCModel(
        CnCModel(3, cluster_model=Reporting(str(tmp_path))), origin="series"
    ).fit(dd.from_pandas(table, 4))
    thread.join()
    assert stopped and stopped[0] not in client.run(os.getpid).values()
    assert_matches(
        fitted.predict(3), CnCModel(3, cluster_model=Ridge()).fit(in_memory(table, "D")).predict(3)
    )
