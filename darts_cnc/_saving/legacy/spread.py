"""The size of the errors in models of releases 0.2 and 0.3. No number here may change.

    size * (forecast / height) ** power * volatility(h) * growth(h), with a factor for the phase

It also limits the other model of a blend, and so is part of some point forecasts.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from darts_cnc._default.effects.seasons import day_slots
from darts_cnc._default.errors.model import Cases, Cycle, Sales, Spread
from darts_cnc._numerics.records import AnyFloats, Floats, Ints
from darts_cnc._panel.calendar import Dates


@dataclass(frozen=True)
class FactorSpread(Spread):
    season: int
    power: float
    phases: Annotated[Floats, "phases"]  # factors, cycle after cycle
    knots: Annotated[Ints, "knots"]  # steps ahead
    # The logarithm of the error there, over the first step's.
    panel_growth: Annotated[Floats, "knots"]
    own_growth: Annotated[AnyFloats, "n knots"]  # departures from that
    heights: Annotated[Floats, "n"]  # the usual forecast
    usual_changes: Annotated[Floats, "n"]  # of the remainder

    def cycles(self, dates: Dates) -> list[Cycle]:
        if dates.step_days < 7:
            found = [day_slots(dates, 24), (dates.weekdays, 7)]
        else:
            count = min(self.season, 24)
            found = [(dates.ticks % self.season * count // self.season, count)]
        places = [(dates.expand(phases), count) for phases, count in found if count > 1]
        return [Cycle(phases, count, 0 * phases) for phases, count in places]

    def scales(self, cases: Cases, sales: Sales, corrections: np.ndarray) -> np.ndarray:
        passed = cases.state.missing[:, None] + np.arange(len(cases.steps))
        first = self._growth(np.ones_like(passed[:, :1]), corrections) ** 2
        lasting = (self._growth(passed + 1, corrections) ** 2 - first).clip(0)
        phases = np.ones(passed.shape)
        done = 0
        for cycle in cases.cycles:
            phases *= self.phases[done + cycle.phases] ** 2
            done += cycle.size
        before = (phases.cumsum(1) - phases + passed[:, :1]) / np.maximum(passed, 1)
        usual = self.heights[:, None] > 1e-30
        heights = np.where(
            usual, np.abs(sales.roots) / np.where(usual, self.heights[:, None], 1), 1
        )
        noise = self.sizes[:, None] * ((np.minimum(heights, 10) + 0.1) / 1.1) ** self.power
        return noise * np.sqrt(phases * first + before * lasting) * self._volatility(cases)

    def _growth(self, steps: np.ndarray, corrections: np.ndarray) -> np.ndarray:
        """Return factors at steps (n, T). They never fall, and go on as a power after the knots."""
        logs = self.panel_growth + corrections + self.own_growth
        falling = np.minimum.accumulate(logs[:, ::-1], 1)[:, ::-1]
        logs = (np.maximum.accumulate(logs, 1) + falling) / 2
        since = max(len(self.knots) - 3, 0)
        knots = np.log(self.knots)
        span = knots[-1] - knots[since]
        powers = (logs[:, -1:] - logs[:, since, None]) / span if span else 0.5 + 0 * logs
        slopes = np.hstack([np.diff(logs) / np.diff(knots), np.minimum(powers, 0.8)])
        before = np.searchsorted(self.knots, steps, "right") - 1
        start, slope = (np.take_along_axis(one, before, 1) for one in (logs, slopes))
        return np.exp(start + slope * (np.log(steps) - knots[before]))

    def _volatility(self, cases: Cases) -> np.ndarray:
        """Return a power of the weighted mean of the remainder's last changes, over the usual."""
        lag = self.season if 12 < self.season <= cases.windows.shape[1] / 2 else 1
        last = cases.windows[:, -32 - lag :]
        usual = np.where(self.usual_changes > 1e-30, self.usual_changes, np.inf)
        recent = np.nan_to_num(np.abs(last[:, lag:] - last[:, :-lag])) / usual[:, None]
        ages = np.arange(recent.shape[1])[::-1]
        weights = 0.85**ages * (ages >= cases.state.missing[:, None]) * (recent > 1e-9)
        total = (np.minimum(recent, 1e3) * weights).sum(1, keepdims=True)
        ratios = ((total + 0.5) / (weights.sum(1, keepdims=True) + 0.5)).clip(0.4, 10)
        fading = 0.2 + 0.8 / np.sqrt(np.arange(1, len(cases.steps) + 1))
        return np.maximum(ratios ** (0.5 * fading), ratios / 2 * (ratios > 2))
