"""Covariates, their codes, and sample weights, aligned with the rows of a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, TypeAlias

import numpy as np
from darts import TimeSeries

from darts_cnc._numerics.arrays import bounds_of, ranges
from darts_cnc._numerics.records import Ints
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.matching import component_order, culprit_of, per_member
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.series import Layout, SeriesLike, read_series
from darts_cnc._runtime.call import Caveats, first_few

KINDS = PAST, FUTURE = "past_covariates", "future_covariates"
# What the user gave, by kind.
GivenCovariates: TypeAlias = dict[str, "SeriesLike | Covariates | None"]


@dataclass(frozen=True)
class Covariates:
    """One kind of covariates. A `TimeSeries` that many series share is stored once."""

    panel: Panel
    columns: Annotated[Ints, "n width"]  # the rows of ``panel`` that belong to each target series
    names: Annotated[list[str], "width"]

    def take(self, rows: np.ndarray) -> "Covariates":
        needed, columns = np.unique(self.columns[rows], return_inverse=True)
        return Covariates(self.panel.take(needed), columns.reshape(len(rows), -1), self.names)

    def since(self, ticks: np.ndarray) -> "Covariates":
        """Drop what lies before the tick of each target series."""
        starts = self.panel.ends - 1
        np.minimum.at(starts, self.columns, ticks[:, None])
        cut = self.panel.cut(np.arange(len(starts)), starts, self.panel.ends)
        return Covariates(cut, self.columns, self.names)

    def beside(self, other: "Covariates") -> "Covariates":
        a = self.panel
        b = other.panel
        bounds = bounds_of(np.concatenate([a.lengths, b.lengths]))
        panel = Panel(
            np.concatenate([a.values, b.values]), bounds, np.concatenate([a.ends, b.ends])
        )
        columns = np.hstack([self.columns, other.columns + len(a)])
        return Covariates(panel, columns, self.names + other.names)

    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first tick, and the one after the last, at which each series has all."""
        return self.panel.starts[self.columns].max(1), self.panel.ends[self.columns].min(1)

    def stretches(self, rows: np.ndarray, firsts: np.ndarray, count: int) -> np.ndarray:
        """Cut out (rows, width, count) from each of ``firsts`` on, with NaN outside the spans."""
        columns = self.columns[rows]
        found = self.panel.stretches(columns.ravel(), firsts.repeat(columns.shape[1]), count)
        return found.reshape(*columns.shape, count)


def read_covariates(
    given: SeriesLike | Covariates,
    targets: tuple[Layout, Panel | None],
    argument: str,
    gaps: Caveats | None,
    names: list[str] | None = None,
) -> Covariates:
    """Read one kind of covariates, in the order of these ``names``, or else of the first series.

    Missing values are noted in ``gaps``, or without it refused.
    """
    layout = targets[0]
    found = given if isinstance(given, Covariates) else _read(given, targets, argument, names)
    if gaps is None:
        found = replace(found, panel=found.panel.from_first_value())
    panel = found.panel
    gappy = np.flatnonzero(((panel.gaps() > 0) | (panel.lengths == 0))[found.columns].any(1))
    if gaps is not None:
        text = f"The `{argument}` have missing values, which count as usual for their time of year"
        gaps.add(text, gappy, layout.describe)
    elif len(gappy):
        raise ValueError(
            f"The `{argument}` of {first_few(gappy, layout.describe)} have missing values. "
            "Fill them first, for example with darts.utils.missing_values.fill_missing_values."
        )
    return found


def _read(
    given: SeriesLike, targets: tuple[Layout, Panel | None], argument: str, names: list[str] | None
) -> Covariates:
    layout = targets[0]
    items = per_member(given, layout, argument, targets[1])
    like = "the first series has" if names is None else "`fit` had"
    names = names or items[0].components.tolist()
    distinct: dict[int, TimeSeries] = {}
    orders = []
    plain = list(range(len(names)))
    for position, item in enumerate(items):
        if id(item) not in distinct:
            distinct[id(item)] = item
            culprit = partial(culprit_of, argument, layout, position)
            own = list(item.components.values)
            if len(own) != len(names):
                raise ValueError(
                    f"{culprit()} have {len(own)} components, but {like} {len(names)}. "
                    "Give all the same."
                )
            orders.append(plain if own == names else component_order(own, names, culprit))
    position_of = dict(zip(distinct, range(len(distinct))))
    own_layout, panel = read_series(list(distinct.values()), layout.clock, argument, trim=False)
    columns = np.array(orders) + own_layout.bounds[:-1, None]
    columns = columns[[position_of[id(item)] for item in items]].repeat(layout.widths, 0)
    return Covariates(panel, columns, names)


@dataclass(frozen=True)
class Reach:
    """The first and the last tick that is read for each of these series."""

    rows: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray


