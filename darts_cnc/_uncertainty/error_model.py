"""All that is fitted of the errors of n series."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.link import Link
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.distribution import Distribution, PredictiveDistribution
from darts_cnc._uncertainty.growth import ErrorGrowth
from darts_cnc._uncertainty.noise import Noise
from darts_cnc._uncertainty.paths import ExtraShocks
from darts_cnc._uncertainty.phases import Cycles, factors_at
from darts_cnc._uncertainty.tails import Tails
from darts_cnc._uncertainty.volatility import Volatility
from darts_cnc._uncertainty.zeros import Zeros

_LONGEST_GAP = 1000


@dataclass(frozen=True)
class Calibration:
    """How held-out errors differ from those that the fit has seen. It is the panel's."""

    corrections: np.ndarray  # (knots,) logarithms of factors
    tails: Tails
    shocks: ExtraShocks


@dataclass(frozen=True)
class Cases:
    """Forecasts, each of one series from one origin."""

    forecasts: np.ndarray  # (n, T)
    cycles: Cycles
    windows: np.ndarray  # (n, lookback) of the rest
    past: Cycles  # of the recent ones among those steps
    missing: np.ndarray  # (n,) steps since the last value


def missing_steps(rest: np.ndarray) -> np.ndarray:
    """(n, T) after each step, how many have passed since the last value."""
    steps = np.arange(rest.shape[1])
    return steps - np.maximum.accumulate(np.where(np.isnan(rest), -1, steps), 1)


def root_link(link: Link, nonnegative: np.ndarray) -> Link:
    """The scale on which errors are about symmetric."""
    return replace(link, power=np.where(nonnegative, 0.5, 1.0))


@dataclass(frozen=True)
class ErrorModel(PerSeries):
    shared = ("season", "calibration")

    season: int  # for steps that have no hour and no weekday
    calibration: Calibration
    zeros: Zeros
    noise: Noise
    growth: ErrorGrowth
    volatility: Volatility

    def distribution(self, cases: Cases, link: Link, floors: np.ndarray) -> PredictiveDistribution:
        zeros = replace(self.zeros, least=self.zeros.least * (floors == 0))
        chances, sizes = zeros.sales(cases.forecasts)
        centres, horizon = link.transform(sizes), sizes.shape[1]
        # After a gap, the first step is that much further from the last value.
        steps = np.minimum(cases.missing, _LONGEST_GAP)[:, None] + np.arange(horizon)
        growth = self.growth.at(steps.max() + 1, self.calibration.corrections) ** 2
        first, growth = growth[:, :1], np.take_along_axis(growth, steps, 1)
        phases = np.broadcast_to(factors_at(self.noise.phases, cases.cycles) ** 2, sizes.shape)
        # An error is that of its own step, plus what lasts of those before it.
        before = (phases.cumsum(1) - phases + steps[:, :1]) / np.maximum(steps, 1)
        scales = np.sqrt(phases * first + before * (growth - first).clip(0))
        scales *= self.noise.at(centres) * self.volatility.at(cases.windows, cases.past, horizon)
        roots = Distribution(self.calibration.tails, chances, centres, scales)
        return PredictiveDistribution(roots, link, zeros, floors)
