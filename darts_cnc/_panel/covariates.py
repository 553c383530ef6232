"""Covariates, encodings and sample weights, aligned with the rows of a panel."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from darts import TimeSeries
from darts.dataprocessing.encoders import SequentialEncoder

from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._panel.clock import Clock, lanes
from darts_cnc._panel.layout import Layout, as_list, read
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.caveats import first_few

KINDS = ("past_covariates", "future_covariates")


@dataclass(frozen=True)
class Covariates:
    """One kind of covariates. A `TimeSeries` that many series share is stored once."""

    panel: Panel
    columns: np.ndarray  # (n, width) the rows of ``panel`` that belong to each target series
    names: list[str]

    def take(self, rows: np.ndarray) -> "Covariates":
        needed, columns = np.unique(self.columns[rows], return_inverse=True)
        return Covariates(self.panel.take(needed), columns.reshape(len(rows), -1), self.names)

    def since(self, ticks: np.ndarray) -> "Covariates":
        """Without what lies before the tick of each target series."""
        starts = self.panel.ends - 1
        np.minimum.at(starts, self.columns, ticks[:, None])
        cut = self.panel.cut(np.arange(len(starts)), starts, self.panel.ends)
        return Covariates(cut, self.columns, self.names)

    def beside(self, other: "Covariates") -> "Covariates":
        a, b = self.panel, other.panel
        bounds = bounds_of(np.concatenate([a.lengths, b.lengths]))
        panel = Panel(
            np.concatenate([a.values, b.values]), bounds, np.concatenate([a.ends, b.ends])
        )
        columns = np.hstack([self.columns, other.columns + len(a)])
        return Covariates(panel, columns, self.names + other.names)

    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """The first tick, and the one after the last, at which each series has all of them."""
        return self.panel.starts[self.columns].max(1), self.panel.ends[self.columns].min(1)

    def features(self, rows: np.ndarray, origins: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """For origins (rows, k): (rows, k, lags * width), in Darts' order."""
        ticks = origins[:, :, None, None] + lags[:, None]
        return self.panel.at(self.columns[rows, None, None], ticks).reshape(*origins.shape, -1)


def per_member(given: Any, count: int, argument: str) -> list[TimeSeries]:
    """One `TimeSeries` for each member, from one for each or one for all."""
    items = as_list(given, argument)
    if isinstance(given, TimeSeries):
        return items * count
    if len(items) != count:
        raise ValueError(
            f"Got {len(items)} `{argument}` for {count} series. Pass one for each series, or a "
            "single TimeSeries for all."
        )
    return items


def read_covariates(given: Any, layout: Layout, argument: str) -> Covariates:
    items = per_member(given, len(layout.members), argument)
    for position, item in enumerate(items):
        if item.width != items[0].width:
            raise ValueError(
                f"The `{argument}` of {layout.describe_member(position)} have {item.width} "
                f"components, but the first series has {items[0].width}. Give all the same."
            )
    distinct = {id(item): item for item in items}
    position_of = dict(zip(distinct, range(len(distinct))))
    own_layout, panel = read(list(distinct.values()), layout.clock, argument)
    first = own_layout.bounds[[position_of[id(item)] for item in items]].repeat(layout.widths)
    columns = first[:, None] + np.arange(items[0].width)
    if len(gappy := np.flatnonzero(((panel.gaps() > 0) | (panel.lengths == 0))[columns].any(1))):
        raise ValueError(
            f"The `{argument}` of {first_few(gappy, layout.describe)} have missing values. "
            "Fill them first, for example with darts.utils.missing_values.fill_missing_values."
        )
    return Covariates(panel, columns, items[0].components.tolist())


def check_cover(
    covariates: Covariates,
    argument: str,
    layout: Layout,
    rows: np.ndarray,
    firsts: np.ndarray,
    lasts: np.ndarray,
) -> None:
    """Refuse covariates that miss a tick from ``firsts`` to ``lasts`` of these rows."""
    starts, ends = covariates.span()
    if len(short := np.flatnonzero((starts[rows] > firsts) | (ends[rows] <= lasts))):
        time, k = layout.clock.time, short[0]
        raise ValueError(
            f"The `{argument}` of {first_few(np.unique(rows[short]), layout.describe)} are too "
            f"short: the first of them must reach from {time(firsts[k])} to {time(lasts[k])}. "
            "Extend them, or use fewer covariate lags or a shorter horizon."
        )


