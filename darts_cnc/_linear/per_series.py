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

    def mixed(self, weights: np.ndarray) -> Self:
        """For each row of ``weights`` (k, n), the weighted mean of the series that have a value."""

        def mean(array: np.ndarray) -> np.ndarray:
            totals = weights @ ~np.isnan(array)
            return weights @ np.nan_to_num(array) / np.where(totals > 0, totals, np.nan)

        return replace(self, **{name: mean(array) for name, array in self.arrays().items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = parts[0].arrays()
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined)
