"""Fitted arrays with a row per series, which can be cut and joined."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np


def empty() -> Any:
    """Declare an array field that is empty until its record is fitted."""
    return field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class PerSeries:
    """Each field has a row per series, but for those named in ``shared``.

    Such a field is an array, another `PerSeries`, a tuple of them, or None.
    """

    shared: ClassVar[tuple[str, ...]] = ()

    def arrays(self) -> dict[str, Any]:
        names = (one.name for one in fields(self) if one.name not in self.shared)
        return {name: getattr(self, name) for name in names}

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, **{name: _taken(one, rows) for name, one in self.arrays().items()})

    def mixed(self, weights: np.ndarray) -> Self:
        """Average the series that have a value, once for each row of ``weights`` (k, n)."""

        def mean(array: np.ndarray) -> np.ndarray:
            if (missing := np.isnan(array)).any():
                array, totals = np.where(missing, 0, array), weights @ ~missing
            else:
                totals = weights.sum(1).reshape(-1, *[1] * (array.ndim - 1))
            return weights @ array / np.where(totals > 0, totals, np.nan)

        return replace(self, **{name: mean(array) for name, array in self.arrays().items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        joined = {k: _joined([getattr(part, k) for part in parts]) for k in parts[0].arrays()}
        return replace(parts[0], **joined)


def _taken(value: Any, rows: np.ndarray) -> Any:
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, tuple):
        return tuple(one.take(rows) for one in value)
    return value and value.take(rows)


def _joined(values: Sequence) -> Any:
    if isinstance(first := values[0], np.ndarray):
        return np.concatenate(values)
    if isinstance(first, tuple):
        return tuple(map(_joined, zip(*values)))
    return first and first.join(values)
