"""A sample, taken apart into its effects and what they leave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.adjustment import Adjusted, Adjustment
from darts_cnc._adjustment.backfitting import robust_rows
from darts_cnc._adjustment.closures import Closures
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.link import slowness, zero_shares
from darts_cnc._adjustment.ranges import Ranges
from darts_cnc._adjustment.rivals import Regressions, Rivals, panel_rate, regressions_of
from darts_cnc._adjustment.sample import Sample
from darts_cnc._panel.panel import Panel


class Observed(NamedTuple):
    """What counts of a sample's values. It is the same under any settings."""

    values: np.ndarray  # (n, T) NaN where missing, closed or set aside
    shown: np.ndarray  # (n, T) as `Screen.hidden` leaves them
    outages: np.ndarray  # (n,) how long one has lasted at the end
    robust: np.ndarray  # (n,) the series whose large errors may be clipped
    slowness: np.ndarray  # (n,)
    point: str

    @staticmethod
    def of(sample: Sample, closures: Closures, point: str) -> "Observed":
        exogenous = sample.context.exogenous
        values = closures.hidden(sample.values, exogenous)
        counted = np.where(sample.context.weights > 0, values, np.nan)
        shown, outages = sample.screen.hidden(values, exogenous.steps)
        zeros = zero_shares(counted[:, : sample.known])
        robust = robust_rows(zeros, point)
        return Observed(counted, shown, outages[:, -1].copy(), robust, slowness(zeros), point)


@dataclass(frozen=True)
class Decomposition:
    """A sample and its fitted effects."""

    sample: Sample
    effects: Effects
    values: np.ndarray  # (n, T) NaN where missing, closed or set aside
    outages: np.ndarray  # (n,) how long one has lasted at the end
    linked: np.ndarray  # (n, T) on the scale of the link, as `Screen.hidden` leaves them
    total: np.ndarray  # (n, T) of the effects
    lifts: np.ndarray  # (n, T or 1) the covariates' part of those
    robust: np.ndarray  # (n,) the series whose large errors may be clipped
    slowness: np.ndarray  # (n,)
    point: str
    ranges: Ranges | None = None
    rivals: Rivals | None = None

    @staticmethod
    def of(
        sample: Sample, seen: Observed, effects: Effects, parts: list[np.ndarray] | None
    ) -> "Decomposition":
        """Apply the effects to the sample. ``parts`` are as in `Effects.planned`."""
        factors = effects.shifts.factors(sample.context.exogenous.ticks)
        linked = effects.link.transform(seen.shown * factors)
        total = effects.total(sample.context.exogenous, parts)
        return Decomposition(
            sample,
            effects,
            seen.values * factors,
            seen.outages,
            linked,
            total,
            effects.planned(sample.context.exogenous, parts),
            seen.robust,
            seen.slowness,
            seen.point,
        )

    def panel_rivalry(self) -> float:
        """Return the rate at which members take each other's sales, in a sample of the panel."""
        return panel_rate(self._rivalry()[1]) if self.effects.covariates else 0.0

    def _rivalry(self) -> tuple[Panel, Iterator[Regressions]]:
        """Return the lifts that act on rivals, and each cluster's regression on these."""
        effects, context, (n, count) = self.effects, self.sample.context, self.linked.shape
        acting = effects.rival_lifts(context.exogenous, self.lifts)
        counted = np.where(np.isnan(self.linked), 0, acting).ravel()
        lifts = Panel(counted, count * np.arange(n + 1), self.sample.ends)
        left = np.where(effects.moving[:, None], self.linked - self.total, np.nan)
        return lifts, regressions_of(left, lifts, effects.link.size, context)

    def completed(self, rivalry: float) -> "Decomposition":
        """Add what only a final fit needs of covariates: their ranges, and the cluster's rivals."""
        effects, context = self.effects, self.sample.context
        if (term := effects.covariates) is None:
            return self
        (n, count), total, (lifts, clusters) = self.linked.shape, self.total, self._rivalry()
        own = self.lifts
        rivals, factors = Rivals.of(clusters, n, rivalry)
        if len((edges := rivals.edges(context.sizes)).rows):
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
            self.linked - self.total, self.total, self.lifts, self.sample.lengths, self.sample.ends
        )

    @property
    def adjustment(self) -> Adjustment:
        return Adjustment(self.sample.screen, self.effects, self.ranges, self.rivals)

    @cached_property
    def floors(self) -> np.ndarray:
        """Return the least forecast (n,) of each series: zero, unless it has been negative."""
        return np.where((self.values < 0).any(1), -np.inf, 0)

    def in_units(self, adjusted: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Turn forecasts (n, ...) of these columns (n or 1, ...) into the series' units.

        A column beyond the end repeats the effects of the last.
        """
        return self.adjustment.in_units(adjusted + at_columns(self.total, columns), self.floors)


def at_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return (n, ...) each row of values (n or 1, T) at its columns, or at the nearest it has."""
    rows = np.arange(len(values)).reshape(-1, *[1] * (columns.ndim - 1))
    return values.take(rows * values.shape[1] + columns.clip(0, values.shape[1] - 1))
