"""Some rows of a table, in plain types, whatever they were stored as."""

import datetime
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from pandas.util import hash_array

from darts_cnc._panel.clock import PER_SECOND
from darts_cnc._panel.covariates import FUTURE, PAST
from darts_cnc._tables.ids import as_kind, from_levels, id_kind, levels, namer, plain_ids
from darts_cnc._tables.words import Categories, Column, as_codes, as_numbers, hashed, read_column

Names: TypeAlias = Hashable | Sequence[Hashable]


@dataclass(frozen=True)
class Columns:
    """Its fields are keywords of `TableCnCModel`, which documents them."""

    ids: list[Hashable]
    time: Hashable
    value: Hashable
    future: list[Hashable]
    past: list[Hashable]
    static: list[Hashable]
    absent: str
    origin: str

    def __post_init__(self) -> None:
        if not self.ids:
            raise ValueError("`id_col` must name at least one column.")
        if not all(isinstance(name, Hashable) for name in self.all):
            raise ValueError("`time_col` and `value_col` must each name one column.")
        if len(set(map(str, self.all))) < len(self.all):
            raise ValueError(f"Each column may have one role only, but they are {self.all}.")
        for name, choices in ("absent", ("missing", "zero")), ("origin", ("table", "series")):
            given = getattr(self, name)
            if not (isinstance(given, str) and given in choices):
                raise ValueError(f"`{name}` must be one of {choices}, not {given!r}.")

    @property
    def all(self) -> list[Hashable]:
        return [*self.ids, self.time, self.value, *self.future, *self.past, *self.static]

    def free(self, name: Hashable) -> Hashable:
        """Return a name for a column of a result that no id, time or value column has."""
        while name in (*self.ids, self.time, self.value):
            name = f"{name}_"
        return name

    @property
    def covariates(self) -> dict[str, list[Hashable]]:
        """Return the names of each kind of covariates that there is."""
        return {kind: names for kind, names in ((FUTURE, self.future), (PAST, self.past)) if names}


def listed(names: Names | None) -> list[Hashable]:
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(names)
    return [] if names is None else [names]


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
        offset = zone.utcoffset(None)
        if offset is None:  # dateutil names a zone by its file
            return re.split("zoneinfo/|'", name)[-2]
        return str(datetime.timezone(offset)).removeprefix("UTC") or "UTC"
    return name


def read_times(times: pd.Index, name: Hashable, zone: str | None) -> Times:
    """Read distinct times. Those with a zone are read on the wall clock of ``zone``, or of UTC."""
    periods = isinstance(times, pd.PeriodIndex)
    if periods:
        times = times.to_timestamp()
    items = times.tolist()
    kind = infer_dtype(items)
    if kind == "integer" or (kind in ("floating", "decimal") and not any(x % 1 for x in items)):
        return Times(np.array(items, np.int64), INTEGERS)
    unit = getattr(times, "unit", "us")
    if not isinstance(times, pd.DatetimeIndex):
        times = _parsed(items, name)
    zoned = times.tz is not None
    if zoned:
        times = times.tz_convert(zone or "UTC").tz_localize(None)
    dtype = f"datetime64[{unit if unit in PER_SECOND else 'us'}]"
    return Times(times.as_unit("us").asi8, dtype, zoned, periods)


def _parsed(items: list, name: Hashable) -> pd.DatetimeIndex:
    """Read dates, or text that has only one meaning."""
    dates = [_date(item, name) for item in items]
    zoned = {one.tz is not None for one in dates}
    if len(zoned) > 1:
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


@dataclass(frozen=True)
class Schema:
    """How a table is to be read."""

    columns: Columns
    zone: str | None  # on whose wall clock times with a zone are read
    id_kinds: list[str] | None = None  # those of a fit, which the ids must take
    categories: Categories = field(default_factory=dict)
    is_future: bool = False  # Then it has no values and no past covariates.

    @property
    def measured(self) -> list[Hashable]:
        """Return the columns that become numbers."""
        own = self.columns
        return own.future if self.is_future else [own.value, *own.future, *own.past]

    @property
    def required(self) -> list[Hashable]:
        """Return the columns that must be there. The future needs static ones only for launches."""
        static = [] if self.is_future else self.columns.static
        return [*self.columns.ids, self.columns.time, *self.measured, *static]

    def read_of(self, names: Sequence[Hashable], culprit: str) -> list[Hashable]:
        """Return which of a table's columns are read, or name those that it lacks."""
        missing = [name for name in self.required if name not in names]
        if missing:
            raise ValueError(f"{culprit} has no column {missing}. Its columns are {list(names)}.")
        read = dict.fromkeys(
            [*self.required, *(one for one in self.columns.static if one in names)]
        )
        twice = [name for name in read if list(names).count(name) > 1]
        if twice:
            raise ValueError(f"{culprit} has two columns named {twice[0]!r}. Keep one.")
        return list(read)


