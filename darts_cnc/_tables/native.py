"""Tables of pandas, Polars and Arrow. A result is of the kind that was given, with its types."""

import datetime
import io
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd

from darts_cnc._tables.ids import levels
from darts_cnc._tables.rows import Schema, zone_of

Native: TypeAlias = Any  # a DataFrame of pandas or Polars, or a Table of Arrow
LIBRARIES = "polars", "pyarrow"


def as_pandas(data: Native, argument: str, schema: Schema) -> tuple[pd.DataFrame, "Ids"]:
    """Return the columns that are read, and the ids and times of all rows as they came."""
    keys = [*schema.columns.ids, schema.columns.time]
    culprit = f"`{argument}`"
    if isinstance(data, pd.DataFrame):
        indexed = [one for one in data.index.names if one in schema.required and one not in data]
        data = data.reset_index(indexed) if indexed else data
        table = data.loc[:, schema.read_of(list(data.columns), culprit)]
        came = Ids(table.loc[:, keys])
    else:
        frame = nw.from_native(data, pass_through=True)
        if not isinstance(frame, nw.DataFrame) or frame.implementation.value not in LIBRARIES:
            raise ValueError(
                f"{culprit} must be a table of pandas, Polars or Arrow, not a "
                f"{type(data).__name__}. Collect a lazy table first. For Parquet files and Dask "
                "use DistributedCnCModel, and for a TimeSeries CnCModel."
            )
        names = schema.read_of(frame.columns, culprit)
        table = pd.DataFrame({name: _column(frame[str(name)]) for name in names}, copy=False)
        came = Ids(frame.select(map(str, keys)))
    if not len(table):
        raise ValueError(f"{culprit} has no rows.")
    return table, came


def _column(column: nw.Series) -> pd.Series:
    """Convert a column through NumPy, since Polars would need Arrow for pandas."""
    if column.dtype in (nw.Categorical, nw.Enum):
        return pd.Series(column.cast(nw.String).to_numpy(), dtype="category")
    values = column.to_numpy()
    found = pd.Series(values, dtype=object if values.dtype.kind in "OU" else None)
    zone = getattr(column.dtype, "time_zone", None)
    return found.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else found


@dataclass(frozen=True)
class Ids:
    """The id columns of a table as they came, and last its times, of which only the type counts."""

    table: pd.DataFrame | nw.DataFrame

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: np.ndarray) -> "Ids":
        if isinstance(self.table, pd.DataFrame):
            return Ids(self.table.take(rows).reset_index(drop=True))
        return Ids(self.table[rows])

    def extended(self, ids: pd.Index) -> "Ids":
        """Append these ids, in the same types as far as those can hold them."""
        n = len(self.table)
        table = self.take(np.append(np.arange(n), np.zeros(len(ids), int))).table
        for name, level in zip(list(table.columns), levels(ids)):
            if isinstance(table, pd.DataFrame):
                table[name] = _pandas_ids([*table[name].iloc[:n], *level], table[name].dtype)
                continue
            values = table[name][:n].to_list() + level.tolist()
            kind = table[name].dtype
            column = nw.new_series(name, values, backend=table.implementation)
            with suppress(nw.exceptions.NarwhalsError, ValueError):
                column = column.cast(nw.Categorical if kind == nw.Enum else kind)
            table = table.with_columns(column)
        if isinstance(table, nw.DataFrame) and table.implementation.is_pyarrow():
            with suppress(ValueError):  # narwhals has one type for several of Arrow's.
                table = nw.from_native(table.to_native().cast(self.table.to_native().schema))
        return Ids(table)

    def result(
        self, rows: np.ndarray, columns: pd.DataFrame, times: Sequence[Hashable], zone: str | None
    ) -> Native:
        """Return these rows' ids beside the columns.

        The columns of ``times`` are on the wall clock of the zone, and get the table's own type.
        """
        *ids, time = self.table.columns
        own_zone = self._zone
        if own_zone and zone:
            columns, rows = _with_zone(columns, rows, times, (zone, own_zone))
        table = self.take(rows).table
        columns = columns.reset_index(drop=True)
        if isinstance(table, pd.DataFrame):
            for name in times:
                columns[name] = _pandas_times(columns[name], self.table[time])
            return pd.concat([table.loc[:, ids], columns], axis=1)
        like = table[time].dtype
        made = (
            _native(one, table, like if name in times else None) for name, one in columns.items()
        )
        return table.select(ids).with_columns(*made).to_native()

    @property
    def _zone(self) -> str | None:
        dtype = self.table[self.table.columns[-1]].dtype
        return getattr(dtype, "time_zone", None) or zone_of(dtype)

    @property
    def saved(self) -> pd.DataFrame | list:
        """Return a DataFrame, or the name of a library and the bytes of a Parquet file."""
        if isinstance(self.table, pd.DataFrame):
            return self.table
        content = io.BytesIO()
        self.table.write_parquet(content)
        return [self.table.implementation.value, content.getvalue()]

    @staticmethod
    def from_saved(saved: pd.DataFrame | list) -> "Ids":
        if isinstance(saved, pd.DataFrame):
            return Ids(saved)
        library, content = saved
        if LIBRARIES.index(library):
            from pyarrow.parquet import read_table as read
        else:
            from polars import read_parquet as read
        return Ids(nw.from_native(read(io.BytesIO(content)), eager_only=True))


