"""One warning for a whole call, however many series or clusters it concerns."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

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
        if len(distinct := np.unique(np.asarray(items))) and text not in self._lines:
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
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        lines = (
            f"{text}: {first_few(range(count), names.__getitem__)}." if count else text
            for text, (names, count) in self._lines.items()
        )
        warnings.warn("\n".join(lines), UserWarning, stacklevel=level)
