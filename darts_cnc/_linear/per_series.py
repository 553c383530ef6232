"""Fitted arrays with a row per series, which can be cut and joined."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np


@dataclass(frozen=True)
class PerSeries:
    """Each field is an array with a row per series, but for those named in ``shared``."""

    shared: ClassVar[tuple[str, ...]] = ()

    def arrays(self) -> dict[str, np.ndarray]:
        names = (field.name for field in fields(self) if field.name not in self.shared)
        return {name: getattr(self, name) for name in names}

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, **{name: array[rows] for name, array in self.arrays().items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = parts[0].arrays()
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined)
