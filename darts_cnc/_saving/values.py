"""Arrays, tables and frequencies as built-in values, which outlast the libraries' own pickles.

A list, a dictionary or an atom stands for itself. Every tuple starts with a tag.
"""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_ATOMS = {str, int, float, bool, type(None)}
_TIMES = {kind.__name__: kind for kind in (pd.Timestamp, datetime.datetime, datetime.date)}
_DAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])


def encode(value: Any, objects: list) -> object:
    """What has no tag here is appended to ``objects``, and stands as its position there."""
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
    if isinstance(value, np.integer | np.floating | np.bool_ | np.str_):
        return value.item()
    if kind is pd.Timestamp or kind is datetime.datetime or kind is datetime.date:
        return "time", kind.__name__, value.isoformat()
    if kind is pd.DataFrame and all(
        t.kind in "biufM" or t in (object, "str") for t in value.dtypes
    ):
        labels = [
            value.index.tolist(),
            value.index.name,
            value.columns.tolist(),
            value.columns.name,
        ]
        columns = encode(value.to_numpy(object).T.tolist(), objects)
        return "table", encode(labels, objects), list(map(str, value.dtypes)), columns
    if kind is pd.offsets.CustomBusinessDay:
        return "workdays", value.n, value.calendar.weekmask.tolist(), list(map(str, value.holidays))
    if isinstance(value, pd.offsets.BaseOffset) and _is_named(value):
        return "frequency", value.freqstr
    objects.append(value)
    return "object", len(objects) - 1


def decode(value: Any, other: Callable[[tuple], object]) -> Any:
    """``other`` reads each tuple whose tag is not known here, "object" among them."""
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
            return _table(decode(labels, other), dtypes, decode(columns, other))
        case "workdays", n, weekmask, holidays:
            days = " ".join(_DAYS[weekmask])
            return pd.offsets.CustomBusinessDay(n, weekmask=days, holidays=holidays)
        case "time", name, text:
            return _TIMES[name].fromisoformat(text)
        case "frequency", name:
            return pd.tseries.frequencies.to_offset(name)
    return other(value)


def _table(labels: list, dtypes: list[str], columns: list[list]) -> pd.DataFrame:
    index, index_name, names, columns_name = labels
    typed = {k: pd.Series(column, dtype=dtypes[k]) for k, column in enumerate(columns)}
    table = pd.DataFrame(typed, index=pd.RangeIndex(len(index)))
    table.index = pd.Index(index, name=index_name)
    table.columns = pd.Index(names, name=columns_name)
    return table


def _is_named(offset: pd.offsets.BaseOffset) -> bool:
    try:
        return pd.tseries.frequencies.to_offset(offset.freqstr) == offset
    except ValueError:
        return False
