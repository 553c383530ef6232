"""What a term of the effects is, and what it is fitted to."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar, Self

import numpy as np

from darts_cnc._default.exogenous import Exogenous
from darts_cnc._numerics.arrays import moving_mean
from darts_cnc._numerics.records import Floats, PerSeries, empty
from darts_cnc._panel.calendar import Dates

# Effects change, so the oldest value weighs this much against the newest. It is a prior belief.
_OLDEST_WEIGHT = 0.3
_LONGEST_HALF_LIFE = 4 * 365  # days


@dataclass(frozen=True)
class FitContext:
    """What stays the same in all passes of backfitting over one sample."""

    exogenous: Exogenous
    weights: np.ndarray  # (n, T) zero where a value is missing
    sizes: np.ndarray  # (clusters,)
    length: int  # of a typical history in the whole panel
    inertia: bool = False  # whether the lingering inputs count
    longest_period: int = 1  # of the seasons that are counted in steps
    cycle: np.ndarray | None = None  # (n or 1, T) the place in the longest short season
    cold_start: bool = False  # whether each series has a prior of its own, in place of the panel's

    @property
    def dates(self) -> Dates:
        return self.exogenous.dates

    @property
    def days(self) -> float:
        """Return the days that a typical history lasts, or NaN for an integer index."""
        return self.length * self.dates.clock.mean_step_days

    @property
    def window(self) -> int:
        """Return how far `local_mean` reaches to each side: odd, and no less than a season."""
        days = self.dates.step_days
        usual = 15 if 0.9 < days < 2 else round(7.5 / days) if days < 1 else 9
        return max(usual, self.longest_period) | 1

    def local_mean(self, values: np.ndarray) -> np.ndarray:
        """Return the centred moving mean of (n, T), around which effects are measured."""
        return moving_mean(values, self.weights, self.window)

    @cached_property
    def seen(self) -> np.ndarray:
        """Return 1 for each value that has weight, and else 0."""
        return 1.0 * (self.weights > 0)

    @cached_property
    def discounted(self) -> np.ndarray:
        """Return the weights, discounted exponentially by the age of each value."""
        later = (self.weights[:, ::-1] > 0).cumsum(1, np.int32)[:, ::-1]
        rates = np.log(_OLDEST_WEIGHT) / np.maximum(later[:, :1], 1)
        days = self.dates.step_days
        if days >= 28:  # Such histories span decades.
            rates = np.minimum(rates, np.log(0.5) * days / _LONGEST_HALF_LIFE)
        return self.weights * np.exp(rates * later)


@dataclass(frozen=True)
class PartialResidual:
    """What the other terms leave of the linked series, in one pass."""

    values: np.ndarray  # (n, T)
    local_mean: np.ndarray  # (n, T) of what all terms leave
    weights: np.ndarray  # (n, T) the discounted ones, and less for outliers
    noise: np.ndarray  # (n,) the variance around the local mean


@dataclass(frozen=True)
class Term(PerSeries):
    """Something known in advance that adds to a linked series.

    A term starts out with empty arrays. Once fitted, its shared fields hold the panel's part,
    and it serves as the prior when other series are fitted.
    """

    name: ClassVar[str]
    switch: ClassVar[str | None] = None  # the name in the setting `calendar` that turns it on
    slow: ClassVar[bool] = False  # whether a few more weeks of data hardly change it
    refines: ClassVar[bool] = False  # whether it waits for the second pass

    panel: Annotated[Floats, "features"] = empty()  # the coefficients of the panel as a whole

    @property
    def is_fitted(self) -> bool:
        return len(self.panel) > 0

    def is_on(self, calendar: Sequence[str] | None) -> bool:
        return calendar is None or self.switch is None or self.switch in calendar

    @abstractmethod
    def applies(self, context: FitContext) -> bool:
        """Say whether data of this frequency and length can have the term."""

    def cycle(self, dates: Dates) -> np.ndarray | None:
        """Return each step's place in a short cycle, if the term has a value for each place."""
        return None

    @abstractmethod
    def fitter(
        self, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], tuple[Self, np.ndarray]]:
        """Return the function that fits the term in each pass, given the fit of the last pass.

        It gives the new term and its values (n, T). If this term is not yet fitted, the sample
        stands for the panel. In a cold start, this term has a row for each series to start from.
        """

    @property
    @abstractmethod
    def points(self) -> np.ndarray:
        """Return coordinates (n, d) whose distances are about those between the effects."""

    @abstractmethod
    def at(self, exogenous: Exogenous) -> np.ndarray:
        """Return the term's values, of shape (n or 1, T)."""
