"""What a model of the remainder is given, and what it gives back.

The search, the intervals and the explanations use nothing else of it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np

from darts_cnc._linear.batch import Batch
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.recursion import Starts
from darts_cnc._linear.remainder import Remainder
from darts_cnc._linear.var import Var


@dataclass(frozen=True)
class Dynamics(PerSeries):
    """A fitted model of n series that lie cluster after cluster.

    The fields that a subclass adds have a row per series, as in `PerSeries`.
    """

    shared: ClassVar[tuple[str, ...]] = ("var",)

    var: Var  # the clusters, lags and scales, with whatever linear terms the model has
    innovations: np.ndarray  # (n, H, R) standardised, as `with_innovations` keeps them

    @classmethod
    def of(cls, var: Var, *fields: np.ndarray) -> Self:
        """Return the model without any innovations yet."""
        return cls(var, np.zeros((*var.intercepts.shape, 0), np.float16), *fields)

    @abstractmethod
    def forecast(
        self, starts: Starts, origins: np.ndarray, draws: np.ndarray | None = None
    ) -> np.ndarray:
        """Forecast (slots, steps, samples), from a window and an origin for each slot.

        ``draws`` pick the innovations that sample paths add, as in `Shocks`.
        """

    @abstractmethod
    def one_step(self, batch: Batch, start: int, count: int) -> np.ndarray:
        """Return fits (n, H, count) of a standardised batch, at the origins from ``start`` on."""

    def without_partners(self) -> Self:
        """Return the model in which each series reads only itself, for an explanation."""
        return self

    def take(self, rows: np.ndarray) -> Self:
        """Keep these clusters. Unlike elsewhere, ``rows`` are not series: a cluster stays whole."""
        return replace(super().take(self.var.rows_of(rows)), var=self.var.take(rows))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return replace(super().join(parts), var=Var.join([part.var for part in parts]))


class DynamicsModel(Protocol):
    """An unfitted model, with its settings."""

    def fit(self, remainder: Remainder) -> Dynamics:
        """Fit the remainder's training steps. The caller adds the innovations."""

    def rough_fit(self, remainder: Remainder) -> Dynamics:
        """Fit well enough to compare settings, if that saves time."""
        return self.fit(remainder)

    def pooled(self, remainder: Remainder) -> Self:
        """Return the model with the prior that this sample of the panel gives to later fits."""
        return self
