"""The fitted adjustment: from series to what their effects leave, and from its forecasts back."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from darts_cnc._default.effects.effects import Effects
from darts_cnc._default.effects.ranges import Beyond, Ranges
from darts_cnc._default.effects.rivals import Rivals
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._default.screening.screen import Screen
from darts_cnc._numerics.arrays import bounds_of
from darts_cnc._numerics.records import Floats, Ints, PerSeries
from darts_cnc._numerics.scalar import ScalarAR
from darts_cnc._panel.panel import History, Panel


@dataclass(frozen=True)
class Adjusted(PerSeries):
    """What the effects leave of n series. Column ``T - 1`` is each series' own last step."""

    values: Annotated[Floats, "n steps"]  # NaN where a value is missing, closed or set aside
    effects: Annotated[Floats, "n steps"]  # what was taken out
    lifts: Annotated[Floats, "n steps_or_1"]  # the covariates' part of that
    lengths: Annotated[Ints, "n"]
    ends: Annotated[Ints, "n"]  # the panel's clock one step after each series' end

    def columns(self, rows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Return the last column before each origin, or the nearest that there is."""
        count = self.values.shape[1]
        return (origins - self.ends[rows] + count - 1).clip(0, count - 1)

    def flat(self, values: np.ndarray) -> Panel:
        """Return an array (n, T) of the same steps without its padding."""
        inside = np.arange(values.shape[1], 0, -1) <= self.lengths[:, None]
        return Panel(values[inside], bounds_of(self.lengths), self.ends)

    def history(self, filler: ScalarAR) -> History:
        """Return the series with each gap filled from the steps before it."""
        return History.of(self.flat(self.values), filler)


@dataclass(frozen=True)
class Adjustment(PerSeries):
    screen: Screen
    effects: Effects
    # These two are None without covariates, and in the rough fits of a search.
    ranges: Ranges | None = None
    rivals: Rivals | None = None

    def inside(self, exogenous: Exogenous) -> tuple[Exogenous, Beyond | None]:
        return self.ranges.inside(exogenous) if self.ranges else (exogenous, None)

    def _past(self, exogenous: Exogenous) -> tuple[Exogenous, Beyond | None]:
        """Cut the inputs of a history to their ranges, and make the stray ones unknown."""
        believed = self.screen.believed(exogenous.covariates, exogenous.ticks)
        return self.inside(replace(exogenous, covariates=believed))

    def lifts(self, values: np.ndarray, exogenous: Exogenous) -> np.ndarray:
        """Return the lifts (n, T) that act on rivals, where the series have values that count."""
        values = self.effects.closures.hidden(values, exogenous)
        missing = np.isnan(self.screen.hidden(values, exogenous.steps)[0])
        return np.where(missing, 0, self.effects.rival_lifts(self._past(exogenous)[0]))

    def from_rivals(
        self, exogenous: Exogenous, sizes: np.ndarray, acting: np.ndarray
    ) -> np.ndarray:
        """Return what the other members' covariates add (n, T or 1), on the linked scale.

        The series are whole clusters of these sizes. ``acting`` (n, T) marks where each is on sale.
        """
        n, count = acting.shape
        edges = self.rivals.edges(sizes) if self.rivals else None
        if edges is None or not len(edges.rows):
            return np.zeros((n, 1))
        lifts = self.effects.rival_lifts(exogenous) * acting
        panel = Panel(lifts.ravel(), count * np.arange(n + 1), np.zeros(n, np.int64))
        return edges.taken(panel, np.arange(n), count) * self.effects.moving[:, None]

    def transform(
        self,
        values: np.ndarray,
        lengths: np.ndarray,
        exogenous: Exogenous,
        from_rivals: np.ndarray | float = 0.0,
    ) -> tuple[Adjusted, np.ndarray]:
        """Return what the effects leave of values (n, T), and the outages as in `Screen.hidden`.

        The series have these ``lengths``. Nothing looks ahead.
        """
        effects = self.effects
        exogenous, beyond = self._past(exogenous)
        values = effects.closures.hidden(values, exogenous)
        values, outages = self.screen.hidden(values, exogenous.steps)
        values = values * effects.shifts.factors(exogenous.ticks)
        parts = [term.at(exogenous) for term in effects.terms]
        total = effects.total(exogenous, parts) + from_rivals
        if beyond:
            values = values / beyond.factors
            total = total + beyond.shifts.sum(1)
        left = effects.link.transform(values) - total
        lifts = effects.planned(exogenous, parts)
        ends = np.broadcast_to(exogenous.ticks[:, -1] + 1, len(values)).copy()
        return Adjusted(left, total, lifts, lengths, ends), outages

    def in_units(self, linked: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """Undo the link on (n, ...), in place, and keep each series above its floor."""
        values = self.effects.link.inverse(linked)
        np.maximum(values.T, floors, out=values.T)
        return values
