"""The table model gives `CnCModel`'s results, in the kind of table that it was given."""

import io
import pickle

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from darts import TimeSeries
from sklearn.exceptions import NotFittedError

from darts_cnc import CnCModel, TableCnCModel, _darts
from tests import made
from tests.tables.shops import DAYS, IDS, KEYS, expected, model, plain, shops, split

HISTORY, PLANS = split(TABLE := shops())
LIBRARIES = {
    "pandas": lambda table: table.astype({"store": "int8", "item": "category"}),
    "polars": lambda table: pl.from_pandas(table).cast({"item": pl.Categorical, "day": pl.Date}),
    "arrow": lambda table: pa.Table.from_pandas(table.astype({"store": "int16"}), None, False),
}


@pytest.fixture(scope="module")
def fitted():
    return model().fit(HISTORY.sample(frac=1, random_state=0))


def test_forecasts_are_those_of_the_darts_model(fitted):
    coded = TABLE.assign(deal=pd.factorize(TABLE["deal"], sort=True)[0], flyer=1 * TABLE["flyer"])
    series = TimeSeries.from_group_dataframe(split(coded)[0], IDS, "day", "sold", "aisle")
    plans = TimeSeries.from_group_dataframe(coded, IDS, "day", ["deal", "flyer"])
    darts = CnCModel(7, quantiles=[0.1, 0.9], categorical_future_covariates="deal")
    darts.fit(series, future_covariates=plans)
    got = fitted.predict(5, future=PLANS)
    assert list(got) == [*KEYS, "sold", "sold_q0.100", "sold_q0.900"]
    pd.testing.assert_frame_equal(
        got[KEYS], PLANS.groupby(IDS).head(5)[KEYS].reset_index(drop=True)
    )
    np.testing.assert_allclose(got["sold"], made.array(darts.predict(5)).ravel())
    np.testing.assert_allclose(got.iloc[:, -2:].T, made.quantiles(darts, 5).reshape(2, -1))
    pd.testing.assert_frame_equal(fitted.predict(5, HISTORY, TABLE), got)

    scores = darts.scorecard(series, 7, future_covariates=plans)
    pd.testing.assert_frame_equal(fitted.scorecard(HISTORY, 7).iloc[:, 2:], scores.iloc[:, 1:])
    np.testing.assert_allclose(fitted.effects()["effect"], darts.effects()["effect"])
    parts = fitted.components(2, HISTORY, PLANS, history=3).iloc[:, 3:]
    theirs = darts.components(2, series, future_covariates=plans, history=3).iloc[:, 2:]
    pd.testing.assert_frame_equal(parts, theirs)


def test_past_covariates_act_as_in_darts():
    table = plain(100).assign(visits=np.random.default_rng(1).normal(size=300))
    table["value"] += 30 * table.groupby("id")["visits"].shift(fill_value=0)
    series, visits = (
        TimeSeries.from_group_dataframe(table, "id", "time", x) for x in ("value", "visits")
    )
    got = TableCnCModel(past_cols="visits").fit(table).predict(2)["value"]
    np.testing.assert_allclose(got, made.array(CnCModel().fit(series, visits).predict(2)).ravel())
    np.testing.assert_allclose(got[::2], 50 + 30 * table.groupby("id")["visits"].last(), atol=8)


def test_no_time_series_is_built_for_each_series(monkeypatch):
    monkeypatch.delattr(TimeSeries, "__init__")
    monkeypatch.delattr(_darts.SeriesMaker, "__call__")
    assert len(model().fit(HISTORY).predict(3, HISTORY, PLANS)) == 72


@pytest.mark.filterwarnings("ignore:No values")
@pytest.mark.parametrize("library", LIBRARIES)
def test_every_result_has_the_kind_and_the_types_that_came(library, fitted):
    convert = LIBRARIES[library]
    history, plans = convert(HISTORY[HISTORY["item"] != "i7"]), convert(PLANS)
    model().fit(history).save(file := io.BytesIO())
    loaded = TableCnCModel.load(io.BytesIO(file.getvalue()))
    dated = [
        loaded.predict(2, future=plans),
        loaded.components(2, future=plans),
        loaded.backtest(history, 2),
    ]
    for result in (*dated, loaded.summary(), loaded.effects(), loaded.scorecard(history, 2)):
        assert type(result) is type(history)
        keys = KEYS if any(result is one for one in dated) else IDS
        ours, theirs = (nw.from_native(one).select(keys) for one in (result, history))
        assert ours.schema == theirs.schema
    assert nw.from_native(dated[0])["item"].to_list()[-1] == "i7"
    whole = nw.from_native(model().fit(convert(HISTORY)).predict(2, future=plans))
    np.testing.assert_allclose(whole["sold"].to_numpy(), fitted.predict(2, future=PLANS)["sold"])


def test_effects_name_the_categories(fitted):
    found = fitted.effects().query("store == 1 and item == 'i0'").set_index("name")["effect"]
    assert found.index.tolist() == ["deal=bogo", "deal=none", "deal=sign", "flyer"]
    np.testing.assert_allclose(found, [105, 0, 0, 21], atol=10)
    with pytest.warns(UserWarning, match="'deal' has categories that .* 'gift'"):
        assert fitted.predict(2, future=PLANS.assign(deal="gift"))["sold"].notna().all()


