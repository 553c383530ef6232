"""All that is fitted of the errors of n series, and the distribution that it gives a forecast.

    root of a value = root of its forecast + scale * error
    scale = noise(series, forecast, phase) * growth(series, step) * volatility(recent changes)

The error has the shape in ``tails.py``, and a zero and a surge each have a chance of their own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.link import Link
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.distribution import PredictiveDistribution
from darts_cnc._uncertainty.growth import ErrorGrowth
from darts_cnc._uncertainty.noise import Noise
from darts_cnc._uncertainty.phases import Cycles, factors_at
from darts_cnc._uncertainty.surges import Surges
from darts_cnc._uncertainty.tails import Tails
from darts_cnc._uncertainty.volatility import volatility
from darts_cnc._uncertainty.zeros import Zeros


@dataclass(frozen=True)
class Calibration:
    """How the panel's held-out errors differ from those that a fit has seen."""

    corrections: np.ndarray  # (knots,) logarithms of factors on the growth
    tails: Tails
    headroom: float = 1.0  # the share by which a value may exceed its series' highest


class Cases(NamedTuple):
    """Forecasts, each of one series from one origin."""

    forecasts: np.ndarray  # (n, T)
    cycles: Cycles
    windows: np.ndarray  # (n, lookback) of the remainder
    missing: np.ndarray  # (n,) steps since the last value
    floors: np.ndarray  # (n,) the least that a value may be


def missing_steps(remainder: np.ndarray) -> np.ndarray:
    """Count, after each step of (n, T), how many have passed since the last value."""
    steps = np.arange(remainder.shape[1])
    return steps - np.maximum.accumulate(np.where(np.isnan(remainder), -1, steps), 1)


def root_link(link: Link, nonnegative: np.ndarray) -> Link:
    """Return the scale on which errors are about symmetric: the root, where a series has one."""
    return replace(link, power=np.where(nonnegative, 0.5, 1.0))


@dataclass(frozen=True)
class ErrorModel(PerSeries):
    shared = ("season", "calibration")

    season: int  # for steps that have no hour and no weekday
    calibration: Calibration
    zeros: Zeros
    noise: Noise
    surges: Surges
    growth: ErrorGrowth
    usual_changes: np.ndarray  # (n,) of the remainder, against which volatility is measured

    def distribution(self, cases: Cases, link: Link) -> PredictiveDistribution:
        """Return the distribution of each case, on the scale of a `root_link`."""
        zeros = replace(self.zeros, least=self.zeros.least * (cases.floors == 0))
        chances, sizes = zeros.sales(cases.forecasts)
        centres, horizon = link.transform(sizes), sizes.shape[1]
        # After a gap, the first step is that much further from the last value.
        steps = cases.missing[:, None] + np.arange(horizon)
        first, growth = (
            self.growth.at(one + 1, self.calibration.corrections) ** 2
            for one in (0 * steps[:, :1], steps if cases.missing.any() else steps[:1])
        )
        phases = np.broadcast_to(factors_at(self.noise.phases, cases.cycles) ** 2, sizes.shape)
        # An error is that of its own step, plus what lasts of those before it.
        before = (phases.cumsum(1) - phases + steps[:, :1]) / np.maximum(steps, 1)
        scales = np.sqrt(phases * first + before * (growth - first).clip(0))
        scales *= self.noise.at(centres)
        scales *= volatility(cases.windows, cases.missing, self.usual_changes, self.season, horizon)
        return PredictiveDistribution(
            tails=self.calibration.tails,
            headroom=self.calibration.headroom,
            chances=chances,
            centres=centres,
            scales=scales,
            forecasts=cases.forecasts,
            added=np.minimum(self.surges.sizes[:, None] * cases.forecasts, link.highest[:, None]),
            link=link,
            zeros=zeros,
            surges=self.surges,
            floors=cases.floors,
        )
