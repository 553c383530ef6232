"""The rows of one partition, in plain types, whatever they were stored as."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from pandas.util import hash_array

from darts_cnc._linear.ragged import bounds_of
from darts_cnc._panel.clock import PER_SECOND
from darts_cnc.distributed._files import WHOLE_NUMBER, Files

INTEGERS = "int64"


@dataclass(frozen=True)
class Schema:
    """How a table is to be read."""

    columns: list[str]  # of the ids, the times, and then of numbers
    zone: str | None  # on whose wall clock times with a zone are read
    id_kind: str | None = None  # that of a fit, which the ids must take


@dataclass(frozen=True)
class Types:
    """Those that a result takes."""

    ids: str  # "object" leaves it to the ids
    times: str


@dataclass(frozen=True)
class Rows:
    ids: pd.Index  # distinct
    series: np.ndarray  # (rows,) places among the ids
    stamps: np.ndarray  # (rows,) microseconds, or the integer times
    numbers: np.ndarray  # (columns, rows)
    types: Types

    def checksum(self) -> int:
        """Return a checksum that does not depend on the order of the rows."""
        ids = self.ids if self.ids.dtype.kind in "iuf" else self.ids.map(repr)
        mixed = hash_array(ids.to_numpy(), categorize=False)[self.series]
        for column in (self.stamps, *self.numbers):
            mixed = hash_array(mixed ^ column.view(np.uint64))
        return int(mixed.sum())


def read_rows(source: Files | pd.DataFrame, schema: Schema) -> Rows | None:
    """Read the rows of a source, or return None if it has none."""
    tables = source.tables(schema.columns) if isinstance(source, Files) else [source]
    parts = [_rows(table, schema) for table in tables if len(table)]
    if len(parts) < 2:
        return parts[0] if parts else None
    types = common_types([part.ids for part in parts], [part.types for part in parts])
    places, ids = pd.factorize(joined_ids([part.ids for part in parts]))
    firsts = bounds_of(np.array([len(part.ids) for part in parts]))
    series = np.concatenate([places[first + part.series] for first, part in zip(firsts, parts)])
    stamps = np.concatenate([part.stamps for part in parts])
    return Rows(ids, series, stamps, np.hstack([part.numbers for part in parts]), types)


def joined_ids(parts: Sequence[pd.Index]) -> pd.Index:
    """Join the ids. Alone, pandas would round integers of different types to floats."""
    if len({part.dtype for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    return parts[0].append(list(parts[1:]))


def id_kind(ids: pd.Index) -> str:
    first = ids[0]
    return (
        "numbers"
        if isinstance(first, Number)
        else "text"
        if isinstance(first, str)
        else type(first).__name__
    )


def common_types(ids: Sequence[pd.Index], types: Sequence[Types]) -> Types:
    if len(kinds := {id_kind(one) for one in ids}) > 1:
        raise ValueError(f"The ids are of different types: {' and '.join(sorted(kinds))}. Use one.")
    times = {one.times for one in types}
    if INTEGERS in times and len(times) > 1:
        raise ValueError("Some times are integers, and others are dates. Use one type.")
    of_ids = types[0].ids if len({one.ids for one in types}) == 1 else "object"
    return Types(of_ids, str(np.result_type(*times)))


def _rows(table: pd.DataFrame, schema: Schema) -> Rows:
    (series, ids), (steps, times) = (_distinct(table[name]) for name in schema.columns[:2])
    stamps, time_type = _stamps(times, schema)
    numbers = np.array([_numbers(table[name]) for name in schema.columns[2:]])
    id_type, ids = str(ids.dtype), plain_ids(ids)
    if schema.id_kind not in (None, id_kind(ids)):
        id_type, ids = "object", _as_kind(ids, schema.id_kind)
    return Rows(ids, series, stamps[steps], numbers, Types(id_type, time_type))


def _as_kind(ids: pd.Index, kind: str | None) -> pd.Index:
    """Convert the ids.

    Here 7 and "7" stand for each other, but "007" and "7.0" stand for no number.
    """
    texts = list(map(str, ids))
    if (id_kind(ids), kind) == ("numbers", "text"):
        return pd.Index(texts)
    odd = [text for text in texts if not re.fullmatch(WHOLE_NUMBER, text)]
    if (id_kind(ids), kind) == ("text", "numbers") and not odd:
        return pd.Index(list(map(int, texts)))
    raise ValueError(
        f"In `fit` the ids were {kind}, and '{(odd or texts)[0]}' is not. Convert them."
    )


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    places, values = pd.factorize(column)
    if places.min() < 0:
        raise ValueError(f"Column {column.name!r} has missing entries. Drop those rows.")
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    return places, values


def plain_ids(ids: pd.Index) -> pd.Index:
    """Give equal ids one form: 7 is 7.0, and a date is its midnight."""
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind == "i":
        return ids.astype(np.int64)
    items = ids.tolist()
    kind = infer_dtype(items)
    if kind.startswith("mixed") and len({type(item) for item in items}) > 1 and "float" not in kind:
        raise ValueError("The ids are of different types, such as numbers and text. Use one.")
    if kind in ("floating", "decimal", "mixed-integer-float"):
        items = [int(item) if item % 1 == 0 else item for item in items]
    return pd.DatetimeIndex(items) if kind == "date" else pd.Index(items)


def _stamps(times: pd.Index, schema: Schema) -> tuple[np.ndarray, str]:
    """Return the times as integers, with the type that such times have in a result."""
    kind = infer_dtype(items := times.tolist())
    if kind == "integer" or (kind in ("floating", "decimal") and not any(x % 1 for x in items)):
        return np.array(items, np.int64), INTEGERS
    problem = f"Column {schema.columns[1]!r} must hold times or integers, but has {items[0]!r}."
    if not isinstance(items[0], datetime.date | str):
        raise ValueError(problem)
    unit = getattr(times, "unit", "us")
    try:
        zoned = pd.Timestamp(items[0]).tz is not None
        dates = pd.DatetimeIndex(pd.to_datetime(items, utc=zoned, format="ISO8601"))
    except ValueError:
        raise ValueError(f"{problem} Text must be in the form of ISO 8601.") from None
    if zoned:
        dates = dates.tz_convert(schema.zone or "UTC").tz_localize(None)
    return dates.as_unit("us").asi8, f"datetime64[{unit if unit in PER_SECOND else 'us'}]"


def _numbers(column: pd.Series) -> np.ndarray:
    try:
        if column.dtype.kind in "mM":
            raise TypeError("they are times")
        if column.dtype.kind not in "biuf":
            column = column.astype(object).mask(column.isna(), np.nan)
        return column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {column.name!r} must hold numbers ({error}). Turn a category into flags."
        ) from None
