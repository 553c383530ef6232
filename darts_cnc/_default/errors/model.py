"""All that is fitted of the errors of n series, and the distribution that it gives a forecast.

    root of a value = root of its forecast + scale * error

The scale is that of ``spread.py``, and the error has the shape in ``tails.py``. A zero and a surge
each have a chance of their own.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.dynamics.interface import FilterState
from darts_cnc._default.effects.link import Link
from darts_cnc._default.errors.distribution import PredictiveDistribution, Tails
from darts_cnc._default.errors.rare_values import Surges, Zeros
from darts_cnc._numerics.records import Floats, PerSeries
from darts_cnc._panel.calendar import Dates


@dataclass(frozen=True)
class Calibration:
    """How the panel's held-out errors differ from those that a fit has seen."""

    corrections: Annotated[Floats, "knots"]  # logarithms of factors on the scales
    tails: Tails
    headroom: float = 1.0  # the share by which a value may exceed its series' highest


class Cycle(NamedTuple):
    """The places of some steps in a cycle. The arrays have the shape (n or 1, steps)."""

    phases: np.ndarray
    size: int  # the count of phases
    periods: np.ndarray  # consecutive numbers of the day, week or year that each step is in


class Cases(NamedTuple):
    """Forecasts, each of one series from one origin."""

    forecasts: np.ndarray  # (n, steps)
    steps: np.ndarray  # (steps,) ahead, from 1
    cycles: list[Cycle]  # as `Spread.cycles` gives them
    effects: np.ndarray  # (n, steps) on the linked scale
    lifts: np.ndarray  # (n, steps or 1) the covariates' part of those
    state: FilterState  # of the dynamics
    windows: np.ndarray  # (n, lookback) of their lags
    floors: np.ndarray  # (n,) the least that a value may be


class Sales(NamedTuple):
    """What is expected of each of some cases (n, steps)."""

    chances: np.ndarray  # that the value is not zero
    roots: np.ndarray  # of the value if it is not, on the scale of a `root_link`


@dataclass(frozen=True)
class Spread(PerSeries):
    """How large the errors of n series are."""

    sizes: Annotated[Floats, "n"]  # about the mean error of one step, on the scale of the root

    @abstractmethod
    def cycles(self, dates: Dates) -> list[Cycle]:
        """Return the places of these steps in the cycles by which errors differ."""

    @abstractmethod
    def scales(self, cases: Cases, sales: Sales, corrections: np.ndarray) -> np.ndarray:
        """Return the mean absolute errors (n, steps), times the `Calibration`'s factors."""


def root_link(link: Link, nonnegative: np.ndarray) -> Link:
    """Return the scale on which errors are about symmetric: the root, where a series has one."""
    return replace(link, power=np.where(nonnegative, 0.5, 1.0))


@dataclass(frozen=True)
class ErrorModel(PerSeries):
    calibration: Calibration
    zeros: Zeros
    surges: Surges
    spread: Spread

    def distribution(self, cases: Cases, link: Link) -> PredictiveDistribution:
        """Return the distribution of each case, on the scale of a `root_link`."""
        zeros = replace(self.zeros, least=self.zeros.least * (cases.floors == 0))
        chances, sizes = zeros.sales(cases.forecasts)
        centres = link.transform(sizes)
        scales = self.spread.scales(cases, Sales(chances, centres), self.calibration.corrections)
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
