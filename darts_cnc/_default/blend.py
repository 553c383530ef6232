"""Another model's part in a forecast: what it reads, and how much of it counts.

    forecast = (1 - share) * default + share * inverse link(its forecast + effects)

That is a linear combination of forecasts (Bates and Granger, 1969).
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from darts_cnc._default.effects.adjustment import Adjustment
from darts_cnc._default.errors.distribution import PredictiveDistribution
from darts_cnc._numerics.arrays import hats
from darts_cnc._numerics.records import Flags, Floats, Ints, PerSeries
from darts_cnc._panel.panel import Panel
from darts_cnc._wrapped.other_model import OtherForecast

_LOWER_DECILE = 0.1
_KNOT_RATIO = 4


def knots_to(horizon: int) -> np.ndarray:
    """Return the steps ahead at which shares are measured."""
    count = max(2, 1 + round(np.log(horizon) / np.log(_KNOT_RATIO)))
    return np.unique(np.geomspace(1, horizon, count).round().astype(np.int64))


def step_hats(horizon: int, knots: np.ndarray) -> np.ndarray:
    return hats(np.arange(1, horizon + 1), knots)


def context_windows(
    series: Panel, rows: np.ndarray, origins: np.ndarray, length: int
) -> np.ndarray:
    """Return what the other model reads: the values before each origin, or NaN outside a series.

    The series are the linked values less the effects.
    """
    return series.stretches(rows, origins - length, length).astype(np.float32)


@dataclass(frozen=True)
class Shares(PerSeries):
    """Each series' share, and what it does to its intervals, at a few steps ahead."""

    knots: Annotated[Ints, "knots"]  # steps, from 1
    # Whether the model's own quantiles get that share of an interval.
    spreads: Annotated[Flags, "knots"]
    values: Annotated[Floats, "n knots"]
    widths: Annotated[Floats, "n knots"]  # logarithms of factors on the intervals
    limit: float = np.inf  # how far the other forecast may lie from the default's, in its scales

    def limited(self, other: np.ndarray, default: PredictiveDistribution) -> np.ndarray:
        """Draw the other model's forecasts (n, steps) to within the limit."""
        roots = default.link.transform(default.forecasts)
        reach = self.limit * default.scales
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

    context: int  # the steps of history that it reads
    labels: list[str]  # of the series on which it was tried
    # Row 0 is for any other series, and row 1 for any other whose mean is intermittent. Then come
    # the series of the labels.
    shares: Annotated[Shares, "Tried"]

    def of_series(self, shares: Shares, labels: list[str]) -> Shares:
        """Give their own shares to those of these series on which the model was tried."""
        places = {label: 2 + k for k, label in enumerate(self.labels)}
        rows = [places.get(label, len(places) + 2 + k) for k, label in enumerate(labels)]
        return Shares.join([self.shares, shares]).take(np.array(rows))


def blended(default: np.ndarray, other: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    return default + shares * np.where(np.isfinite(other), other - default, 0)


def other_in_units(
    other: OtherForecast, adjustment: Adjustment, effects: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Return the other model's centres and any deciles in the series' units, on a new axis."""
    linked = other.centres + effects
    offsets = (0,) if other.spreads is None else (0, -other.spreads, other.spreads)
    return np.array([adjustment.in_units(linked + one, floors) for one in offsets])