@dataclass(frozen=True)
class Rows:
    ids: pd.Index  # distinct
    series: np.ndarray  # (rows,) places among the ids
    times: Times  # with a stamp for each row
    columns: list[Column]  # those that the schema measures
    statics: pd.DataFrame  # with a row for each id
    id_types: list[str]  # that a result takes. "object" leaves it to the ids.

    @staticmethod
    def of(table: pd.DataFrame, schema: Schema) -> "Rows":
        """Read a table that has some rows."""
        columns = schema.columns
        series, ids, id_types = _ids(table, schema)
        steps, distinct = _distinct(table[columns.time])
        times = read_times(distinct, columns.time, schema.zone)
        statics = table.loc[:, [name for name in columns.static if name in table.columns]]
        return Rows(
            ids=ids,
            series=series,
            times=times._replace(stamps=times.stamps[steps]),
            columns=[read_column(table[name]) for name in schema.measured],
            statics=one_per_series(statics, series, ids, columns),
            id_types=id_types,
        )

    def numbers(self, schema: Schema) -> np.ndarray:
        """Return the measured columns (columns, rows), with codes for categories."""
        found = np.empty((len(self.columns), len(self.series)))
        for k, (name, column) in enumerate(zip(schema.measured, self.columns)):
            coded = name in schema.categories
            found[k] = (
                as_codes(column, schema.categories[name]) if coded else as_numbers(column, name)
            )
        return found

    def checksum(self) -> int:
        """Return a sum over the rows, which does not depend on their order."""
        mixed = np.zeros(len(self.ids), np.uint64)
        for level in levels(self.ids):
            level = level if level.dtype.kind in "iuf" else level.map(repr)
            mixed = hash_array(mixed ^ hash_array(level.to_numpy(), categorize=False))
        mixed = mixed[self.series]
        for column in (self.times.stamps, *self.columns):
            mixed = hash_array(mixed ^ hashed(column))
        return int(mixed.sum())


def one_per_series(
    statics: pd.DataFrame, series: np.ndarray, ids: pd.Index, columns: Columns
) -> pd.DataFrame:
    """Reduce rows of static columns to one for each id. An empty cell yields to a filled one."""
    found = pd.DataFrame(index=pd.RangeIndex(len(ids)))
    for name, column in statics.items():
        places, distinct = pd.factorize(column)
        own = np.full(len(ids), -1)
        np.maximum.at(own, series, places)
        values = np.array([*distinct.tolist(), None], object)
        odd = np.flatnonzero((places >= 0) & (places != own[series]))
        if len(odd):
            row = series[odd[0]]
            raise ValueError(
                f"The static column {name!r} changes within series {namer(ids, columns.ids)(row)}: "
                f"it has {values[places[odd[0]]]!r} and {values[own[row]]!r}. Give each series one "
                "value, or move the column to `future_cols`."
            )
        found[name] = pd.Series(values[own], dtype=object)
    return found


def _ids(table: pd.DataFrame, schema: Schema) -> tuple[np.ndarray, pd.Index, list[str]]:
    """Return each row's place among the distinct ids, those ids, and the type of each column."""
    parts: list[pd.Index] = []
    series = np.zeros(1, np.int64)
    types = []
    for k, name in enumerate(schema.columns.ids):
        places, level = _distinct(table[name])
        types.append(str(level.dtype))
        level = plain_ids(level)
        if schema.id_kinds and schema.id_kinds[k] != id_kind(level):
            types[-1] = "object"
            level = as_kind(level, schema.id_kinds[k])
        if parts:
            places, pairs = pd.factorize(series * len(level) + places)
            parts = [one[pairs // len(level)] for one in parts]
            level = level[pairs % len(level)]
        series = places
        parts = [*parts, level]
    return series, from_levels(parts), types


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    places, values = pd.factorize(column)
    if places.min() < 0:
        raise ValueError(f"Column {column.name!r} has missing entries. Drop those rows.")
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    return places, values
