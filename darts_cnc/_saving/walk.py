"""Between the records of a model and dictionaries, by a walk over their declared fields.

A record becomes a dictionary of its fields. If it is of a subclass of what its field declares, that
is named under the key "class". So the names of fields and classes are the format.
"""

import inspect
from abc import ABC
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from typing import Any, get_args, get_origin

import numpy as np
import pandas as pd

from darts_cnc._numerics.records import declared, fields_of
from darts_cnc._panel.series import Member
from darts_cnc._saving.checks import check
from darts_cnc._saving.errors import DamagedError, require
from darts_cnc._tables.native import Ids


def _member_parts(member: Member) -> list:
    names = list(member.components.values)
    return [names, member.attrs, member.dtype.str, member.index_name, member.unit]


def _member(parts: list) -> Member:
    names, attrs, dtype, index_name, unit = parts
    require(names and attrs.keys() == {"static_covariates", "hierarchy", "metadata"}, "is cut")
    return Member(pd.Index(names), attrs, np.dtype(dtype), index_name, unit)


# These have a way of their own to be written, and to be read. There may be millions of members.
_SPECIAL: dict[type, tuple[Callable, Callable]] = {
    Member: (_member_parts, _member),
    Ids: (lambda ids: ids.saved, Ids.from_saved),
    pd.Index: (list, pd.Index),
}


def as_plain(value: Any, annotation: Any) -> Any:
    """Turn the records in a value into dictionaries, and the tuples around them into lists."""
    kind = declared(annotation).kind
    if value is None:
        return None
    if kind in _SPECIAL:
        return _SPECIAL[kind][0](value)
    if _is_record(kind):
        own: type = type(value)
        found = {name: as_plain(getattr(value, name), one) for name, one in fields_of(own).items()}
        return found if own is kind else {"class": own.__name__} | found
    if get_origin(kind) in (list, tuple):
        return [as_plain(item, get_args(kind)[0]) for item in value]
    if get_origin(kind) is dict:
        return {key: as_plain(item, get_args(kind)[1]) for key, item in value.items()}
    return value


def from_plain(saved: Any, annotation: Any, axes: ChainMap, series: str = "Series") -> Any:
    """Undo `as_plain`, and check the types and the shapes. The axis n stands for ``series``.

    The first map of ``axes`` is the record's, and the last is the file's.
    """
    kind, optional, dtype, names = declared(annotation)
    if saved is None and optional:
        return None
    names = tuple(series if name == "n" else name for name in names)
    if kind in _SPECIAL:
        found = _SPECIAL[kind][1](saved)
        _bind(names, [len(found)], axes)
        return found
    if _is_record(kind):
        return _record(saved, kind, ChainMap({}, axes.maps[-1]), names[0] if names else series)
    if kind is np.ndarray:
        return _array(saved, dtype, names, axes)
    container = get_origin(kind)
    if container in (list, tuple):
        require(isinstance(saved, list | tuple), "is no list")
        _bind(names, [len(saved)], axes)
        return container(from_plain(item, get_args(kind)[0], axes, series) for item in saved)
    if container is dict:
        require(isinstance(saved, dict), "is no dictionary")
        item = get_args(kind)[1]
        return {k: from_plain(one, item, axes.new_child(), series) for k, one in saved.items()}
    wanted = int | float if kind is float else kind
    require(kind is Any or isinstance(saved, wanted), f"is a {type(saved).__name__}")
    return saved


def _is_record(kind: Any) -> bool:
    own = isinstance(kind, type) and kind.__module__.startswith("darts_cnc.")
    return own and (is_dataclass(kind) or issubclass(kind, tuple | ABC))


def _record(saved: Any, base: type, axes: ChainMap, series: str) -> Any:
    require(isinstance(saved, dict), "is no record")
    kind = _with_subclasses(base).get(saved.get("class", base.__name__))
    if kind is None or inspect.isabstract(kind):
        raise DamagedError("is of no known kind")
    wanted = fields_of(kind)
    odd = (saved.keys() - {"class"}) ^ wanted.keys()
    require(not odd, f"lacks or adds {sorted(odd)}")
    values = {}
    for name, annotation in wanted.items():
        try:
            values[name] = from_plain(saved[name], annotation, axes, series)
        except DamagedError as error:
            raise DamagedError(f"{name}: {error}") from None
    record = kind(**values)
    check(record)
    return record


def _with_subclasses(kind: Any) -> dict[str, type]:
    found = {kind.__name__: kind}
    for subclass in kind.__subclasses__():
        found |= _with_subclasses(subclass)
    return found


def _array(saved: Any, dtype: type | None, names: Sequence[str], axes: ChainMap) -> np.ndarray:
    require(isinstance(saved, np.ndarray), "is no array")
    require(np.issubdtype(saved.dtype, dtype), f"is of type {saved.dtype}")
    require(saved.ndim == len(names), f"has the shape {saved.shape}")
    _bind(names, saved.shape, axes)
    return saved.astype(saved.dtype.newbyteorder("="), copy=False)


def _bind(names: Sequence[str], shape: Sequence[int], axes: ChainMap) -> None:
    """Check that each axis has the length that it has had before, or that its name says."""
    for name, length in zip(names, shape):
        scope = axes.maps[-1] if name[0].isupper() else axes
        known = int(name) if name.isdigit() else scope.setdefault(name, length)
        require(known == length, f"has {length} on the axis {name.lower()}, not {known}")
