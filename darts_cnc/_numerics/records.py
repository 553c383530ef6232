"""Records of arrays. Each field declares its type and its axes, once.

    coefs: Annotated[Floats, "n Chunk Lags"]

The axis ``n`` has a row for each series, and by it a record can be cut and joined. A saved file is
checked against all axes. A number is a length. A name with a capital has one length in the whole
file, and any other has one length in its record. A field that is itself a record has the same n
series, unless it names others:

    donors: Annotated[Donors, "Donors"]
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache, reduce
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    NamedTuple,
    Self,
    TypeAlias,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

Floats: TypeAlias = Annotated[np.ndarray, np.float64]
AnyFloats: TypeAlias = Annotated[np.ndarray, np.floating]  # in any precision
Ints: TypeAlias = Annotated[np.ndarray, np.int64]
Flags: TypeAlias = Annotated[np.ndarray, np.bool_]


class Declared(NamedTuple):
    """What an annotation says."""

    kind: Any  # a class, or a list, tuple or dictionary of some type
    optional: bool = False
    dtype: type | None = None
    axes: tuple[str, ...] = ()


@cache
def declared(annotation: Any) -> Declared:
    parts = get_args(annotation)
    if get_origin(annotation) is Annotated:
        found = declared(parts[0])
        for note in parts[1:]:
            if isinstance(note, str):
                found = found._replace(axes=tuple(note.split()))
            else:
                found = found._replace(dtype=note)
        return found
    if get_origin(annotation) in (Union, UnionType) and NoneType in parts:
        others = (one for one in parts if one is not NoneType)
        return declared(reduce(operator.or_, others))._replace(optional=True)
    return Declared(annotation)


@cache
def fields_of(record: type) -> dict[str, Any]:
    """Return the annotation of each field of a dataclass or a named tuple."""
    hints = get_type_hints(record, include_extras=True)
    names = [one.name for one in fields(record)] if is_dataclass(record) else hints
    return {name: hints[name] for name in names}


def empty() -> Any:
    """Declare an array field that is empty until its record is fitted."""
    return field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class PerSeries:
    """A record of n series, which can be cut and joined by the axis ``n`` of its fields."""

    joined_axes: ClassVar[tuple[str, ...]] = ("n",)  # the first axes along which parts are joined

    def arrays(self) -> dict[str, Any]:
        """Return the fields that have a row for each series."""
        return {name: getattr(self, name) for name in self._along(("n",))}

    def take(self, rows: np.ndarray, /, **given: Any) -> Self:
        """Keep these rows. The ``given`` fields are set, and not cut."""
        taken = {
            name: _taken(one, rows) for name, one in self.arrays().items() if name not in given
        }
        return replace(self, **taken, **given)

    def mixed(self, weights: np.ndarray) -> Self:
        """Average the series that have a value, once for each row of ``weights`` (k, n)."""

        def mean(array: np.ndarray) -> np.ndarray:
            missing = np.isnan(array)
            if missing.any():
                array = np.where(missing, 0, array)
                totals = weights @ ~missing
            else:
                totals = weights.sum(1).reshape(-1, *[1] * (array.ndim - 1))
            return weights @ array / np.where(totals > 0, totals, np.nan)

        return replace(self, **{name: mean(array) for name, array in self.arrays().items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        first = parts[0]
        names = first._along(first.joined_axes)
        return replace(first, **{k: _joined([getattr(part, k) for part in parts]) for k in names})

    @classmethod
    @cache
    def _along(cls: type, axes: tuple[str, ...]) -> list[str]:
        """Name the arrays that start with one of these axes, and the records that can be joined."""
        names = []
        for name, annotation in fields_of(cls).items():
            found = declared(annotation)
            item = get_args(found.kind)[0] if get_origin(found.kind) is tuple else found.kind
            is_record = hasattr(item, "take") and hasattr(item, "join")
            if found.axes[0] in axes if found.axes else is_record:
                names.append(name)
        return names


def _taken(value: Any, rows: np.ndarray) -> Any:
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, tuple):
        return tuple(one.take(rows) for one in value)
    return value and value.take(rows)


def _joined(values: Sequence) -> Any:
    first = values[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(values)
    if isinstance(first, tuple):
        return tuple(map(_joined, zip(*values)))
    return first and first.join(values)
