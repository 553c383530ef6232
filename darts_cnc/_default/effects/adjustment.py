"""From series to what their effects leave, and back: for any history, and for a fit's own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from darts_cnc._default.effects.backfitting import robust_rows
from darts_cnc._default.effects.batch import Batch
from darts_cnc._default.effects.effects import Effects
from darts_cnc._default.effects.link import intermittency, zero_shares
from darts_cnc._default.effects.ranges import Beyond, Ranges
from darts_cnc._default.effects.rivals import Regressions, Rivals, panel_rate, regressions_of
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._default.screening.screen import Screen
from darts_cnc._numerics.arrays import at_columns, bounds_of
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


@dataclass(frozen=True)
class Decomposition:
    """A sample and its fitted effects."""

    batch: Batch
    effects: Effects
    counted: np.ndarray  # (n, T) NaN where missing, closed or set aside
    shown: np.ndarray  # (n, T) as `Screen.hidden` leaves them
    outages: np.ndarray  # (n,) how long one has lasted at the end
    total: np.ndarray  # (n, T) of the effects
    lifts: np.ndarray  # (n, T or 1) the covariates' part of those
    robust: np.ndarray  # (n,) the series whose large errors may be clipped
    intermittency: np.ndarray  # (n,)
    point: str
    ranges: Ranges | None = None
    rivals: Rivals | None = None

    @staticmethod
    def of(batch: Batch, effects: Effects, parts: list[np.ndarray], point: str) -> "Decomposition":
        """Apply the effects to the batch. ``parts`` are as in `Effects.planned`."""
        exogenous = batch.context.exogenous
        values = effects.closures.hidden(batch.values, exogenous)
        counted = np.where(batch.context.weights > 0, values, np.nan)
        shown, outages = batch.screen.hidden(values, exogenous.steps)
        zeros = zero_shares(counted[:, : batch.known])
        return Decomposition(
            batch=batch,
            effects=effects,
            counted=counted,
            shown=shown,
            outages=outages[:, -1].copy(),
            total=effects.total(exogenous, parts),
            lifts=effects.planned(exogenous, parts),
            robust=robust_rows(zeros, point),
            intermittency=intermittency(zeros),
            point=point,
        )

    def with_effects(self, effects: Effects, parts: list[np.ndarray]) -> "Decomposition":
        """Apply other effects, which have the same closures."""
        exogenous = self.batch.context.exogenous
        total = effects.total(exogenous, parts)
        return replace(self, effects=effects, total=total, lifts=effects.planned(exogenous, parts))

    @cached_property
    def values(self) -> np.ndarray:
        """Return the counted values (n, T), at each series' present level."""
        return self._at_present_level(self.counted)

    @cached_property
    def linked(self) -> np.ndarray:
        """Return the shown values (n, T) likewise, on the scale of the link."""
        return self.effects.link.transform(self._at_present_level(self.shown))

    def _at_present_level(self, values: np.ndarray) -> np.ndarray:
        if (self.effects.shifts.ratios == 1).all():
            return values
        return values * self.effects.shifts.factors(self.batch.context.exogenous.ticks)

    def panel_rivalry(self) -> float:
        """Return the rate at which members take each other's sales, in a sample of the panel."""
        return panel_rate(self._rivalry()[1]) if self.effects.covariates else 0.0

    def _rivalry(self) -> tuple[Panel, Iterator[Regressions]]:
        """Return the lifts that act on rivals, and each cluster's regression on these."""
        context = self.batch.context
        n, count = self.linked.shape
        acting = self.effects.rival_lifts(context.exogenous, self.lifts)
        counted = np.where(np.isnan(self.linked), 0, acting).ravel()
        lifts = Panel(counted, count * np.arange(n + 1), self.batch.ends)
        left = np.where(self.effects.moving[:, None], self.linked - self.total, np.nan)
        return lifts, regressions_of(left, lifts, self.effects.link.size, context)

    def completed(self, rivalry: float) -> "Decomposition":
        """Add what only a final fit needs of covariates: their ranges, and the cluster's rivals."""
        effects = self.effects
        context = self.batch.context
        term = effects.covariates
        if term is None:
            return self
        n, count = self.linked.shape
        total = self.total
        lifts, clusters = self._rivalry()
        own = self.lifts
        rivals, factors = Rivals.of(clusters, n, rivalry)
        edges = rivals.edges(context.sizes)
        if len(edges.rows):
            effects = effects.with_covariates(replace(term, coefs=term.coefs * factors[:, None]))
            lifts = replace(lifts, values=lifts.values * factors.repeat(count))
            taken = edges.taken(lifts, np.arange(n), count) * effects.moving[:, None]
            total = total + own * (factors[:, None] - 1) + taken
            own = own * factors[:, None]
        ranges = Ranges.of(effects, self.linked, context)
        return replace(self, effects=effects, total=total, lifts=own, ranges=ranges, rivals=rivals)

    @cached_property
    def adjusted(self) -> Adjusted:
        return Adjusted(
            self.linked - self.total, self.total, self.lifts, self.batch.lengths, self.batch.ends
        )

    @property
    def adjustment(self) -> Adjustment:
        return Adjustment(self.batch.screen, self.effects, self.ranges, self.rivals)

    @cached_property
    def floors(self) -> np.ndarray:
        """Return the least forecast (n,) of each series: zero, unless it has been negative."""
        return np.where((self.values < 0).any(1), -np.inf, 0)

    def in_units(self, adjusted: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Turn forecasts (n, ...) of these columns (n or 1, ...) into the series' units.

        A column beyond the end repeats the effects of the last.
        """
        return self.adjustment.in_units(adjusted + at_columns(self.total, columns), self.floors)
