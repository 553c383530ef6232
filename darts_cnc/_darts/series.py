"""The private parts of `TimeSeries`, which spare its copies and checks.

Each shortcut has a public way round, which is taken if a series is not built as expected.
"""

from functools import cache
from typing import TypedDict

import numpy as np
import pandas as pd
from darts import TimeSeries


class Attributes(TypedDict):
    """Under the names that `TimeSeries` takes."""

    static_covariates: pd.DataFrame | None
    hierarchy: dict[str, list[str]] | None
    metadata: dict | None


@cache
def _has_known_parts() -> bool:
    series = TimeSeries.from_values(np.zeros(1))
    parts = {"_time_index", "_values", "_components", "_attrs"} <= vars(series).keys()
    return parts and series._attrs.keys() == Attributes.__annotations__.keys()


def time_index(series: TimeSeries) -> pd.Index:
    """Return the index itself, which the public property would copy."""
    return series._time_index if _has_known_parts() else series.time_index


def attributes(series: TimeSeries) -> Attributes:
    if _has_known_parts():
        return series._attrs
    return Attributes(
        static_covariates=series.static_covariates,
        hierarchy=series.hierarchy,
        metadata=series.metadata,
    )


def with_values(series: TimeSeries, values: np.ndarray) -> TimeSeries:
    """Return the series with other values, which are floats that are known to suit it."""
    if not _has_known_parts():
        return series.with_values(values)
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
        if (attrs and attrs["hierarchy"] is not None) or not _has_known_parts():
            named = dict(attrs or {}, components=components)
            return TimeSeries(self.index, values, copy=False, **named)
        series = TimeSeries.__new__(TimeSeries)
        series.__dict__ = state = self._shared.copy()
        state["_values"], state["_components"] = values, components
        state["_attrs"] = (attrs or state["_attrs"]).copy()
        return series