def read_weights(given: Any, layout: Layout, panel: Panel, argument: str) -> Panel:
    """A weight for each value of the panel, from any form that Darts takes."""
    ticks, owners = ranges(panel.starts, panel.lengths), np.arange(len(panel)).repeat(panel.lengths)
    if isinstance(given, str):
        if given not in ("linear", "exponential"):
            raise ValueError(
                f"`{argument}` must be 'linear', 'exponential' or series, not {given!r}."
            )
        age = (panel.ends[owners] - 1 - ticks) / max(panel.lengths.max() - 1, 1)
        return Panel(1 - age if given == "linear" else np.exp(-10 * age), panel.bounds, panel.ends)
    own_layout, weights = read(
        per_member(given, len(layout.members), argument), layout.clock, argument
    )
    shared = own_layout.widths == 1
    if len(odd := np.flatnonzero(~shared & (own_layout.widths != layout.widths))):
        raise ValueError(
            f"`{argument}` for {layout.describe_member(odd[0])} must have one component, or as "
            "many as the series."
        )
    component = np.arange(len(panel)) - layout.bounds[:-1].repeat(layout.widths)
    rows = own_layout.bounds[:-1].repeat(layout.widths) + component * ~shared.repeat(layout.widths)
    used = np.flatnonzero(panel.lengths)
    as_covariates = Covariates(weights, rows[:, None], [])
    check_cover(as_covariates, argument, layout, used, panel.starts[used], panel.ends[used] - 1)
    values = weights.at(rows[owners], ticks)
    if len(bad := np.unique(owners[~(values >= 0)])):
        raise ValueError(
            f"`{argument}` is negative or missing for {first_few(bad, layout.describe)}. "
            "Use 0 to leave a value out."
        )
    return Panel(values, panel.bounds, panel.ends)


@dataclass(frozen=True)
class Encoding:
    """``add_encoders``, run once on the panel's whole span and shared by all its series.

    Only settings are kept. Any transformer is fitted again on the training span when needed.
    """

    add_encoders: dict[str, Any]
    settings: tuple  # as Darts' models hand them to their encoders
    start: int
    end: int

    def covariates(
        self, clock: Clock, starts: np.ndarray, ends: np.ndarray, n: int = 0
    ) -> dict[str, Covariates]:
        """Encodings for series with these spans, and for forecasts of n steps from their ends."""
        names = "input_chunk_length output_chunk_length takes_past_covariates "
        names += "takes_future_covariates lags_past_covariates lags_future_covariates"
        settings = dict(zip(names.split(), self.settings))
        encoder = SequentialEncoder(copy.deepcopy(self.add_encoders), **settings)
        if not encoder.encoding_available:
            raise ValueError(
                "`add_encoders` makes covariates that the cluster model does not take. "
                "Set `lags_past_covariates` or `lags_future_covariates` to match."
            )
        encoder.encode_train(_blank(clock, self.start, self.end))
        results, (distinct, lane) = [], np.unique(lanes(ends), return_inverse=True)
        for k in range(len(distinct)):
            start, end = starts[lane == k].min(), ends[lane == k].max()
            if n:
                blank = _blank(clock, start - sum(length or 0 for length in self.settings[:2]), end)
                results.append(encoder.encode_train_inference(n, blank))
            else:
                results.append(encoder.encode_train(_blank(clock, start, end)))
        found = {}
        for kind, by_lane in zip(KINDS, zip(*results)):
            if (first := by_lane[0]) is not None:
                columns = first.width * lane[:, None] + np.arange(first.width)
                found[kind] = Covariates(read(by_lane, clock)[1], columns, list(first.components))
        return found


def _blank(clock: Clock, start: int, end: int) -> TimeSeries:
    return TimeSeries(clock.index(start, end - start), np.zeros(end - start), copy=False)


def with_encodings(
    given: dict[str, Covariates], encoded: dict[str, Covariates]
) -> dict[str, Covariates]:
    both = {kind: given[kind].beside(encoded[kind]) for kind in given.keys() & encoded.keys()}
    return given | encoded | both