def _pandas_ids(values: list, dtype: object) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype):
        categories = list(dict.fromkeys([*dtype.categories, *values]))
        return pd.Series(pd.Categorical(values, categories, dtype.ordered))
    with suppress(OverflowError, TypeError, ValueError):
        found = pd.Series(values, dtype=dtype)
        if found.tolist() == values:
            return found
    return pd.Series(values)


def _with_zone(
    columns: pd.DataFrame, rows: np.ndarray, times: Sequence[Hashable], zones: tuple[str, str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Give the times their zone. A step that a change of the clocks skips has no row."""
    columns = columns.copy()
    kept = np.ones(len(rows), bool)
    for name in times:
        naive = pd.DatetimeIndex(columns[name])
        first = np.ones(len(rows), bool)
        local = naive.tz_localize(zones[0], first, "shift_forward")
        kept &= naive.isna() | (local.tz_localize(None) == naive) | (naive == naive.normalize())
        columns[name] = local.tz_convert(zones[1])
    return columns[kept], rows[kept]


def _pandas_times(times: pd.Series, like: pd.Series) -> pd.Series:
    """Convert times to the type of ``like``, unless that is text or cannot hold them."""
    if isinstance(like.dtype, pd.PeriodDtype):
        return times.dt.to_period(like.dtype.freq)
    if type(like.iloc[0]) is datetime.date and like.dtype == object:
        return times.dt.date
    with suppress(OverflowError, TypeError, ValueError):
        if like.dtype.kind in "iufM" and not (like.dtype.kind in "iu" and times.hasnans):
            found = times.astype(like.dtype)
            return found if like.dtype.kind == "M" or (found == times).all() else times
    return times


def _native(column: pd.Series, table: nw.DataFrame, like: nw.dtypes.DType | None) -> nw.Series:
    """Convert a column, with null for what is missing. Times take the type ``like``."""
    zone = zone_of(column.dtype)
    if zone:
        column = column.dt.tz_convert(None)
    values = (
        column.to_numpy(float, na_value=np.nan) if column.dtype == "Int64" else column.to_numpy()
    )
    text = values.dtype == object
    found = nw.new_series(
        str(column.name),
        values.tolist() if text else values,
        nw.String if text else None,
        backend=table.implementation,
    )
    found = found.fill_nan(None) if values.dtype.kind == "f" else found
    if zone:
        found = found.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
    with suppress(nw.exceptions.NarwhalsError, ValueError):
        if like is not None and (like.is_numeric() or like.is_temporal()):
            return found.cast(like)
    return found