def test_all_series_are_forecast_from_the_tables_last_time():
    table = plain().query("id != 'a' or time < '2024-02-01'")
    with pytest.warns(UserWarning, match="Rows stop before .*: 'a'"):
        got = TableCnCModel().fit(table).predict(1)
    assert got["time"].tolist() == [pd.Timestamp("2024-02-10")] * 3
    assert got["value"].between(40, 60).all()
    own = TableCnCModel(origin="series").fit(table).predict(1)
    assert own["time"].dt.day.tolist() == [1, 10, 10]


def test_absent_rows_may_be_zeros():
    table = plain(60).assign(value=np.random.default_rng(0).poisson(0.5, 180))
    table.loc[[0, 60, 120, 179], "value"], table.loc[55:59, "value"] = 1, 0
    with made.warnings_as("error"):
        got = TableCnCModel(absent="zero").fit(table[table["value"] > 0]).predict(3)
    pd.testing.assert_frame_equal(got, TableCnCModel().fit(table).predict(3))


def test_a_backtest_is_what_predict_would_have_said():
    got = model().backtest(HISTORY, 7, windows=2)
    earlier = model().fit(split(TABLE, 106)[0])
    assert list(got)[3:6] == ["cutoff", "actual", "sold"]
    for step in 106, 113:
        window = got[got["cutoff"] == DAYS[step - 1]].drop(columns="cutoff").reset_index(drop=True)
        assert window.pop("actual").tolist() == window[KEYS].merge(TABLE)["sold"].tolist()
        pd.testing.assert_frame_equal(window, earlier.predict(7, split(TABLE, step)[0], TABLE))


def test_a_launch_is_forecast_from_its_store_and_aisle_with_its_plans():
    known = model().fit(HISTORY[HISTORY["item"] != "i6"])
    plans = PLANS[(PLANS["item"] != "i6") | (PLANS["day"] >= DAYS[123])]
    with pytest.warns(UserWarning, match="launches.*'store=1, item=i6'"):
        got = known.predict(14, future=plans).query("item == 'i6'").merge(plans)
    assert got["day"].tolist() == DAYS[123:134].tolist() * 3
    np.testing.assert_allclose(got["sold"], expected(got), rtol=0.15)
    assert (got["sold_q0.100"] < got["sold"]).all() and (got["sold"] < got["sold_q0.900"]).all()


def test_a_series_that_the_history_leaves_out_is_no_launch(fitted):
    got = fitted.predict(1, HISTORY[HISTORY["item"] != "i6"], PLANS)
    assert len(got) == 21


def test_an_update_takes_items_and_categories_that_come_and_go(tmp_path):
    model().fit(HISTORY[HISTORY["item"] != "i6"]).save(tmp_path / "model")
    loaded = TableCnCModel.load(tmp_path / "model")
    before = loaded.summary()
    table = TABLE.assign(deal=TABLE["deal"].mask(TABLE["day"].isin(DAYS[[122, 125, 131]]), "ad"))
    table.loc[table["deal"] == "ad", "sold"] = 3 * expected(table)[table["deal"] == "ad"].astype(
        int
    )
    history, plans = split(table[table["item"] != "i1"], 130)
    after = loaded.update(history).summary()
    assert after["item"].unique().tolist() == ["i0", *(f"i{k}" for k in range(2, 8))]
    assert len(before[[*IDS, "cluster"]].merge(after)) == 18
    got = loaded.predict(3, future=plans).merge(plans)
    np.testing.assert_allclose(got["sold"], expected(got) * (1 + 2 * (got["deal"] == "ad")), 0.3)


def test_a_failed_call_leaves_the_model_as_it_was(fitted):
    before = pickle.dumps(fitted)
    for refit in fitted.fit, fitted.update:
        with pytest.raises(ValueError, match="steps"):
            refit(split(TABLE, 3)[0])
    assert pickle.dumps(fitted) == before
    with pytest.raises(NotFittedError):
        model().predict(1)


def test_a_users_column_keeps_its_name_beside_a_result_of_that_name():
    table = plain().rename(columns={"id": "cluster", "time": "week", "value": "actual"})
    found = TableCnCModel(id_col="cluster", time_col="week", value_col="actual").fit(table)
    assert list(found.summary())[:2] == ["cluster", "cluster_"]
    assert list(found.components(1))[:5] == ["cluster", "week", "forecast", "level", "week_"]
    assert list(found.backtest(table, 2))[-2:] == ["actual_", "actual"]


@pytest.mark.parametrize("kind", ["table", "darts"])
def test_a_notebook_shows_names_as_text(kind):
    table = plain().replace({"id": {"a": "<script>$x$&"}})
    found, series = TableCnCModel() if kind == "table" else CnCModel(), table
    if kind == "darts":
        series = TimeSeries.from_group_dataframe(table, "id", "time")
    assert found._repr_html_() is None
    page = found.fit(series)._repr_html_()
    assert "&lt;script&gt;$x$&amp;" in page and "<script" not in page
    assert "2024-01-01 to 2024-02-09" in page
