"""Arrays, tables and frequencies as built-in values, which outlast the libraries' own pickles.

A list, a dictionary or an atom stands for itself. Every tuple starts with a tag.
"""

import datetime
import decimal
import uuid
import zoneinfo
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from darts_cnc._saving.errors import require

_ATOMS = {str, bytes, int, float, bool, type(None)}
_TIMES: dict[str, Any] = {
    kind.__name__: kind for kind in (pd.Timestamp, datetime.datetime, datetime.date, datetime.time)
}
# These are made again from their text.
_WORDS = {kind.__name__: kind for kind in (decimal.Decimal, uuid.UUID, pd.Timedelta, complex)}
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}


def encode(value: Any, objects: list) -> object:
    """Turn a value into built-in ones.

    What has no tag here is appended to ``objects``, and stands as its position there.
    """
    kind = type(value)
    if kind in _ATOMS:
        return value
    if kind is list:
        return [encode(item, objects) for item in value]
    if kind is dict and all(type(key) in _ATOMS for key in value):
        return {key: encode(item, objects) for key, item in value.items()}
    if kind is dict:
        return "mapping", encode([list(value), list(value.values())], objects)
    if kind is tuple:
        return "tuple", encode(list(value), objects)
    if isinstance(value, np.ndarray):
        items = (
            encode(value.ravel().tolist(), objects) if value.dtype == object else value.tobytes()
        )
        return "array", value.dtype.str, list(value.shape), items
    if kind is pd.DataFrame:
        return "table", *(encode(part, objects) for part in table_parts(value))
    if isinstance(value, pd.offsets.BaseOffset) and (found := _frequency(value, objects)):
        return found
    found = _cell(value, objects)
    if found is not None:
        return found
    objects.append(value)
    return "object", len(objects) - 1


def _cell(value: Any, objects: list) -> Any:
    """Encode what else a cell of a table may hold. Return None for any other value."""
    kind = type(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "element", encode(np.array(value), objects)
    if isinstance(value, np.integer | np.floating | np.bool_ | np.str_ | np.bytes_):
        return value.item()
    if kind in _TIMES.values():
        zone = str(value.tzinfo) if isinstance(value, datetime.datetime) else ""
        return "time", kind.__name__, value.isoformat(), *[zone] * (zone in _zones())
    if kind in _WORDS.values():
        return "word", kind.__name__, str(value)
    if value is pd.NA or value is pd.NaT:
        return "missing", "NA" if value is pd.NA else "NaT"
    if kind is datetime.timedelta:
        return "duration", value.days, value.seconds, value.microseconds
    if kind is pd.Period:
        return "period", value.ordinal, value.freqstr
    if kind is pd.Interval:
        return "interval", encode([value.left, value.right, value.closed], objects)
    return None


_zones = cache(zoneinfo.available_timezones)


def _frequency(offset: pd.offsets.BaseOffset, objects: list) -> tuple | None:
    """Encode a frequency by its name if that says all, or else by its arguments.

    Return None for a class of the user's.
    """
    kind = type(offset)
    arguments = dict(offset.kwds)
    if getattr(pd.offsets, kind.__name__, None) is not kind:
        return None
    if "calendar" not in arguments and _is_named(offset):
        return "frequency", offset.freqstr
    calendar = arguments.pop("calendar", None)
    if calendar is not None:
        arguments["calendar"] = [calendar.weekmask, calendar.holidays]
    return "offset", kind.__name__, encode([offset.n, offset.normalize, arguments], objects)


def _offset(name: str, n: int, normalize: bool, arguments: dict) -> pd.offsets.BaseOffset:
    kind = getattr(pd.offsets, name)
    require(issubclass(kind, pd.offsets.BaseOffset), "a frequency is of no known kind")
    if "calendar" in arguments:
        weekmask, holidays = arguments["calendar"]
        arguments["calendar"] = np.busdaycalendar(weekmask.tolist(), holidays)
    return kind(n, normalize, **arguments)


def decode(value: Any, other: Callable[[tuple], object]) -> Any:
    """Undo `encode`.

    ``other`` reads each tuple whose tag is not known here, "object" among them.
    """
    kind = type(value)
    if kind is list:
        return [decode(item, other) for item in value]
    if kind is dict:
        return {key: decode(item, other) for key, item in value.items()}
    if kind is not tuple:
        return value
    match value:
        case "tuple", items:
            return tuple(decode(items, other))
        case "mapping", keys_and_values:
            return dict(zip(*decode(keys_and_values, other)))
        case "array", _, shape, list(items):
            return np.fromiter(decode(items, other), object).reshape(shape)
        case "array", dtype, shape, content:
            return np.frombuffer(content, dtype).reshape(shape).copy()
        case "table", labels, dtypes, columns:
            return table_from(*decode([labels, dtypes, columns], other))
        case "offset", name, arguments:
            return _offset(name, *decode(arguments, other))
        case "time", name, text, *zone:
            # Timestamp.fromisoformat would drop the offset and the nanoseconds.
            time = pd.Timestamp(text) if name == "Timestamp" else _TIMES[name].fromisoformat(text)
            return time.astimezone(zoneinfo.ZoneInfo(*zone)) if zone else time
        case "word", name, text:
            return _WORDS[name](text)
        case "missing", name:
            return _MISSING[name]
        case "element", array:
            return decode(array, other)[()]
        case "duration", *parts:
            return datetime.timedelta(*parts)
        case "period", ordinal, freq:
            return pd.Period(ordinal=ordinal, freq=freq)
        case "interval", parts:
            return pd.Interval(*decode(parts, other))
        case "frequency", name:
            return pd.tseries.frequencies.to_offset(name)
    return other(value)


def _is_named(offset: pd.offsets.BaseOffset) -> bool:
    try:
        return pd.tseries.frequencies.to_offset(offset.freqstr) == offset
    except ValueError:
        return False


def table_parts(table: pd.DataFrame) -> list[list]:
    """Return the table's labels, the type of each column, and the columns."""
    labels = [table.index.tolist(), table.index.name, table.columns.tolist(), table.columns.name]
    return [labels, list(map(_named, table.dtypes)), table.to_numpy(object).T.tolist()]


def table_from(labels: list, dtypes: list, columns: list[list]) -> pd.DataFrame:
    index, index_name, names, columns_name = labels
    typed = {k: _column(column, dtypes[k]) for k, column in enumerate(columns)}
    table = pd.DataFrame(typed, index=pd.RangeIndex(len(index)))
    table.index = pd.Index(index, name=index_name)
    table.columns = pd.Index(names, name=columns_name)
    return table


def _named(dtype: object) -> str | list:
    if isinstance(dtype, pd.CategoricalDtype):
        return [dtype.categories.tolist(), _named(dtype.categories.dtype), bool(dtype.ordered)]
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        return f"string[{dtype.storage}]"
    return "text[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)


def _column(values: list, dtype: str | list) -> pd.Series:
    """Rebuild a column.

    A type that this installation lacks, or cannot read from its name, becomes objects.
    """
    plain = pd.Series(values, dtype=object)
    if isinstance(dtype, list):
        categories = pd.Index(_column(*dtype[:2]))
        return plain.astype(pd.CategoricalDtype(categories, dtype[2]))
    try:
        column = pd.Series(values, dtype=dtype.replace("text[", "utf8["))
        return plain if column.dtype == object else column
    except (ImportError, NotImplementedError, TypeError, ValueError):
        return plain
