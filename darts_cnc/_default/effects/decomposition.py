"""A sample, taken apart into its effects and what they leave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from darts_cnc._default.effects.adjustment import Adjusted, Adjustment
from darts_cnc._default.effects.backfitting import robust_rows
from darts_cnc._default.effects.batch import Batch
from darts_cnc._default.effects.effects import Effects
from darts_cnc._default.effects.link import intermittency, zero_shares
from darts_cnc._default.effects.ranges import Ranges
from darts_cnc._default.effects.rivals import Regressions, Rivals, panel_rate, regressions_of
from darts_cnc._numerics.arrays import at_columns
from darts_cnc._panel.panel import Panel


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
        shifts = self.effects.shifts
        if (shifts.ratios == 1).all():
            return values
        return values * shifts.factors(self.batch.context.exogenous.ticks)

    def panel_rivalry(self) -> float:
        """Return the rate at which members take each other's sales, in a sample of the panel."""
        return panel_rate(self._rivalry()[1]) if self.effects.covariates else 0.0

    def _rivalry(self) -> tuple[Panel, Iterator[Regressions]]:
        """Return the lifts that act on rivals, and each cluster's regression on these."""
        effects = self.effects
        context = self.batch.context
        n, count = self.linked.shape
        acting = effects.rival_lifts(context.exogenous, self.lifts)
        counted = np.where(np.isnan(self.linked), 0, acting).ravel()
        lifts = Panel(counted, count * np.arange(n + 1), self.batch.ends)
        left = np.where(effects.moving[:, None], self.linked - self.total, np.nan)
        return lifts, regressions_of(left, lifts, effects.link.size, context)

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