def check_cover(covariates: Covariates, argument: str, layout: Layout, reach: Reach) -> None:
    """Refuse covariates that miss a tick within reach."""
    rows = reach.rows
    firsts = reach.firsts
    lasts = reach.lasts
    starts, ends = covariates.span()
    short = np.flatnonzero((starts[rows] > firsts) | (ends[rows] <= lasts))
    if len(short):
        time = layout.clock.time
        k = short[0]
        raise ValueError(
            f"The `{argument}` of {first_few(np.unique(rows[short]), layout.describe)} are too "
            f"short: the first of them must reach from {time(firsts[k])} to {time(lasts[k])}. "
            "Extend them, or use fewer covariate lags or a shorter horizon."
        )


GivenCategorical: TypeAlias = str | Sequence[str] | None
# By kind of covariates, then by component: the codes, ascending.
Codes: TypeAlias = Mapping[str, Mapping[str, tuple[float, ...]]]
MOST_CODES = 200  # a limit on work


def read_categorical(past: GivenCategorical, future: GivenCategorical) -> Codes:
    """Read the two arguments, or raise an error. No code has been seen as yet."""
    found = {}
    for kind, given in zip(KINDS, (past, future)):
        names = [given] if isinstance(given, str) else [] if given is None else given
        if not isinstance(names, list | tuple) or not all(isinstance(one, str) for one in names):
            raise ValueError(
                f"`categorical_{kind}` must be a name or a list of names, not {given!r}."
            )
        if names:
            found[kind] = dict.fromkeys(names, ())
    return found


def check_names(kind: str, categorical: Sequence[str], names: Sequence[str]) -> None:
    unknown = [name for name in categorical if name not in names]
    if unknown:
        there = f"the components are {list(names)}" if names else f"`fit` got no `{kind}`"
        raise ValueError(f"`categorical_{kind}` names {unknown}, but {there}.")


def seen_codes(known: Codes, covariates: Mapping[str, Covariates], ends: np.ndarray) -> Codes:
    """Add the codes that the series have had before their ends."""
    found: dict[str, dict[str, tuple[float, ...]]] = {kind: {} for kind in known}
    for kind, components in known.items():
        check_names(kind, list(components), covariates[kind].names if kind in covariates else [])
        panel = covariates[kind].panel
        columns = covariates[kind].columns
        for name, codes in components.items():
            rows, which = np.unique(
                columns[:, covariates[kind].names.index(name)], return_inverse=True
            )
            stops = panel.starts[rows]
            np.maximum.at(stops, which, ends)
            values = panel.cut(rows, panel.starts[rows], stops).values
            found[kind][name] = distinct_codes(np.append(values, codes), kind, name)
    return found


def distinct_codes(values: np.ndarray, kind: str, name: str) -> tuple[float, ...]:
    codes = np.unique(values[~np.isnan(values)])
    if len(codes) > MOST_CODES:
        raise ValueError(
            f"`categorical_{kind}`: {name!r} has {len(codes):,} codes, where {MOST_CODES} are the "
            "most. Merge the rare ones, or leave it out of that argument if it is an amount."
        )
    return tuple(codes.tolist())


def read_weights(given: SeriesLike | str, layout: Layout, panel: Panel, argument: str) -> Panel:
    """Read a weight for each value of the panel, from any form that Darts takes."""
    ticks = ranges(panel.starts, panel.lengths)
    owners = np.arange(len(panel)).repeat(panel.lengths)
    if isinstance(given, str):
        if given not in ("linear", "exponential"):
            raise ValueError(
                f"`{argument}` must be 'linear', 'exponential' or series, not {given!r}."
            )
        age = (panel.ends[owners] - 1 - ticks) / max(panel.lengths.max() - 1, 1)
        return Panel(1 - age if given == "linear" else np.exp(-10 * age), panel.bounds, panel.ends)
    own_layout, weights = read_series(per_member(given, layout, argument), layout.clock, argument)
    shared = own_layout.widths == 1
    odd = np.flatnonzero(~shared & (own_layout.widths != layout.widths))
    if len(odd):
        raise ValueError(
            f"`{argument}` for {layout.describe_member(odd[0])} must have one component, or as "
            "many as the series."
        )
    rows = own_layout.bounds[:-1].repeat(layout.widths)
    for k in np.flatnonzero(~shared).tolist():
        names, wanted = (one.members[k].components.tolist() for one in (own_layout, layout))
        culprit = partial(culprit_of, argument, layout, k)
        rows[layout.bounds[k] : layout.bounds[k + 1]] += component_order(names, wanted, culprit)
    used = np.flatnonzero(panel.lengths)
    as_covariates = Covariates(weights, rows[:, None], [])
    check_cover(
        as_covariates, argument, layout, Reach(used, panel.starts[used], panel.ends[used] - 1)
    )
    values = weights.at(rows[owners], ticks)
    bad = np.unique(owners[~(values >= 0)])
    if len(bad):
        raise ValueError(
            f"`{argument}` is negative or missing for {first_few(bad, layout.describe)}. "
            "Use 0 to leave a value out."
        )
    return Panel(values, panel.bounds, panel.ends)


@dataclass(frozen=True)
class ExogenousSource:
    """Some rows of a panel, with what is known of them in advance."""

    clock: Clock
    covariates: Mapping[str, Covariates]
    rows: np.ndarray
