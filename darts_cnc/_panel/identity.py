"""Recognising the series of the training panel when they come back."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from darts_cnc._numerics.arrays import groups
from darts_cnc._numerics.records import Floats, Ints
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.series import Layout
from darts_cnc._runtime.call import Caveats
from darts_cnc._runtime.threads import collector_paused

KEY_KINDS = ("name", "static_covariates", "metadata", "all")
# Saved models hold checksums with these weights.
_MARK_WEIGHTS = np.sqrt([2.0, 3, 5, 7, 11, 13, 17, 19])


@dataclass(frozen=True)
class Identity:
    """What tells the training series apart.

    ``kind`` is one of ``KEY_KINDS``; or "position" where none of them does; or "component" for a
    model that takes any series of the right width, as Darts' regression models do.
    """

    kind: str
    keys: Annotated[list[str], "n"]
    ends: Annotated[Ints, "n"]
    # A checksum of each series' last values, to notice a reordered panel.
    marks: Annotated[Floats, "n"]

    @staticmethod
    def of(layout: Layout, panel: Panel) -> "Identity":
        # A lone series has a unique name whatever it is called, so its tags say more.
        lone = len(panel) == 1 and not layout.single
        marks = _marks(panel, np.arange(len(panel)), panel.ends)
        for kind in (*KEY_KINDS[1:3], "name") if lone else KEY_KINDS:
            keys = _keys(layout, kind)
            if keys and len(set(keys)) == len(keys):
                return Identity(kind, keys, panel.ends, marks)
        return Identity("position", keys, panel.ends, marks)

    @staticmethod
    def by_component(names: list[str], ends: np.ndarray) -> "Identity":
        return Identity("component", names, ends, np.zeros(len(ends)))

    def order(self, layout: Layout) -> np.ndarray:
        """Return the rows sorted by what tells them apart, or else as they came.

        Tags go column by column, as the ids of a table do.
        """
        if self.kind not in KEY_KINDS:
            return np.arange(len(self.keys))
        if self.kind not in KEY_KINDS[1:3]:
            return sorted_rows(zip(self.keys))
        tags = (
            one.texts(k, self.kind) for one in layout.members for k in range(len(one.components))
        )
        return sorted_rows((*own.values(), key) for own, key in zip(tags, self.keys))

    def label(self, row: int) -> str:
        """Return a text that no other series has."""
        return f"{self.keys[row]} #{row}" if self.kind == "position" else self.keys[row]

    def labels(self) -> list[str]:
        return [self.label(row) for row in range(len(self.keys))]

    def labels_for(self, layout: Layout, known: np.ndarray) -> list[str]:
        """Label the series that `match` has placed.

        A new one gets what its label would have been.
        """
        own = (self.kind in KEY_KINDS and (known < 0).any() and _keys(layout, self.kind)) or []
        return [self.label(row) if row >= 0 else own[k] for k, row in enumerate(known.tolist())]

    def match(self, layout: Layout, panel: Panel, caveats: Caveats) -> np.ndarray:
        """Return the training row of each series, or -1 for a new one.

        Rows repeat only if the whole panel does, as in a list of cuts of one wide series.
        """
        n = len(self.keys)
        count = len(panel)
        if self.kind == "component" and count % n == 0:
            return np.arange(count) % n
        if self.kind in KEY_KINDS and (keys := _keys(layout, self.kind)):
            rows = dict(zip(self.keys, range(n)))
            known = np.array([rows.get(key, -1) for key in keys])
            times = np.bincount(known[known >= 0], minlength=n)
            if times.max() == 1 or times.min() == times.max() > 0:
                return known
            if times.max() == 0 and (count != n or len(set(keys)) == count):
                return known
        if count != n:
            raise ValueError(
                f"The model was fitted on {n} series and got {count}, which it can tell apart "
                "only by position. Pass all of them in the same order, or give each series a "
                "unique component name, both in `fit` and here."
            )
        if self.kind != "position":
            caveats.say("The series lack the names or tags of `fit`, and are matched by position.")
            return self._follow_values(np.arange(n), layout, panel, caveats)
        keys = _keys(layout, "all")
        known = np.arange(n)
        if keys != self.keys and Counter(keys) == Counter(self.keys):
            known[np.argsort(keys, kind="stable")] = np.argsort(self.keys, kind="stable")
        return self._follow_values(known, layout, panel, caveats)

    def _follow_values(
        self, known: np.ndarray, layout: Layout, panel: Panel, caveats: Caveats
    ) -> np.ndarray:
        """Correct a match by position where series carry each other's training values."""
        everyone = np.arange(len(panel))
        odd = np.flatnonzero(_marks(panel, everyone, self.ends[known]) != self.marks[known])
        found = np.full(len(odd), -1)
        for group in groups(self.ends[known[odd]]):
            rows = known[odd[group]]
            owners = {mark: row for mark, row in zip(self.marks[rows].tolist(), rows) if mark}
            marks = _marks(panel, odd, self.ends[rows[:1]].repeat(len(odd)))
            found = np.maximum(found, [owners.get(mark, -1) for mark in marks.tolist()])
        if len(odd) and np.array_equal(np.sort(found), np.sort(known[odd])):
            known[odd] = found
        else:
            caveats.add(
                "Series are matched by position, but these seem to have been reordered; "
                "give each series a unique component name",
                odd[found >= 0],
                layout.describe,
            )
        return known


def _keys(layout: Layout, kind: str) -> list[str]:
    """Return each series' key of this kind, or an empty list if a member lacks it."""
    if kind == "name":
        return layout.names
    if kind == "all":
        parts = [keys for keys in (_keys(layout, kind) for kind in KEY_KINDS[:3]) if keys]
        return [", ".join(key) for key in zip(*parts)]
    if any(member.attrs.get(kind) is None for member in layout.members):
        return []
    return [
        member.tags(k, kind) + (f", {name}" if len(member.components) > 1 else "")
        for member in layout.members
        for k, name in enumerate(member.components.values)
    ]


def _marks(panel: Panel, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    marks = np.zeros(len(rows))
    present = np.flatnonzero((panel.starts[rows] < ends) & (ends <= panel.ends[rows]))
    rows = rows[present]
    ends = ends[present]
    for back, weight in enumerate(_MARK_WEIGHTS, 1):
        values = panel.at(rows, ends - back)
        marks[present] += weight * np.where(np.isnan(values), 0, values)
    return marks


_NUMERAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")


@collector_paused()
def sorted_rows(ids: Iterable[Sequence[str]]) -> np.ndarray:
    """Sort ids of one or more texts each. Numerals go by their value, and before other texts."""
    keys = [[_key(text) for text in one] for one in ids]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def _key(text: str) -> tuple[float, str]:
    return float(text) if _NUMERAL.fullmatch(text) else np.inf, text
