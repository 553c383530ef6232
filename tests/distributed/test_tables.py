"""Any ordinary table gives the result of the clean one, or a message that names the cause."""

import decimal
import tempfile
import uuid
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st

from darts_cnc import CnCModel
from darts_cnc.distributed import DistributedCnCModel, _running
from tests import made
from tests.distributed.tables import as_table, assert_matches, in_memory
from tests.tables import shops

pytestmark = pytest.mark.filterwarnings("ignore:Missing values", "ignore:Not seen")
STOCK = CnCModel(2, n_clusters=2, cluster_model="LinearRegressionModel")
IDS = [
    lambda k: k,
    lambda k: k.astype("uint8"),
    lambda k: k.astype("Int32"),
    lambda k: 1.0 * k,
    lambda k: k.map(decimal.Decimal),
    lambda k: k.map("store/{} ü".format),
    lambda k: k.map("00{}".format).astype("category"),
    lambda k: k.map(lambda one: uuid.UUID(int=one).bytes),
]
TIMES = [
    *(lambda t, unit=unit: t.dt.as_unit(unit) for unit in ("s", "ms", "ns")),
    lambda t: t.dt.tz_localize("UTC"),
    lambda t: t.astype("timestamp[us][pyarrow]"),
    lambda t: t.dt.strftime("%Y-%m-%d %H:%M"),
]


@pytest.fixture(autouse=True)
def on_one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def table_of(freq="D", n=4, length=40, **index):
    table = as_table(made.panel(n, length, freq=freq, **index))
    return table.assign(id=table["id"].str[1:].astype(int))


def fitted(table, model=STOCK, **arguments):
    table = dd.from_pandas(table, 2) if isinstance(table, pd.DataFrame) else table
    return DistributedCnCModel(model, **arguments).fit(table)


@settings(max_examples=40)
@given(st.data())
def test_any_layout_types_and_order_give_the_clean_result(data):
    draw, freq = data.draw, data.draw(st.sampled_from(["D", "B", "W-WED", "MS", "QE", "h"]))
    clean = table_of(freq).drop([0, 1, 50])
    clean = clean[clean["time"] != clean["time"][20]] if draw(st.booleans()) else clean
    rows = clean.sample(frac=1, random_state=draw(st.integers(0, 9)))
    times = TIMES + [lambda t: t.dt.date] * (freq != "h")
    keys = {
        "one": rows["id"] * 0,
        "id": rows["id"],
        "time": rows["time"].rank(method="dense") // draw(st.sampled_from([1, 5])),
        "any": np.arange(len(rows)) % 3,
    }
    by, as_id = draw(st.sampled_from(list(keys))), draw(st.sampled_from(IDS))
    hive, rng = by == "id" and draw(st.booleans()), np.random.default_rng(draw(st.integers(0, 9)))
    with tempfile.TemporaryDirectory() as name:
        for k, (_, part) in enumerate(rows.groupby(keys[by])):
            part = part.assign(id=as_id(part["id"]), time=rng.choice(times)(part["time"]))
            path = Path(name, f"id={k}" if hive else f"batch={k}", rng.choice(["0", "a.parquet"]))
            path.parent.mkdir()
            part.drop(columns=["id"] * hive).to_parquet(path, row_group_size=rng.choice([9, 999]))
        rows[:0].to_parquet(Path(name, "empty.parquet"))
        for junk in "_SUCCESS", "zero.parquet":
            Path(name, junk).touch()
        for junk in ".a.parquet.crc", "notes.txt", "README", "_committed_1":
            Path(name, junk).write_text("no table")
        got = fitted(name).predict(6)
    assert_matches(got, STOCK.fit(in_memory(clean, freq)).predict(6))
    ids = pd.Series(range(4))
    assert set(got.compute()["id"]) == set(ids if hive else as_id(ids))


def test_hive_folders_may_hold_the_days_and_a_path_may_be_a_pattern(tmp_path):
    table = table_of("B")
    table.assign(time=table["time"].dt.date).to_parquet(tmp_path, partition_cols="time")
    expected = STOCK.fit(in_memory(table, "B")).predict(3)
    arrow = dd.read_parquet(tmp_path, dtype_backend="pyarrow")
    for data in tmp_path, f"{tmp_path}/time=*/*.parquet", f"{tmp_path}/time=*", arrow:
        assert_matches(fitted(data).predict(3), expected)


def test_hive_folders_hold_days_without_dashes_or_else_integer_steps(tmp_path):
    days, steps = table_of("D"), table_of(2, start=3)
    compact = days.assign(time=days["time"].dt.strftime("%Y%m%d"))
    for name, written, clean, freq in ("days", compact, days, "D"), ("steps", steps, steps, 2):
        written.to_parquet(tmp_path / name, partition_cols="time")
        expected = STOCK.fit(in_memory(clean, freq)).predict(3)
        assert_matches(fitted(tmp_path / name).predict(3), expected)


