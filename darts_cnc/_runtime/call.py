"""What one call of ``fit`` or ``predict`` carries: where its work runs, and its one warning."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from darts_cnc._runtime.runner import Runner

_NAMED = 3
_PACKAGE = str(Path(__file__).parents[1])


def first_few(items: Sequence[int] | np.ndarray, name: Callable[[int], str]) -> str:
    names = ", ".join(name(int(item)) for item in items[:_NAMED])
    return names + (f" and {len(items) - _NAMED} more" if len(items) > _NAMED else "")


class Caveats:
    """Collects what the user should know. Each kind of caveat is kept the first time it comes."""

    def __init__(self) -> None:
        self._lines: dict[str, tuple[list[str], int]] = {}  # the first few names, and the count

    def add(self, text: str, items: Iterable[int] | np.ndarray, name: Callable[[int], str]) -> None:
        distinct = np.unique(np.asarray(items))
        if len(distinct) and text not in self._lines:
            self._lines[text] = [name(int(item)) for item in distinct[:_NAMED]], len(distinct)

    def say(self, text: str) -> None:
        self._lines[text] = [], 0

    def merge(self, other: "Caveats") -> None:
        """Add the caveats of the same series."""
        self._lines = other._lines | self._lines

    def extend(self, other: "Caveats") -> None:
        """Add the caveats of other series."""
        for text, (names, count) in other._lines.items():
            own, own_count = self._lines.get(text, ([], 0))
            self._lines[text] = (own + names)[:_NAMED], own_count + count

    def warn(self, show: bool = True) -> None:
        if not (show and self._lines):
            return
        frame = inspect.currentframe()
        level = 1
        while frame and frame.f_code.co_filename.startswith(_PACKAGE):
            frame = frame.f_back
            level = level + 1
        lines = (
            f"{text}: {first_few(range(count), names.__getitem__)}." if count else text
            for text, (names, count) in self._lines.items()
        )
        warnings.warn("\n".join(lines), UserWarning, stacklevel=level)


# Keyword arguments that are handed on unread, to Darts or to a model of the user's.
Options: TypeAlias = dict[str, Any]
RandomState: TypeAlias = int | np.random.RandomState | None


@dataclass(frozen=True)
class Call:
    """Where its work runs, and what its one warning will say."""

    runner: Runner = Runner()
    caveats: Caveats = field(default_factory=Caveats)


def seed_of(random_state: RandomState) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(copy.deepcopy(random_state).randint(2**31))
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(random_state, int | np.integer) or not 0 <= random_state < 2**32:
        raise ValueError(f"`random_state` must be None or in [0, 2**32), not {random_state!r}.")
    return int(random_state)
