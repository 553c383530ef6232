"""All that is fitted of the errors of n series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._estimator.link import Link
from darts_cnc._estimator.spread.distribution import Distribution, Outlook
from darts_cnc._estimator.spread.noise import Noise
from darts_cnc._estimator.spread.paths import Drift
from darts_cnc._estimator.spread.phases import Cycles, factors_at
from darts_cnc._estimator.spread.tails import Tails
from darts_cnc._estimator.spread.unrest import Unrest
from darts_cnc._estimator.spread.widening import Widening
from darts_cnc._estimator.spread.zeros import Zeros

_LONGEST_GAP = 1000


@dataclass(frozen=True)
class Calibration:
    """How held-out errors differ from those that the fit has seen. It is the panel's."""

    corrections: np.ndarray  # (knots,) logarithms of factors
    tails: Tails
    drift: Drift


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
class Spread:
    season: int  # for steps that have no hour and no weekday
    calibration: Calibration
    zeros: Zeros
    noise: Noise
    widening: Widening
    unrest: Unrest

    def outlook(self, cases: Cases, link: Link, floors: np.ndarray) -> Outlook:
        zeros = replace(self.zeros, least=self.zeros.least * (floors == 0))
        chances, sizes = zeros.sales(cases.forecasts)
        centres, horizon = link.forward(sizes), sizes.shape[1]
        # After a gap, the first step is that much further from the last value.
        steps = np.minimum(cases.missing, _LONGEST_GAP)[:, None] + np.arange(horizon)
        growth = self.widening.at(steps.max() + 1, self.calibration.corrections) ** 2
        first, growth = growth[:, :1], np.take_along_axis(growth, steps, 1)
        phases = np.broadcast_to(factors_at(self.noise.phases, cases.cycles) ** 2, sizes.shape)
        # An error is that of its own step, plus what lasts of those before it.
        before = (phases.cumsum(1) - phases + steps[:, :1]) / np.maximum(steps, 1)
        scales = np.sqrt(phases * first + before * (growth - first).clip(0))
        scales *= self.noise.at(centres) * self.unrest.at(cases.windows, cases.past, horizon)
        roots = Distribution(self.calibration.tails, chances, centres, scales)
        return Outlook(roots, link, zeros, floors)

    def take(self, rows: np.ndarray) -> "Spread":
        return replace(
            self,
            zeros=self.zeros.take(rows),
            noise=self.noise.take(rows),
            widening=self.widening.take(rows),
            unrest=self.unrest.take(rows),
        )

    @staticmethod
    def join(parts: Sequence["Spread"]) -> "Spread":
        return replace(
            parts[0],
            zeros=Zeros.join([part.zeros for part in parts]),
            noise=Noise.join([part.noise for part in parts]),
            widening=Widening.join([part.widening for part in parts]),
            unrest=Unrest.join([part.unrest for part in parts]),
        )
