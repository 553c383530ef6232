"""Static covariates and places in a hierarchy, as numbers that can be compared."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Annotated

import numpy as np
import pandas as pd

from darts_cnc._numerics.arrays import groups
from darts_cnc._numerics.records import Floats
from darts_cnc._panel.series import Layout, Member


@dataclass(frozen=True)
class Tags:
    """Of n series. A text is kept as its hash."""

    names: Annotated[list[str], "tags"]
    values: Annotated[Floats, "n tags"]  # NaN where a series has none

    def take(self, rows: np.ndarray) -> "Tags":
        return Tags(self.names, self.values[rows])

    @staticmethod
    def join(parts: Sequence["Tags"]) -> "Tags":
        table = pd.concat([pd.DataFrame(one.values, columns=one.names) for one in parts])
        return Tags(sorted(table.columns), table.sort_index(axis=1).to_numpy(float))

    def groupings(self, others: "Tags") -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each way to group these series, their groups and those of the others or -1.

        A number may be a code or a measure, so it groups both as it is and by tenths. A lone
        tag of whole numbers that all differ is an id, and groups nothing.
        """
        for name, own in zip(self.names, self.values.T):
            if name not in others.names or not len(distinct := np.unique(own[~np.isnan(own)])):
                continue
            if len(self.names) == 1 and len(distinct) == len(own) and not (own % 1).any():
                continue
            both = own, others.values[:, others.names.index(name)]
            index = pd.Index(distinct)
            yield index.get_indexer(both[0]), index.get_indexer(both[1])
            if name.startswith("number") and len(distinct) > 10:
                edges = np.nanquantile(own, np.linspace(0.1, 0.9, 9), method="nearest")
                first, second = (np.where(np.isnan(x), -1, edges.searchsorted(x)) for x in both)
                yield first, second


def read_tags(layout: Layout, rows: np.ndarray, wanted: np.ndarray | None = None) -> Tags:
    """Read these rows' tags. Reading is slow, so any that are not ``wanted`` get none."""
    columns: dict[str, np.ndarray] = {}
    owners = np.searchsorted(layout.bounds, rows, "right") - 1
    chosen = np.arange(len(rows)) if wanted is None else np.flatnonzero(wanted)
    for group in (chosen[one] for one in groups(owners[chosen]) if len(one)):
        member = layout.members[owners[group[0]]]
        components = rows[group] - layout.bounds[owners[group]]
        for k, component, static in zip(group, components, member.statics(components)):
            for name, value in (*_static(static), *_ancestors(member, component)):
                if name not in columns:
                    columns[name] = np.full(len(rows), np.nan)
                columns[name][k] = value
    names = sorted(columns)
    return Tags(names, np.array([columns[name] for name in names]).reshape(len(names), len(rows)).T)


def _static(static: dict) -> Iterator[tuple[str, float]]:
    for name, value in static.items():
        if isinstance(value, Real):  # Darts casts numbers to the precision of the series.
            with np.errstate(over="ignore"):
                yield f"number {name}", float(np.float32(float(value)))
        elif pd.isna(value) is not True:
            yield f"text {name}", _hashed(value)


def _ancestors(member: Member, component: int) -> Iterator[tuple[str, float]]:
    """Yield each parent, and the line of first parents above it."""
    hierarchy = member.attrs["hierarchy"]
    if not hierarchy:
        return
    for place, name in enumerate(hierarchy.get(member.components[component], ())):
        for depth in range(len(hierarchy)):
            yield f"parent {place} {depth}", _hashed(name)
            if not hierarchy.get(name):
                break
            name = hierarchy[name][0]


def _hashed(value: object) -> float:
    text = str(value).encode(errors="backslashreplace")
    return float(int.from_bytes(hashlib.blake2b(text, digest_size=6).digest(), "little"))
