"""The times of a table, as integers."""

import datetime
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from darts_cnc._panel.clock import PER_SECOND

INTEGERS = "int64"
_YEAR_FIRST = re.compile(
    r"\s*(1[7-9]|2[01])\d\d"
)  # pandas would also take "now", or the year 1001.


class Times(NamedTuple):
    stamps: np.ndarray  # microseconds, or the integer times
    dtype: str  # that such times have in a result
    zoned: bool = False
    periods: bool = False  # whether each is the start of a pandas period


def zone_of(dtype: object) -> str | None:
    """Return the zone of a pandas type, by a name that pandas and Arrow both know."""
    zone = getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None)
    if zone is None:
        return None
    name = str(zone).removeprefix("dateutil/")
    if isinstance(zone, datetime.timezone) or "(" in name:
        if (offset := zone.utcoffset(None)) is None:  # dateutil names a zone by its file
            return re.split("zoneinfo/|'", name)[-2]
        return str(datetime.timezone(offset)).removeprefix("UTC") or "UTC"
    return name


def read_times(times: pd.Index, name: Hashable, zone: str | None) -> Times:
    """Read distinct times. Those with a zone are read on the wall clock of ``zone``, or of UTC."""
    periods = isinstance(times, pd.PeriodIndex)
    if periods:
        times = times.to_timestamp()
    kind = infer_dtype(items := times.tolist())
    if kind == "integer" or (kind in ("floating", "decimal") and not any(x % 1 for x in items)):
        return Times(np.array(items, np.int64), INTEGERS)
    unit = getattr(times, "unit", "us")
    if not isinstance(times, pd.DatetimeIndex):
        times = _parsed(items, name)
    if zoned := times.tz is not None:
        times = times.tz_convert(zone or "UTC").tz_localize(None)
    dtype = f"datetime64[{unit if unit in PER_SECOND else 'us'}]"
    return Times(times.as_unit("us").asi8, dtype, zoned, periods)


def _parsed(items: list, name: Hashable) -> pd.DatetimeIndex:
    """Read dates, or text that has only one meaning."""
    dates = [_date(item, name) for item in items]
    if len(zoned := {one.tz is not None for one in dates}) > 1:
        raise ValueError(f"Column {name!r} has times with a zone and without. Convert all to UTC.")
    return pd.DatetimeIndex(pd.to_datetime(dates, utc=zoned.pop()))


def _date(item: object, name: Hashable) -> pd.Timestamp:
    if isinstance(item, datetime.date):
        return pd.Timestamp(item)
    try:
        if isinstance(item, str) and _YEAR_FIRST.match(item):
            return pd.to_datetime(item, format="ISO8601")
    except ValueError:
        pass
    raise ValueError(
        f"Column {name!r} must hold times or integers, but has {item!r}. Text must be in the form "
        "of ISO 8601, as in 2024-12-31. Convert it with pandas.to_datetime and its `format`."
    )
