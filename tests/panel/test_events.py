"""Reading ``holidays``, and what is taken from the package of that name."""

import datetime

import numpy as np
import pandas as pd
import pytest

from darts_cnc import CnCModel
from darts_cnc._panel.events import Events
from tests import made

DAYS = ["2024-12-25", "2025-05-01"]


def dates_of(events, name, low=0, high=0):
    days = events.days_of(events.names.index(name), low, high)
    return days.astype("datetime64[D]").astype(str).tolist()


@pytest.mark.parametrize(
    "dates",
    [
        ["25.12.2024", "01.05.2025"],
        ["12/25/2024", "5/1/2025"],
        ["25/12/24", "01/05/25"],
        ["20241225", "20250501"],
        ["25 Dec 2024", "01 May 2025"],
        ["December 25, 2024", "May 1, 2025"],
        [" 2024-12-25 ", "2025-05-01T00:00:00+02:00"],
        [datetime.date(2024, 12, 25), "2025-05-01"],
        pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"),
        pd.PeriodIndex(DAYS, freq="D"),
    ],
    ids=lambda dates: str(dates[0]),
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_column_is_read_with_one_format(dates, step):
    assert dates_of(Events.of(pd.DataFrame({"date": dates[::step], "name": "x"})), "x") == DAYS


@pytest.mark.parametrize("headers", [(" Date", "NAME "), ("ds", "holiday")])
def test_headers_may_differ_and_empty_rows_are_skipped(headers):
    rows = [[DAYS[0], "x"], [None, None], ["", " "], [DAYS[1], " x"], [np.nan, np.nan]]
    assert dates_of(Events.of(pd.DataFrame(rows, [0] * 5, headers)), "x") == DAYS


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"date": ["01/05/2025", "03/10/2025"]}, "ambiguous.*2025-01-05 or 2025-05-01"),
        ({"date": ["25/12/2024", "12/26/2024"]}, "one format"),
        ({"date": [20241225, 20250501]}, "is a number"),
        ({"date": [DAYS[0], None]}, "row 1"),
        ({"when": DAYS}, r"has \['when', 'name'\]"),
        ({"Date": DAYS, "DATE": DAYS}, "several columns"),
        ({"date": DAYS, "lower_window": [2, 0]}, "lower_window.*not 2"),
        ({"date": DAYS, "upper_window": ["a week", 0]}, "upper_window.*a week"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        CnCModel(holidays=pd.DataFrame(columns | {"name": "x"}))


def test_each_row_has_its_own_window():
    windows = {"lower_window": [-2, None], "Upper Window": [0, 1]}
    events = Events.of(pd.DataFrame({"ds": DAYS, "holiday": "x"} | windows))
    assert dates_of(events, "x", -9, -1) == ["2024-12-23", "2024-12-24"]
    assert dates_of(events, "x", 1, 9) == ["2025-05-02"]


def test_a_list_joins_countries_and_tables():
    events = Events.of(["US", "FR", pd.DataFrame({"date": DAYS, "name": "fair"})])
    assert dates_of(events, "fair") == DAYS and "2025-07-04" in dates_of(events, "Independence Day")
    assert np.datetime64("2025-07-14").astype(int) in events.days


def test_an_empty_table_or_list_is_no_event():
    series = made.panel(3)
    for nothing in ([], pd.DataFrame(columns=["date", "name"])):
        found = CnCModel(holidays=nothing).fit(series).predict(3)
        made.assert_same(found, CnCModel().fit(series).predict(3))


def test_marked_names_are_the_same_holiday():
    assert {"2021-07-04", "2021-07-05"} <= {*dates_of(Events.of("US"), "Independence Day")}
    for code in ("AE", "CN", "TR", "GB"):
        names = " ".join(Events.of(code).names)
        assert not any(mark in names for mark in ("estimated", "observed", "substituted"))


def test_a_country_has_its_own_weekend():
    week = np.arange("2024-03-04", "2024-03-11", dtype="datetime64[D]").astype(np.int64)
    assert np.flatnonzero(Events.of("IL").workweek.at_weekend(week)).tolist() == [4, 5]


def test_a_horizon_beyond_a_countrys_years_gets_a_warning():
    last = Events.of("UA").last_years["UA"]
    model = CnCModel(holidays="UA").fit(made.panel(3, start=f"{last}-08-01"))
    with made.warnings_as("error"):
        model.predict(20)
    with pytest.warns(UserWarning, match=f"UA only up to {last}"):
        model.predict(60)


def test_months_from_the_30th_go_on_as_pandas_counts_them():
    one = made.series(np.arange(40.0) % 5, start="2020-01-30", freq=pd.DateOffset(months=1))
    times = CnCModel().fit(one).predict(2).time_index
    assert times.strftime("%F").tolist() == ["2023-05-28", "2023-06-28"]
