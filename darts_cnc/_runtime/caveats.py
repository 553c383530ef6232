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
        self._lines: dict[str, str] = {}

    def add(self, text: str, items: Iterable[int] | np.ndarray, name: Callable[[int], str]) -> None:
        if len(distinct := np.unique(np.asarray(items))) and text not in self._lines:
            self._lines[text] = f"{text}: {first_few(distinct, name)}."

    def say(self, text: str) -> None:
        self._lines[text] = text

    def merge(self, other: "Caveats") -> None:
        self._lines = other._lines | self._lines

    def warn(self, show: bool = True) -> None:
        if not (show and self._lines):
            return
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn("\n".join(self._lines.values()), UserWarning, stacklevel=level)
