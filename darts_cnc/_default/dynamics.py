"""All that the rest of the package knows of the dynamics."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from darts_cnc._adjustment.adjustment import Adjusted
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.recursion import Starts
from darts_cnc._linear.var import Var
from darts_cnc._panel.panel import Panel


@dataclass(frozen=True)
class State(PerSeries):
    """Where some slots stand. Each kind of dynamics adds what its filter keeps."""

    missing: np.ndarray  # (slots,) steps since the last value

    def steps_from_last(self, steps: np.ndarray) -> np.ndarray:
        """Return how far (slots or 1, steps) these steps ahead lie from the last value."""
        return self.missing[:, None] + steps if self.missing.any() else steps[None]


@dataclass(frozen=True)
class Start:
    """Whole clusters at some origins, from which a forecast goes on. A slot is one member."""

    jobs: Starts  # the clusters, the windows of their lags, and the count of steps to forecast
    origins: np.ndarray  # (slots,)
    state: State

    def reaching(self, count: int) -> "Start":
        return replace(self, jobs=replace(self.jobs, n=count))


class Alternative(NamedTuple):
    """Another outcome than the forecast's. Each array has the shape (slots, steps)."""

    changes: np.ndarray  # on the linked scale
    chances: np.ndarray


@dataclass(frozen=True)
class Dynamics(PerSeries):
    """A fitted model of n series that lie cluster after cluster."""

    shared: ClassVar[tuple[str, ...]] = ("var", "periods")

    var: Var  # each cluster's vector autoregression
    innovations: np.ndarray  # (n, H, R) its last standardised errors, which sample paths draw
    periods: np.ndarray  # in steps, of the seasons whose shape the filter follows

    @abstractmethod
    def filter(
        self, series: np.ndarray, past: Adjusted, rows: np.ndarray, origins: np.ndarray
    ) -> tuple[State, np.ndarray]:
        """Return the state, and the window of the lags, of rows of ``past`` at these origins.

        ``series`` says which of the model's series each row of ``past`` is. No value from an
        origin on is read.
        """

    @abstractmethod
    def filled(self, series: np.ndarray, past: Adjusted) -> Panel:
        """Return ``past`` with each gap filled from the steps before it."""

    @abstractmethod
    def forecast(self, start: Start, effects: np.ndarray, partners: bool = True) -> np.ndarray:
        """Return the forecasts (slots, steps), given the effects (slots, steps or 1) ahead.

        They are linear in the effects. Without ``partners``, a series reads only itself.
        """

    @abstractmethod
    def paths(self, start: Start, draws: np.ndarray) -> np.ndarray:
        """Return paths (slots, steps, samples) that move together as the errors do.

        Only their ranks mean something. ``draws`` pick their innovations, as in `Shocks`.
        """

    @abstractmethod
    def levels(self, state: State, windows: np.ndarray) -> np.ndarray:
        """Return the present level (n,) of each series, given its state and window at its end."""

    def set_aside(self, series: np.ndarray, past: Adjusted) -> np.ndarray:
        """Return a mask (n, T) of the gross jumps in ``past`` that have not lasted."""
        return np.zeros(past.values.shape, bool)

    def alternatives(self, start: Start) -> list[Alternative]:
        """Return the other outcomes that the last values leave open."""
        return []

    @property
    def seasons(self) -> tuple[int, ...]:
        return tuple(self.periods.tolist())

    def take(self, rows: np.ndarray) -> Self:
        """Keep these clusters. Unlike elsewhere, ``rows`` are not series: a cluster stays whole."""
        return replace(super().take(self.var.rows_of(rows)), var=self.var.take(rows))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return replace(super().join(parts), var=Var.join([part.var for part in parts]))
