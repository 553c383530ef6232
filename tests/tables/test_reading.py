"""A table is read as it was meant, or refused with the culprit and the way out."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from darts_cnc import CnCModel, TableCnCModel
from tests import made
from tests.tables.shops import DAYS, model, plain, shops, split

HISTORY, PLANS = split(shops())


def forecast(table, n=2, **keywords):
    return TableCnCModel(CnCModel(2), **keywords).fit(table).predict(n)


@pytest.mark.parametrize(
    ("convert", "first"),
    [
        (lambda t: t.dt.date, datetime.date(2024, 2, 10)),
        (lambda t: t.dt.to_period("D"), pd.Period("2024-02-10")),
        (lambda t: t.dt.tz_localize("Asia/Tokyo"), pd.Timestamp("2024-02-10", tz="Asia/Tokyo")),
        (lambda t: t.dt.tz_localize("-03:30"), pd.Timestamp("2024-02-10 00:00-03:30")),
        (lambda t: t.dt.strftime("%Y-%m-%d"), pd.Timestamp("2024-02-10")),
        (lambda t: t.dt.strftime("%Y%m%d").astype("category"), pd.Timestamp("2024-02-10")),
    ],
)
def test_times_come_back_in_their_type_but_text_as_dates(convert, first):
    got = forecast(plain().assign(time=lambda t: convert(t["time"])))
    assert got["time"][0] == first and type(got["time"][0]) is type(first)
    np.testing.assert_allclose(got["value"], forecast(plain())["value"])


def test_hours_keep_their_instants_across_a_change_of_the_clocks():
    table = plain(start="2024-03-29", freq="h", tz="Europe/Berlin")
    later = pd.date_range(table["time"].max(), periods=13, freq="h")[1:]
    zoned = TableCnCModel(CnCModel(2, tz="Europe/Berlin"))
    assert zoned.fit(table).predict(12)["time"][:12].tolist() == later.tolist()
    assert zoned.fit(pl.from_pandas(table)).predict(12)["time"][:12].to_list() == later.tolist()
    assert forecast(table, 12).query("id == 'a'")["time"].tolist() == later[:11].tolist()


@pytest.mark.parametrize(
    "convert",
    [lambda x: x.astype(str), lambda x: x.map(decimal.Decimal), lambda x: x.astype("Int32")],
)
def test_numbers_are_read_in_any_form(convert):
    table = plain().assign(price=np.random.default_rng(0).integers(1, 9, 120))
    other = table.assign(value=convert(table["value"]), price=convert(table["price"]))
    pd.testing.assert_frame_equal(*(forecast(one, past_cols="price") for one in (table, other)))


def test_ids_and_times_may_be_the_index():
    pd.testing.assert_frame_equal(forecast(plain().set_index(["id", "time"])), forecast(plain()))


@pytest.mark.parametrize(
    ("column", "names"),
    [
        ([0, "0", "a"], ["x=0", "x=a"]),
        (pd.Categorical([3, 1, 2]), ["x=1", "x=2", "x=3"]),
        ([True, None, False], ["x"]),
    ],
)
def test_what_is_a_category(column, names):
    table = plain().assign(x=pd.Series(column).take(np.arange(120) % 3).array)
    with made.warnings_as("ignore"):
        effects = TableCnCModel(future_cols="x").fit(table).effects()
    assert effects.query("id == 'a'")["name"].tolist() == names


def with_cell(column, value):
    return HISTORY.assign(
        **{column: HISTORY[column].astype(object).mask(HISTORY.index == 3, value)}
    )


def with_days(form):
    return HISTORY.assign(day=HISTORY["day"].dt.strftime(form))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            pd.concat([HISTORY, HISTORY[3:4]]),
            "'store=1, item=i0' has two rows for 2024-01-04.*Aggre",
        ),
        (with_cell("sold", "1,234"), "'sold' must hold numbers, but has '1,234'"),
        (
            HISTORY.assign(sold=HISTORY["sold"].map("{:,}".format).str.replace(",", ".")),
            "thousands",
        ),
        (with_cell("sold", np.inf), "'sold' has infinite values in 'store=1, item=i0'"),
        (
            HISTORY.assign(deal=np.where(HISTORY["flyer"], "1,99", "2,49")),
            "'deal' must hold numbers",
        ),
        (HISTORY.assign(deal=np.where(HISTORY["flyer"], "1.99", "n/a")), "has 'n/a'"),
        (HISTORY.assign(deal=HISTORY["day"]), "'deal' must hold numbers or text"),
        (HISTORY.assign(deal="d" + HISTORY.index.astype(str)), "more than 200 categories"),
        (with_cell("aisle", "C"), "'aisle' changes within series 'store=1, item=i0'"),
        (with_cell("item", None), "'item' has missing"),
        (with_cell("store", "1"), "different types"),
        (with_days("%d/%m/%Y"), "has '01/01/2024'.*`format`"),
        (with_days("%y-%m-%d"), "ISO 8601"),
        (with_cell("day", "now"), "has 'now'"),
        (with_cell("day", "2024-01-04T00:00Z"), "with a zone and without"),
        (with_days("%Y-%m-%dT00:00+01:00"), "offsets from UTC"),
        (with_days("%Y%m%d").astype({"day": int}), "look like dates"),
        (HISTORY.drop(columns="aisle"), r"no column \['aisle'\]"),
        (HISTORY[:0], "no rows"),
        (pl.from_pandas(HISTORY).lazy(), "Collect"),
        ("history.parquet", "DistributedCnCModel"),
    ],
)
def test_a_bad_history_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        model().fit(table)


def test_a_bad_future_is_refused():
    fitted = model().fit(HISTORY)
    gap = (PLANS["store"] == 2) & (PLANS["item"] == "i3") & (PLANS["day"] == DAYS[122])
    for future, message in [
        (None, "Pass `future`"),
        (PLANS[~gap], "no row for series 'store=2, item=i3' at 2024-05-02.*empty cells"),
        (pd.concat([PLANS, PLANS[gap]]), "'store=2, item=i3' has two rows"),
        (PLANS.assign(flyer="yes"), "'flyer' must hold numbers"),
        (PLANS.assign(store="one"), "ids were numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted.predict(7, future=future)


def test_bad_keywords_are_refused():
    for keywords, message in [
        ({"absent": 0}, "`absent` must be"),
        ({"origin": "last"}, "`origin` must be"),
        ({"id_col": []}, "at least one"),
        ({"static_cols": "deal"}, "one role"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(**keywords)
    with pytest.raises(ValueError, match="must be a CnCModel"):
        TableCnCModel(HISTORY)
    other = CnCModel(2, lags_future_covariates=[0], cluster_model="LinearRegressionModel")
    with pytest.raises(ValueError, match="only the default cluster model"):
        TableCnCModel(other, future_cols="x").fit(plain().assign(x="a"))


def test_plans_among_the_history_get_a_warning():
    table = plain().assign(value=lambda t: t["value"].where(t["time"] < "2024-02-05"))
    with pytest.warns(UserWarning, match="pass them as `future`"):
        forecast(table)