class Versioned(MemoryFileSystem):
    """As in s3fs, a version comes before the range."""

    protocol = "versioned"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("versioned://"))

    def cat_file(self, path, version_id=None, start=None, end=None):
        return super().cat_file(path, start, end)


@pytest.mark.parametrize("kept", [-50, 2])
def test_a_truncated_file_without_a_suffix_is_not_skipped(kept):
    fsspec.register_implementation("versioned", Versioned, clobber=True)
    content = table_of("D").to_parquet()
    Versioned().pipe({"/cut/000000_0": content, "/cut/000001_0": content[:kept]})
    with pytest.raises(ValueError, match="000001_0 is no Parquet file, or is damaged"):
        fitted("versioned:///cut")


def test_series_that_interleave_keep_their_step():
    table = pd.concat([table_of(10, start=0), table_of(10, start=5).eval("id = id + 4")])
    assert (
        fitted(table).predict(1).compute()["time"].sort_values().tolist() == [400] * 4 + [405] * 4
    )


def test_series_may_lie_years_apart():
    table = pd.concat([table_of(), table_of(start="2010").eval("id = id + 4")])
    made = fitted(table, origin="series").predict(2)
    assert_matches(made, STOCK.fit(in_memory(table, "D")).predict(2))


def test_a_series_of_another_frequency_is_named():
    daily, weekly = table_of(n=3), table_of("W", n=9).eval("id = id + 3")
    with pytest.warns(UserWarning, match=r"another frequency.*: '3'\."):
        fitted(pd.concat([daily, weekly[:40]]))
    with pytest.raises(ValueError, match="'0', '1', '2' are not of frequency"):
        fitted(pd.concat([daily, weekly]))
    with pytest.raises(ValueError, match="look like dates"):
        fitted(daily.assign(time=daily["time"].dt.strftime("%Y%m%d").astype(int)))


def test_zones_are_read_as_instants(tmp_path):
    table = table_of("h", start="2023-10-28")
    zoned = table.assign(time=table["time"].dt.tz_localize("UTC"))
    berlin = zoned.assign(time=zoned["time"].dt.tz_convert("Europe/Berlin"))
    expected = STOCK.fit(in_memory(table, "h")).predict(2)
    assert_matches(fitted(zoned).predict(2, dd.from_pandas(berlin, 2)), expected)
    zoned[:70].to_parquet(tmp_path / "a.parquet")
    berlin[70:].to_parquet(tmp_path / "b.parquet")
    with pytest.warns(UserWarning, match="in UTC"):
        assert_matches(fitted(tmp_path).predict(2), expected)
    with pytest.raises(ValueError, match="convert the times to UTC"):
        fitted(berlin)
    local = CnCModel(2, tz="Europe/Berlin", point="median")
    assert_matches(fitted(berlin, local).predict(2), local.fit(in_memory(table, "h")).predict(2))
    table[:70].to_parquet(tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="without a zone"):
        fitted(tmp_path)


