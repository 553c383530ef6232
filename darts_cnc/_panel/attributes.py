"""Reading tags from the static covariates and the hierarchies of `TimeSeries`."""

import hashlib
from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd

from darts_cnc._linear.ragged import groups
from darts_cnc._panel.layout import Layout, Member
from darts_cnc._panel.tags import Tags


def read_tags(layout: Layout, rows: np.ndarray, wanted: np.ndarray | None = None) -> Tags:
    """Read these rows' tags. Reading is slow, so any that are not ``wanted`` get none."""
    columns: dict[str, np.ndarray] = {}
    owners = np.searchsorted(layout.bounds, rows, "right") - 1
    chosen = np.arange(len(rows)) if wanted is None else np.flatnonzero(wanted)
    for group in (chosen[one] for one in groups(owners[chosen]) if len(one)):
        member, components = (
            layout.members[owners[group[0]]],
            rows[group] - layout.bounds[owners[group]],
        )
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
    if not (hierarchy := member.attrs["hierarchy"]):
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
