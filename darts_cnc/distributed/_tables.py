"""Long tables of (id, time, value) to series and back. These run on the workers."""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd
from darts import TimeSeries

from darts_cnc import _darts
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._panel.clock import Clock, lanes
from darts_cnc._panel.layout import bulk_allocation

COLUMNS = ["id", "time", "value"]
Frequency: TypeAlias = pd.offsets.BaseOffset | str | int


def standard(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The three columns under fixed names. As in Darts, times lose their zone."""
    table = table[columns].set_axis(COLUMNS, axis=1).reset_index(drop=True)
    if isinstance(table["id"].dtype, pd.CategoricalDtype):
        table["id"] = table["id"].astype(table["id"].cat.categories.dtype)
    if getattr(table["time"].dtype, "tz", None) is not None:
        table["time"] = table["time"].dt.tz_localize(None)
    if table[COLUMNS[:2]].isna().any(axis=None):
        raise ValueError(f"Columns {columns[:2]} have missing entries. Drop those rows.")
    return table


def spans(table: pd.DataFrame) -> pd.DataFrame:
    """For each id, its last time and the time of its first value."""
    last = table.groupby("id")["time"].max()
    first = table.dropna().groupby("id")["time"].min()
    return pd.DataFrame({"first": first.reindex(last.index), "last": last})


def frequency(table: pd.DataFrame, series: Hashable) -> str | int | None:
    """The frequency of one series, or else of all these times. None if neither shows one."""
    for times in (table["time"][table["id"] == series], table["time"]):
        times = np.sort(times.unique())
        if times.dtype.kind in "iu":
            return int(np.gcd.reduce(np.diff(np.sort(table["time"].unique())))) or None
        if len(times) > 2 and (name := pd.infer_freq(pd.DatetimeIndex(times))):
            return name
    return None


def clock_for(freq: Frequency) -> Clock:
    if isinstance(freq, int):
        return Clock(freq, None)
    return Clock(pd.tseries.frequencies.to_offset(freq), "us")


def place(clock: Clock, times: pd.Series) -> tuple[Clock, np.ndarray]:
    which, distinct = pd.factorize(times)
    clock, ticks = clock.place(
        distinct if clock.unit is None else distinct.as_unit(clock.unit).asi8
    )
    return clock, ticks[which]


@bulk_allocation()
def to_series(table: pd.DataFrame, freq: Frequency) -> tuple[pd.Index, list[TimeSeries]]:
    """The sorted ids and their series. A time without a row is a gap."""
    rows, ids = pd.factorize(table["id"], sort=True)
    clock, ticks = place(clock_for(freq), table["time"])
    starts, lasts = np.full(len(ids), ticks.max()), np.full(len(ids), ticks.min())
    np.minimum.at(starts, rows, ticks)
    np.maximum.at(lasts, rows, ticks)
    if len(odd := np.flatnonzero(lanes(starts) != lanes(lasts))):
        raise ValueError(f"The times of series '{ids[odd[0]]}' are not of frequency {freq!r}.")
    lengths = lasts - starts + 1
    bounds = bounds_of(lengths)
    cells = bounds[rows] + ticks - starts[rows]
    if (repeated := np.bincount(cells) > 1).any():
        series = ids[np.searchsorted(bounds, repeated.argmax(), "right") - 1]
        raise ValueError(f"Series '{series}' has two rows for one time. Aggregate or drop them.")
    values = np.full((bounds[-1], 1, 1), np.nan)
    values[cells, 0, 0] = table["value"].to_numpy(float, na_value=np.nan)

    names, made = ids.astype(str), []
    makers: dict[tuple, _darts.SeriesMaker] = {}
    for k, span in enumerate(zip(starts.tolist(), lengths.tolist())):
        if span not in makers:
            makers[span] = _darts.SeriesMaker(clock.index(*span))
        made.append(makers[span](values[bounds[k] : bounds[k + 1]], names[k : k + 1]))
    return ids, made


def to_table(ids: pd.Index, forecasts: list[TimeSeries], like: pd.DataFrame) -> pd.DataFrame:
    """``like`` gives the column names and types."""
    times = np.concatenate([_darts.time_index(one).to_numpy() for one in forecasts])
    values = np.concatenate([one.all_values(copy=False) for one in forecasts], axis=None)
    table = pd.DataFrame(dict(zip(like.columns, (ids.repeat(len(forecasts[0])), times, values))))
    return table.astype(like.dtypes.to_dict())