def test_no_id_is_cast_into_another():
    table = table_of()
    model = fitted(table.astype({"id": "int8"}))

    def forecasts(ids):
        data = dd.from_pandas(table.assign(id=ids), 2)
        return model.predict(1, data).compute().set_index("id")["value"].sort_index()

    assert forecasts(table["id"].replace(3, 257)).index.tolist() == [0, 1, 2, 257]
    for alike in table["id"].astype(str), 1.0 * table["id"]:
        assert forecasts(alike).to_dict() == forecasts(table["id"]).to_dict()
    with pytest.raises(ValueError, match="'00[0-3]' is not"):
        forecasts(table["id"].map("00{}".format))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[t["time"].dt.dayofweek < 6], "weekdays never occur"),
        (lambda t: t.assign(time=t["time"] + pd.to_timedelta(t.index**2, "s")), "irregular"),
        (lambda t: t.assign(id=t["id"].mask(t.index == 5)), "'id' has missing"),
        (lambda t: t.assign(value="many"), "'value' must hold numbers"),
        (lambda t: t.assign(value=np.inf), r"infinite values in '\d', '\d'"),
        (lambda t: t.groupby("id").head(3), "at least 4 steps"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_the_cause_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fitted(change(table_of()))


def test_the_cause_is_named_among_files(tmp_path):
    table = table_of()
    with pytest.raises(FileNotFoundError, match="no Parquet file"):
        fitted(tmp_path)
    table[:80].to_parquet(tmp_path / "a.parquet")
    for other, message in [
        (table[80:].astype({"id": str}), "numbers and text"),
        (table[80:].assign(time=range(80)), "Some times are integers"),
        (table[80:].drop(columns="value"), "b.parquet has no column"),
    ]:
        other.to_parquet(tmp_path / "b.parquet")
        with pytest.raises(ValueError, match=message):
            fitted(tmp_path)
    (tmp_path / "b.parquet").write_text("half a file")
    with pytest.raises(ValueError, match="b.parquet is no Parquet file"):
        fitted(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / "0.json").write_text("{}")
    with pytest.raises(ValueError, match="Delta"):
        fitted(tmp_path)


def with_price(freq="D", **index):
    table = table_of(freq, n=24, length=130, **index)
    table["price"] = np.random.default_rng(0).random(len(table))
    table["value"] -= 5 * table["price"]
    table = table[table.groupby("id").cumcount() >= table["id"] + 93 * (table["id"] == 23)]
    return table, table[table["time"] < table["time"].unique()[118]]


@pytest.mark.filterwarnings("ignore:Too short")
@pytest.mark.parametrize(
    ("freq", "arguments"),
    [
        ("W", {"quantiles": [0.2, 0.9], "point": "median"}),
        ("h", {"quantiles": [0.5], "tz": "Asia/Tokyo", "holidays": "JP"}),
        ("D", {"add_encoders": {"position": {"future": ["relative"]}}}),
        ("D", {"lags_future_covariates": [-2, 0, 3], "cluster_model": "LinearRegressionModel"}),
    ],
)
def test_covariates_act_as_in_memory(freq, arguments):
    (table, history), model = with_price(freq), CnCModel(4, n_clusters=4, **arguments)
    got = fitted(dd.from_pandas(history, 4), model, future_cols=["price"]).predict(7, future=table)
    model.fit(in_memory(history, freq), future_covariates=in_memory(history, freq, "price"))
    ask = partial(model.predict, 7, future_covariates=in_memory(table, freq, "price"))
    assert_matches(got, ask(), model.likelihood and ask(predict_likelihood_parameters=True))


@pytest.mark.filterwarnings("ignore:Too short")
def test_what_the_future_lacks_is_named():
    table, history = with_price()
    model = fitted(history, CnCModel(4), future_cols="price")
    gap = (table["id"] == 7) & (table["time"] == "2020-04-30")
    for future, message in [
        (None, "Pass `future`"),
        (table[table["id"] != 5], "no row for series '5'"),
        (table[~gap], "series '7' at 2020-04-30"),
        (table.drop(columns="price"), r"`future` has no column \['price'\]"),
        (pd.concat([table, table[gap]]), "'7' has two rows for 2020-04-30"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(7, future=future)


def test_an_id_that_is_only_in_the_future_is_a_launch():
    table, history = with_price()
    future = pd.concat([table, table[table["id"] == 7].assign(id=99)])
    with pytest.warns(UserWarning, match="launches.*'99'"):
        made = fitted(history, CnCModel(4), future_cols="price").predict(7, future=future).compute()
    launch = made.loc[made["id"] == 99, "value"]
    assert len(launch) == 7 and launch.between(*history["value"].agg(["min", "max"])).all()


def test_past_covariates_are_refused():
    with pytest.raises(ValueError, match="no `past_cols`"):
        DistributedCnCModel(past_cols="visits")


def test_only_a_long_fit_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(_running, "QUIET_SECONDS", 1e9)
    fitted(table_of())
    assert not capsys.readouterr().err
    monkeypatch.setattr(_running, "QUIET_SECONDS", 0)
    fitted(table_of())
    assert "Cluster models: 100%" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:No values", "ignore:Too short", "ignore:The `future_cov")
@pytest.mark.parametrize("keywords", [{"origin": "table"}, {"origin": "series", "absent": "zero"}])
def test_it_reads_a_table_as_the_model_in_memory_does(tmp_path, keywords):
    """With several ids, text, an empty and a young series, one that stops, and a launch."""
    history, plans = shops.split(table := shops.shops().astype({"store": str, "sold": float}))
    item, day = history["item"], history["day"]
    gone = (item == "i6") | (item == "i5") & (day < "2024-04-10") | (history.index % 97 == 50)
    history = history[~gone & ((item != "i4") | (day < "2024-04-25"))].copy()
    history.loc[(history["item"] == "i3") & (history["store"] == "2"), "sold"] = np.nan
    for k, part in history.groupby(history["day"].dt.month):
        part.to_parquet(tmp_path / f"{k}.parquet")
    shops.model(DistributedCnCModel, **keywords).fit(tmp_path).save(tmp_path / "_model")
    loaded, twin = (
        DistributedCnCModel.load(tmp_path / "_model"),
        shops.model(**keywords).fit(history),
    )
    future = (
        table
        if keywords["origin"] == "table"
        else table[(table["item"] != "i6") | table.index.isin(plans.index)]
    )
    expected = twin.predict(4, future=future).sort_values(shops.KEYS, ignore_index=True)
    assert (expected["item"] == "i6").sum() == 12
    for data in None, tmp_path:
        got = loaded.predict(4, data, future).compute().sort_values(shops.KEYS, ignore_index=True)
        pd.testing.assert_frame_equal(got, expected, check_dtype=False)
