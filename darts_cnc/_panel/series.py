"""From `TimeSeries` to a panel, and from forecasts back to `TimeSeries`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.timeseries import DEFAULT_GLOBAL_STATIC_COV_NAME

from darts_cnc import _darts
from darts_cnc._numerics.arrays import bounds_of
from darts_cnc._panel.clock import Clock, same_frequency
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.call import first_few
from darts_cnc._runtime.threads import collector_paused

SeriesLike: TypeAlias = TimeSeries | Sequence[TimeSeries]


class Member(NamedTuple):
    """All of one input `TimeSeries` but its times and values."""

    components: pd.Index
    attrs: _darts.Attributes
    dtype: np.dtype
    index_name: Hashable
    unit: str | None

    @staticmethod
    def of(item: TimeSeries) -> "Member":
        index = _darts.time_index(item)
        unit = getattr(index, "unit", None)
        dtype = item.all_values(copy=False).dtype
        return Member(item.components, _darts.attributes(item), dtype, index.name, unit)

    def static(self, component: int) -> dict:
        """Return one component's static covariates, by name."""
        return self.statics([component])[0]

    def statics(self, components: Sequence[int] | np.ndarray) -> list[dict]:
        table = self.attrs.get("static_covariates")
        if table is None:
            return [{}] * len(components)
        rows = (table if len(table) == 1 else table.take(components)).to_numpy(object)
        names = table.columns.tolist()
        return [dict(zip(names, row)) for row in rows] * (len(components) // len(rows))

    def tags(self, component: int, kind: str) -> str:
        """Return one component's ``static_covariates`` or ``metadata``, as text."""
        return ", ".join(
            sorted(f"{key}={text}" for key, text in self.texts(component, kind).items())
        )

    def texts(self, component: int, kind: str) -> dict:
        """Return the same by name, in the order in which they were given."""
        found = self.static(component) if kind == "static_covariates" else self.attrs.get(kind)
        items = found.items() if isinstance(found, Mapping) else ()
        return {key: _text(value) for key, value in items}


def _text(value: object) -> str:
    if isinstance(value, float | np.floating):  # Darts casts these to the dtype of the series.
        return str(int(value)) if float(value).is_integer() else f"{value:.6g}"
    return str(value)


@dataclass(frozen=True)
class Layout:
    """The members of a panel. Each component of each member is one row of the panel."""

    clock: Clock
    members: list[Member]
    single: bool  # whether the input was one `TimeSeries` and not a sequence

    @cached_property
    def widths(self) -> np.ndarray:
        return np.array([len(member.components) for member in self.members])

    @cached_property
    def bounds(self) -> np.ndarray:
        return bounds_of(self.widths)

    @cached_property
    def names(self) -> list[str]:
        return [name for member in self.members for name in member.components.values]

    def describe(self, row: int) -> str:
        """Name a series for a message."""
        position = int(np.searchsorted(self.bounds, row, "right")) - 1
        member = self.members[position]
        component = row - self.bounds[position]
        name = f"'{member.components[component]}'"
        if self.single:
            return name
        tags = member.tags(component, "static_covariates") or member.tags(component, "metadata")
        return f"{name} ({tags[:80]}{', ' * bool(tags)}position {position})"

    def describe_member(self, position: int) -> str:
        return self.describe(self.bounds[position])


def as_list(series: object, argument: str = "series") -> list[TimeSeries]:
    if isinstance(series, TimeSeries):
        return [series]
    is_table = hasattr(series, "shape") or isinstance(series, str | Mapping)
    items = list(series) if isinstance(series, Iterable) and not is_table else [series]
    if not items:
        raise ValueError(f"`{argument}` is empty. Pass at least one TimeSeries.")
    for position, item in enumerate(items):
        if not isinstance(item, TimeSeries):
            where = "" if item is series else f" at position {position}"
            raise ValueError(
                f"`{argument}` must be a TimeSeries or a sequence of them, but has a "
                f"{type(item).__name__}{where}. Make series from a long table with "
                "TimeSeries.from_group_dataframe, from a wide one with TimeSeries.from_dataframe, "
                "or from an array with TimeSeries.from_values."
            )
    return items


@collector_paused()
def read_series(
    series: SeriesLike, clock: Clock | None = None, argument: str = "series", trim: bool = True
) -> tuple[Layout, Panel]:
    """Check the input and copy it to a panel, on the given clock or on one of its own.

    With ``trim``, each series starts at its first value.
    """
    items = as_list(series, argument)
    indexes = [_darts.time_index(item) for item in items]
    arrays = [item.all_values(copy=False) for item in items]
    members = [Member.of(item) for item in items]
    layout = Layout(clock or Clock.of(indexes[0]), members, isinstance(series, TimeSeries))
    _check_members(layout, items, argument, fitted=clock is not None)

    clock, starts = layout.clock.place([layout.clock.stamp(index) for index in indexes])
    widths = layout.widths
    lengths = np.array([len(array) for array in arrays])
    values = np.concatenate([array.T for array in arrays], axis=None, dtype=float)
    panel = Panel(values, bounds_of(lengths.repeat(widths)), (starts + lengths).repeat(widths))
    infinite = np.unique(panel.rows_of(np.flatnonzero(np.isinf(values))))
    if len(infinite):
        raise ValueError(
            f"`{argument}` has infinite values in {first_few(infinite, layout.describe)}. "
            "Replace them with a number or, in a target series, with NaN."
        )
    return replace(layout, clock=clock), panel.from_first_value() if trim else panel


def _check_members(layout: Layout, items: list[TimeSeries], argument: str, fitted: bool) -> None:
    freq = layout.clock.freq
    for position, item in enumerate(items):
        steps, _, samples = item.all_values(copy=False).shape
        if not steps or samples > 1:
            problem = "is stochastic. Pass its median" if steps else "has no time step. Remove it"
            raise ValueError(f"In `{argument}`, {layout.describe_member(position)} {problem}.")
    odd = [k for k, item in enumerate(items) if not same_frequency(item.freq, freq)]
    if not odd:
        return
    if not fitted and 2 * len(odd) > len(items):  # The first series is the odd one out.
        freq = items[odd[0]].freq
        odd = [k for k, item in enumerate(items) if not same_frequency(item.freq, freq)]
    raise ValueError(
        f"In `{argument}`, {layout.describe_member(odd[0])} has {_kind(items[odd[0]].freq)}, but "
        f"the {'panel has' if fitted else 'others have'} {_kind(freq)}. "
        "Resample or reindex it to match, or fit it apart."
    )


def _kind(freq: pd.offsets.BaseOffset | int) -> str:
    if isinstance(freq, int):
        return f"an integer index of step {freq}"
    return f"dates of frequency '{freq.freqstr}'"


class Writer:
    """Turns forecasts into `TimeSeries` that look like the members they continue."""

    def __init__(self, layout: Layout, parameters: Sequence[str] = ()) -> None:
        """Prepare to write.

        With ``parameters``, the last axis holds those likelihood parameters, not samples.
        """
        self.layout = layout
        self.parameters = parameters
        self._makers: dict[tuple, _darts.SeriesMaker] = {}

    def __call__(self, position: int, tick: int, values: np.ndarray, stride: int = 1) -> TimeSeries:
        """Build a member's series of values (steps, components, samples), from ``tick`` on."""
        components, attrs, dtype, name, unit = self.layout.members[position]
        key = (tick, len(values), stride, name, unit)
        maker = self._makers.get(key)
        if maker is None:
            index = self.layout.clock.index(tick, len(values), stride, name=name, unit=unit)
            maker = self._makers[key] = _darts.SeriesMaker(index)
        if self.parameters:
            components = pd.Index([f"{c}_{p}" for c in components for p in self.parameters])
            static = _for_parameters(attrs["static_covariates"], components)
            attrs = attrs | {"static_covariates": static, "hierarchy": None}
            values = values.reshape(len(values), len(components), 1)
        return maker(values.astype(dtype, copy=False), components, attrs)


def _for_parameters(static: pd.DataFrame | None, components: pd.Index) -> pd.DataFrame | None:
    """Give each component's static covariates to its parameters, under Darts' names for rows."""
    if static is None:
        return None
    if len(static) == 1 < len(components):
        return static.set_axis([DEFAULT_GLOBAL_STATIC_COV_NAME])
    rows = np.arange(len(static)).repeat(len(components) // len(static))
    return static.take(rows).set_axis(components)
