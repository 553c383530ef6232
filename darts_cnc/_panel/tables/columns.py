"""The roles of a table's columns, and what its absent rows mean."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from darts_cnc._panel.covariates import FUTURE, PAST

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
            if not (isinstance(given := getattr(self, name), str) and given in choices):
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
