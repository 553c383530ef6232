"""What a term of the effects is, and what it is fitted to."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from darts_cnc._estimator.smoothing import blurred, mean_factors
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._panel.dates import Dates

_OLDEST_WEIGHT = 0.3  # against the newest value's: effects drift
_LONGEST_HALF_LIFE = 4 * 365  # days


@dataclass(frozen=True)
class Steps:
    """All that is known in advance of T consecutive steps of each of n series."""

    dates: Dates
    covariates: np.ndarray  # (n, q, T) an input is one component at one lag; NaN is unknown
    current: np.ndarray  # (q,) which inputs are a future covariate at the step itself
    lingering: np.ndarray  # (q,) which are the mean of one over the day before the step
    unseen: np.ndarray | None = None  # (q, T) steps since each input was last seen, where it was

    @property
    def ticks(self) -> np.ndarray:
        """(n or 1, T)."""
        return self.dates.spread(self.dates.ticks)

    def take(self, rows: np.ndarray, count: int) -> "Steps":
        """The last ``count`` steps of these series."""
        return replace(
            self,
            dates=self.dates.take(rows, count),
            covariates=self.covariates[rows, :, -count:],
            unseen=None if self.unseen is None else self.unseen[:, -count:],
        )


@dataclass(frozen=True)
class Design:
    """What stays the same in all passes over one batch."""

    steps: Steps
    weights: np.ndarray  # (n, T) zero where a value is missing
    sizes: np.ndarray  # (clusters,)
    length: int  # of a typical history in the whole panel
    inertia: bool = False  # whether the lingering inputs count
    cycle: np.ndarray | None = None  # (n or 1, T) the place in the day or week, if that is fitted
    lent: bool = False  # whether each series has a prior of its own, in place of the panel's

    @property
    def days(self) -> float:
        """That a typical history lasts. NaN for an integer index."""
        return self.length * self.steps.dates.clock.mean_step_days

    @property
    def window(self) -> int:
        """Half the width of the moving level that is taken out before any effect is measured."""
        days = self.steps.dates.step_days
        return 15 if 0.9 < days < 2 else round(7.5 / days) | 1 if days < 1 else 9

    def level(self, values: np.ndarray) -> np.ndarray:
        """The moving mean of (n, T)."""
        level = blurred(values * self.weights, self.window)
        level *= self._mean_factors
        return level

    @cached_property
    def _mean_factors(self) -> np.ndarray:
        return mean_factors(self.weights, self.window)

    @cached_property
    def fading(self) -> np.ndarray:
        """The weights, less for old values."""
        later = (self.weights[:, ::-1] > 0).cumsum(1)[:, ::-1]
        rates = np.log(_OLDEST_WEIGHT) / np.maximum(later[:, :1], 1)
        if (days := self.steps.dates.step_days) >= 28:  # Such histories span decades.
            rates = np.minimum(rates, np.log(0.5) * days / _LONGEST_HALF_LIFE)
        return self.weights * np.exp(rates * later)


@dataclass(frozen=True)
class Remainder:
    """What the other terms leave of the linked series, in one pass."""

    values: np.ndarray  # (n, T)
    level: np.ndarray  # (n, T) the moving level of what all terms leave
    weights: np.ndarray  # (n, T) the design's `fading` ones, and less for outliers
    noise: np.ndarray  # (n,) the variance around that level


@dataclass(frozen=True)
class Term(PerSeries):
    """Something known in advance that adds to a linked series. Shared fields are the panel's."""

    name: ClassVar[str]
    part: ClassVar[str]  # of an explanation, to which it belongs
    optional: ClassVar[bool] = True  # whether the setting `calendar` lists it
    slow: ClassVar[bool] = False  # whether a few more weeks of data hardly change it

    @classmethod
    @abstractmethod
    def applies(cls, design: Design) -> bool: ...

    @classmethod
    def cycle(cls, dates: Dates) -> np.ndarray | None:
        """The place of each step in a short cycle, if the term has a value for each."""
        return None

    @classmethod
    @abstractmethod
    def fitter(
        cls, design: Design, pooled: Self | None
    ) -> Callable[[Remainder, Self | None], tuple[Self, np.ndarray]]:
        """What fits the term in each pass, after that of the last, and gives its values (n, T).

        The panel's part is that of ``pooled``. Without one, the batch stands for the panel.
        If the design is ``lent``, ``pooled`` has a row for each series to start from.
        """

    @property
    @abstractmethod
    def points(self) -> np.ndarray:
        """(n, d) whose distances are about those between the series' values of the term."""

    @abstractmethod
    def at(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        """(n, T), where row i of the steps is of series ``rows[i]``."""
