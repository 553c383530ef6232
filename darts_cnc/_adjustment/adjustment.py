"""The fitted adjustment: from series to their remainder, and from its forecasts back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.drift import Drift
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.level import Level
from darts_cnc._adjustment.ranges import Beyond, Ranges
from darts_cnc._adjustment.reversion import Reversion
from darts_cnc._adjustment.rivals import Rivals
from darts_cnc._adjustment.trend import Trend
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._screening.screen import Screen


class KnownParts(NamedTuple):
    """What forecasts of n series from several origins know before the dynamics run."""

    baselines: np.ndarray  # (n, origins) the trend plus the level, at the last known step
    slopes: np.ndarray  # (n, origins) of the momentum
    effects: np.ndarray  # (n, origins, horizon) with the drifts, as they stood at the origin
    ahead: np.ndarray  # (horizon,) the offsets of the forecast steps from the origin
    floors: np.ndarray  # (n,) the least that a forecast may be


class Transformed(NamedTuple):
    """Series (n, T), taken apart."""

    adjusted: np.ndarray  # the linked values less the effects
    remainder: np.ndarray  # NaN where a value is missing, closed, set aside or a spike
    baselines: np.ndarray  # the trend plus the level, after each step
    slopes: np.ndarray  # as `Momentum.slopes` gives them
    drifts: list[np.ndarray]  # as `Drift.split` gives them
    outages: np.ndarray  # as `Screen.hidden` gives them


@dataclass(frozen=True)
class Adjustment(PerSeries):
    screen: Screen
    effects: Effects
    trend: Trend
    drift: Drift
    level: Level
    reversion: Reversion
    # These two are None without covariates, and in the rough fits of a search.
    ranges: Ranges | None = None
    rivals: Rivals | None = None

    def inside(self, exogenous: Exogenous) -> tuple[Exogenous, Beyond | None]:
        return self.ranges.inside(exogenous) if self.ranges else (exogenous, None)

    def lifts(self, values: np.ndarray, exogenous: Exogenous) -> np.ndarray:
        """Return the lifts (n, T) that act on rivals, where the series have values that count."""
        values = self.effects.closures.hidden(values, exogenous)
        missing = np.isnan(self.screen.hidden(values, exogenous.steps)[0])
        return np.where(missing, 0, self.effects.rival_lifts(self.inside(exogenous)[0]))

    def transform(
        self, values: np.ndarray, exogenous: Exogenous, from_rivals: np.ndarray | float = 0.0
    ) -> Transformed:
        """Take values (n, T) apart. Nothing looks ahead."""
        effects, (exogenous, beyond) = self.effects, self.inside(exogenous)
        values = effects.closures.hidden(values, exogenous)
        values, outages = self.screen.hidden(values, exogenous.steps)
        total = effects.total(exogenous) + from_rivals
        if beyond:
            values, total = values / beyond.factors, total + beyond.shifts.sum(1)
        adjusted = effects.link.transform(values) - total
        line, slopes = self.trend.path(adjusted, exogenous.ticks)
        left, drifts = self.drift.split(adjusted - line)
        remainder, levels = self.level.split(left)
        self.reversion.apply(remainder, levels, self.level.half_life)
        return Transformed(adjusted, remainder, levels + line, slopes, drifts, outages)

    def inverse(self, remainder: np.ndarray, known: KnownParts) -> np.ndarray:
        """Turn forecasts of the remainder (n, origins, horizon) into forecasts of the series."""
        return self.in_units(self.compose(remainder, known), known.floors)

    def compose(self, remainder: np.ndarray, known: KnownParts) -> np.ndarray:
        """Add up a forecast on the linked scale, in place. Every forecast is put together here."""
        linked = self.level.feed_back(remainder)
        linked += known.effects
        linked += known.baselines[..., None]
        if self.trend.damping:
            linked += self.trend.gained(known.slopes, known.ahead)
        return linked

    def in_units(self, linked: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """Undo the link on (n, ...), in place, and keep each series above its floor."""
        values = self.effects.link.inverse(linked)
        np.maximum(values.T, floors, out=values.T)
        return values
