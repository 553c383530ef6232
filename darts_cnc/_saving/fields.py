"""The language of ``schema/``. A field writes a value in memory, and checks and reads it back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import UnionType
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np

from darts_cnc._saving.errors import DamagedError, require

T = TypeVar("T")
# The length of each axis that has been met. A capitalised name means one length in the whole
# document, and any other in one record.
Axes: TypeAlias = dict[str, int]


class Field(Protocol):
    def write(self, value: Any) -> object:
        return value

    def read(self, saved: Any, axes: Axes) -> object: ...


def bind(axes: Axes, name: str, length: int) -> None:
    require(
        axes.setdefault(name, length) == length, f"has {length} {name.lower()}, not {axes[name]}"
    )


@dataclass(frozen=True)
class Plain(Field):
    kind: type | UnionType = object

    def read(self, saved: object, axes: Axes) -> object:
        require(isinstance(saved, self.kind), f"is a {type(saved).__name__}")
        return saved


@dataclass(frozen=True)
class Array(Field):
    dtype: type  # np.floating keeps any precision
    shape: str  # the names of its axes, of which "any" is bound to no length

    def read(self, saved: np.ndarray, axes: Axes) -> np.ndarray:
        require(isinstance(saved, np.ndarray), "is no array")
        require(np.issubdtype(saved.dtype, self.dtype), f"is of type {saved.dtype}")
        require(saved.ndim == len(self.shape.split()), f"has the shape {saved.shape}")
        for name, length in zip(self.shape.split(), saved.shape):
            if name != "any":
                bind(axes, name, length)
        return saved.astype(saved.dtype.newbyteorder("="), copy=False)


@dataclass(frozen=True)
class Nullable(Field):
    inner: Field

    def write(self, value: object) -> object:
        return None if value is None else self.inner.write(value)

    def read(self, saved: object, axes: Axes) -> object:
        return None if saved is None else self.inner.read(saved, axes)


@dataclass(frozen=True)
class Items(Field):
    inner: Field
    axis: str = ""
    container: type = list  # in memory

    def write(self, value: list | tuple) -> list:
        return [self.inner.write(item) for item in value]

    def read(self, saved: list | tuple, axes: Axes) -> object:
        require(isinstance(saved, list | tuple), "is no list")
        if self.axis:
            bind(axes, self.axis, len(saved))
        return self.container(self.inner.read(item, axes) for item in saved)


@dataclass(frozen=True)
class Keyed(Field):
    """A dictionary with some of these keys. Its entries share no axis but capitalised ones."""

    keys: tuple[str, ...]
    inner: Field

    def write(self, value: dict) -> dict:
        return {key: self.inner.write(item) for key, item in value.items()}

    def read(self, saved: dict, axes: Axes) -> dict:
        require(isinstance(saved, dict) and saved.keys() <= set(self.keys), "has unknown keys")
        return {key: self.inner.read(item, dict(axes)) for key, item in saved.items()}


@dataclass(frozen=True)
class Record(Field, Generic[T]):
    """A dictionary in the file, and a ``kind`` in memory."""

    kind: type[T]
    fields: dict[str, Field]  # by saved name
    check: Callable[[T], None] | None = None  # of what shapes cannot show
    attributes: dict[str, str] = field(default_factory=dict)  # where the name in memory differs

    def write(self, value: T) -> dict:
        return {
            name: one.write(getattr(value, self.attributes.get(name, name)))
            for name, one in self.fields.items()
        }

    def read(self, saved: dict, axes: Axes) -> T:
        require(isinstance(saved, dict), "is no record")
        require(not (odd := saved.keys() ^ self.fields.keys()), f"lacks or adds {sorted(odd)}")
        own, values = {name: n for name, n in axes.items() if name[0].isupper()}, {}
        for name, one in self.fields.items():
            try:
                values[self.attributes.get(name, name)] = one.read(saved[name], own)
            except DamagedError as error:
                raise DamagedError(f"{name}: {error}") from None
        axes.update((name, n) for name, n in own.items() if name[0].isupper())
        record = self.kind(**values)
        if self.check is not None:
            self.check(record)
        return record


@dataclass(frozen=True)
class OneOf(Field):
    """One of these records, with its tag under the key "kind"."""

    records: dict[str, Record]

    def write(self, value: object) -> dict:
        tag = next(tag for tag, record in self.records.items() if type(value) is record.kind)
        return {"kind": tag} | self.records[tag].write(value)

    def read(self, saved: dict, axes: Axes) -> object:
        require(
            isinstance(saved, dict) and saved.get("kind") in self.records, "is of no known kind"
        )
        rest = {name: value for name, value in saved.items() if name != "kind"}
        return self.records[saved["kind"]].read(rest, axes)
