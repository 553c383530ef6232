"""Covariates, aligned with the rows of a panel."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from darts import TimeSeries

from darts_cnc._linear.ragged import bounds_of
from darts_cnc._panel.layout import Layout, SeriesLike, read
from darts_cnc._panel.matching import culprit_of, order_of, per_member
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.caveats import Caveats, first_few

KINDS = PAST, FUTURE = "past_covariates", "future_covariates"
# What the user gave, by kind.
GivenCovariates: TypeAlias = dict[str, "SeriesLike | Covariates | None"]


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
        """Drop what lies before the tick of each target series."""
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
        """Return the first tick, and the one after the last, at which each series has all."""
        return self.panel.starts[self.columns].max(1), self.panel.ends[self.columns].min(1)

    def features(self, rows: np.ndarray, origins: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return the lags (rows, k, lags * width) at origins (rows, k), in Darts' order."""
        ticks = origins[:, :, None, None] + lags[:, None]
        return self.panel.at(self.columns[rows, None, None], ticks).reshape(*origins.shape, -1)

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
    orders, plain = [], list(range(len(names)))
    for position, item in enumerate(items):
        if id(item) not in distinct:
            distinct[id(item)] = item
            culprit = partial(culprit_of, argument, layout, position)
            if len(own := list(item.components.values)) != len(names):
                raise ValueError(
                    f"{culprit()} have {len(own)} components, but {like} {len(names)}. "
                    "Give all the same."
                )
            orders.append(plain if own == names else order_of(own, names, culprit))
    position_of = dict(zip(distinct, range(len(distinct))))
    own_layout, panel = read(list(distinct.values()), layout.clock, argument, trim=False)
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
    rows, firsts, lasts = reach.rows, reach.firsts, reach.lasts
    starts, ends = covariates.span()
    if len(short := np.flatnonzero((starts[rows] > firsts) | (ends[rows] <= lasts))):
        time, k = layout.clock.time, short[0]
        raise ValueError(
            f"The `{argument}` of {first_few(np.unique(rows[short]), layout.describe)} are too "
            f"short: the first of them must reach from {time(firsts[k])} to {time(lasts[k])}. "
            "Extend them, or use fewer covariate lags or a shorter horizon."
        )
