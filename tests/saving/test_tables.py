"""Whatever an ordinary table puts into a series is saved as plain values."""

import datetime
import decimal
import io
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.tseries import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

from darts_cnc import CnCModel
from tests import made

TIMES, TEXTS = pd.to_datetime(["2020-01-01", "2021-07-01"]), ["a", "b"]
DATES, DECIMALS = list(TIMES.date), [decimal.Decimal("1.10"), decimal.Decimal("2.50")]
COLUMNS = [
    *(pd.Series(TEXTS, dtype=t) for t in ("str", object, "string", "string[pyarrow]", "category")),
    *(pd.Series([1, 0], dtype=t) for t in ("int8", "uint64", "Int64", "Float32", "boolean", bool)),
    *(pd.Series(["a", None], dtype=t) for t in ("str", "string", "category")),
    pd.Series([1, None], dtype="Int16"),
    pd.Series(TEXTS, dtype=pd.CategoricalDtype(["z", "b", "a"], ordered=True)),
    pd.Series(pd.cut([1, 9], 2)),
    *map(pd.Series, (TIMES, TIMES.tz_localize("Europe/Berlin"), TIMES.to_period("M"))),
    pd.Series(TIMES - TIMES[0], dtype=object),
    *map(pd.Series, ([TIMES[0], pd.NaT], DATES, DECIMALS, [b"a", b"\xff"])),
    pd.Series([uuid.UUID(int=1), uuid.UUID(int=2)]),
    pd.Series([datetime.time(9), datetime.time(17, 30)]),
    *(pd.Series(pd.arrays.ArrowExtensionArray(pa.array(x))) for x in (TEXTS, [1, 2], DATES, TIMES)),
]
FREQUENCIES = [
    *(offsets.CDay(weekmask=x) for x in ("Sun Mon Tue Wed Thu", "1111110", "Mon Tue Wed Thu Sun")),
    offsets.CDay(calendar=USFederalHolidayCalendar()),
    offsets.CDay(calendar=np.busdaycalendar("0111110")),
    offsets.CustomBusinessHour(start="08:00", end="12:00", holidays=["2020-01-03"]),
    offsets.BusinessHour(start="10:00", end="16:00"),
    offsets.CustomBusinessMonthEnd(weekmask="1111000"),
    offsets.DateOffset(months=2),
    offsets.SemiMonthBegin(day_of_month=10),
    offsets.FY5253Quarter(weekday=5, startingMonth=1),
    *("W-SAT", "WOM-2TUE", "BQE-NOV", "2D", "90min", "YS-JUL"),
]
FIXED = {"n_clusters": 1, "cluster_model": "LinearRegressionModel"}


def reloaded(model):
    model.save(file := io.BytesIO())
    return CnCModel.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("column", COLUMNS, ids=lambda column: str(column.dtype))
def test_any_column_may_be_a_static_covariate_or_metadata(column):
    series = [
        made.series(
            row, static_covariates=column[k : k + 1].to_frame("key"), metadata={"m": column[k]}
        )
        for k, row in enumerate(made.values(2))
    ]
    model = CnCModel(3, **FIXED).fit(series)
    loaded = reloaded(model)
    for got, expected in zip(loaded.predict(2), model.predict(2)):
        pd.testing.assert_frame_equal(got.static_covariates, expected.static_covariates)
        assert str(got.metadata["m"]) == str(expected.metadata["m"])
    with made.warnings_as("error"):
        made.assert_same(loaded.predict(2, series[::-1]), model.predict(2)[::-1])


def test_a_type_that_cannot_be_named_keeps_its_values():
    static = pd.DataFrame({"k": pd.arrays.ArrowExtensionArray(pa.array(DECIMALS[:1]))})
    model = CnCModel(3, **FIXED).fit(made.series(made.values(1)[0], static_covariates=static))
    assert reloaded(model).predict(1).static_covariates["k"].tolist() == DECIMALS[:1]


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
@pytest.mark.parametrize("freq", FREQUENCIES, ids=str)
def test_any_frequency_comes_back(freq):
    series = made.series(made.values(1, 70)[0], freq=freq)
    model = CnCModel(3).fit(series)
    for forecast in reloaded(model).predict(9), reloaded(model).predict(9, series):
        made.assert_same(forecast, model.predict(9))


def test_a_working_week_may_be_spelled_in_any_way():
    a, b, other = (
        made.panel(2, freq=offsets.CDay(weekmask=x))
        for x in ("1111001", "Sun Mon Tue Wed Thu", "1111110")
    )
    model = CnCModel(3, **FIXED).fit([a[0], b[1]])
    made.assert_same(model.predict(2, b), model.predict(2))
    with pytest.raises(ValueError, match="frequency"):
        model.predict(2, other)
