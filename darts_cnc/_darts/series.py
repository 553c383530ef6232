"""The private parts of `TimeSeries`, which spare its copies and checks."""

from typing import TypedDict

import numpy as np
import pandas as pd
from darts import TimeSeries


class Attributes(TypedDict):
    """Under the names that `TimeSeries` takes."""

    static_covariates: pd.DataFrame | None
    hierarchy: dict[str, list[str]] | None
    metadata: dict | None


def time_index(series: TimeSeries) -> pd.Index:
    """The index itself. The public property copies it."""
    return series._time_index


def attributes(series: TimeSeries) -> Attributes:
    return series._attrs


def with_values(series: TimeSeries, values: np.ndarray) -> TimeSeries:
    """For floats that are known to suit it."""
    changed = TimeSeries.__new__(TimeSeries)
    changed.__dict__ = vars(series) | {"_values": values, "_attrs": series._attrs.copy()}
    return changed


class SeriesMaker:
    """Makes series on one index from parts that are known to be valid.

    The constructor of `TimeSeries` checks and copies, which costs more than a small fit.
    """

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self._shared = vars(TimeSeries(index, np.empty((len(index), 1, 1)), copy=False))

    def __call__(
        self, values: np.ndarray, components: pd.Index, attrs: Attributes | None = None
    ) -> TimeSeries:
        if attrs and attrs["hierarchy"] is not None:
            return TimeSeries(self.index, values, components=components, copy=False, **attrs)
        series = TimeSeries.__new__(TimeSeries)
        series.__dict__ = state = self._shared.copy()
        state["_values"], state["_components"] = values, components
        state["_attrs"] = (attrs or state["_attrs"]).copy()
        return series
