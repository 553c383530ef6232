"""Some rows of a table, in plain types, whatever they were stored as."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.util import hash_array

from darts_cnc._panel.tables.columns import Columns
from darts_cnc._panel.tables.ids import as_kind, from_levels, id_kind, levels, namer, plain_ids
from darts_cnc._panel.tables.times import Times, read_times
from darts_cnc._panel.tables.words import (
    Categories,
    Column,
    as_codes,
    as_numbers,
    hashed,
    read_column,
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
        if missing := [name for name in self.required if name not in names]:
            raise ValueError(f"{culprit} has no column {missing}. Its columns are {list(names)}.")
        read = dict.fromkeys(
            [*self.required, *(one for one in self.columns.static if one in names)]
        )
        if twice := [name for name in read if list(names).count(name) > 1]:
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
        if len(odd := np.flatnonzero((places >= 0) & (places != own[series]))):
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
    series, types = np.zeros(1, np.int64), []
    for k, name in enumerate(schema.columns.ids):
        places, level = _distinct(table[name])
        types.append(str(level.dtype))
        level = plain_ids(level)
        if schema.id_kinds and schema.id_kinds[k] != id_kind(level):
            types[-1], level = "object", as_kind(level, schema.id_kinds[k])
        if parts:
            places, pairs = pd.factorize(series * len(level) + places)
            parts, level = [one[pairs // len(level)] for one in parts], level[pairs % len(level)]
        series, parts = places, [*parts, level]
    return series, from_levels(parts), types


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    places, values = pd.factorize(column)
    if places.min() < 0:
        raise ValueError(f"Column {column.name!r} has missing entries. Drop those rows.")
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    return places, values
