"""Another model's part in a forecast: what it reads, and how much of it counts.

    forecast = (1 - share) * default + share * inverse link(its forecast + effects)

That is a linear combination of forecasts (Bates and Granger, 1969).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.adjustment import Adjustment
from darts_cnc._linear.interpolation import hats
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._panel.panel import Panel
from darts_cnc._uncertainty.distribution import PredictiveDistribution

_LOWER_DECILE = 0.1
_KNOT_RATIO = 4


def knots_to(horizon: int) -> np.ndarray:
    """Return the steps ahead at which shares are measured."""
    count = max(2, 1 + round(np.log(horizon) / np.log(_KNOT_RATIO)))
    return np.unique(np.geomspace(1, horizon, count).round().astype(np.int64))


def step_hats(horizon: int, knots: np.ndarray) -> np.ndarray:
    return hats(np.arange(1, horizon + 1), knots)


@dataclass(frozen=True)
class Context:
    """The history that the other model reads: the linked values less the effects."""

    length: int

    def windows(self, series: Panel, rows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Return the values before each origin, with NaN outside a series."""
        return series.stretches(rows, origins - self.length, self.length).astype(np.float32)


@dataclass(frozen=True)
class Shares(PerSeries):
    """Each series' share, and what it does to its intervals, at a few steps ahead."""

    shared = ("knots", "spreads", "limit")

    knots: np.ndarray  # (knots,) steps, from 1
    spreads: np.ndarray  # (knots,) whether the model's own quantiles get that share of an interval
    values: np.ndarray  # (n, knots)
    widths: np.ndarray  # (n, knots) logarithms of factors on the intervals
    limit: float = np.inf  # how far the other forecast may lie from the default's, in its scales

    def limited(self, other: np.ndarray, default: PredictiveDistribution) -> np.ndarray:
        """Draw the other model's forecasts (n, steps) to within the limit."""
        roots, reach = default.link.transform(default.forecasts), self.limit * default.scales
        return other.clip(default.link.inverse(roots - reach), default.link.inverse(roots + reach))

    def at(self, count: int) -> np.ndarray:
        return self.values @ step_hats(count, self.knots).T

    def widened(
        self, found: PredictiveDistribution, deciles: np.ndarray | None
    ) -> PredictiveDistribution:
        """Return the distribution with the blend's scales.

        ``deciles`` (2, n, steps) are the other model's lowest and highest, in the series' units.
        After its first chunk they are NaN, and their ratio to the default's interval is held.
        """
        count = found.scales.shape[1]
        basis = step_hats(count, self.knots)
        factors = np.exp(self.widths @ basis.T)
        if self.spreads.any() and deciles is not None:
            low, high = map(found.link.transform, deciles)
            ratios = (high - low) / np.where(found.scales > 0, 2 * found.scales, np.nan)
            # The scale is that of a sale, so a decile that may be a zero says nothing of it.
            ratios[found.chances < 1 - _LOWER_DECILE] = np.nan
            last = np.maximum.accumulate(np.isfinite(ratios) * np.arange(count), 1)
            ratios = np.nan_to_num(np.take_along_axis(ratios, last, 1), nan=1.0)
            factors *= 1 + self.at(count) * (basis @ self.spreads) * (ratios - 1)
        return replace(found, scales=found.scales * factors)


@dataclass(frozen=True)
class Blend:
    """What a sample of the clusters has settled of the other model."""

    context: Context
    labels: list[str]  # of the series on which it was tried
    shares: Shares  # of any other series; of any other intermittent mean; and then of those

    def of_series(self, shares: Shares, labels: list[str]) -> Shares:
        """Give their own shares to those of these series on which the model was tried."""
        places = {label: 2 + k for k, label in enumerate(self.labels)}
        rows = [places.get(label, len(places) + 2 + k) for k, label in enumerate(labels)]
        return Shares.join([self.shares, shares]).take(np.array(rows))


class OtherForecast(NamedTuple):
    """What the other model makes of a `Context`, as (n, origins, horizon). NaN is no forecast."""

    centres: np.ndarray
    spreads: np.ndarray | None  # half the width of its 80% interval, if it has one

    def in_units(
        self, adjustment: Adjustment, effects: np.ndarray, floors: np.ndarray
    ) -> np.ndarray:
        """Return the centres, and then any deciles, on a new first axis."""
        linked = self.centres + effects
        offsets = (0,) if self.spreads is None else (0, -self.spreads, self.spreads)
        return np.array([adjustment.in_units(linked + one, floors) for one in offsets])


def blended(default: np.ndarray, other: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    return default + shares * np.where(np.isfinite(other), other - default, 0)
