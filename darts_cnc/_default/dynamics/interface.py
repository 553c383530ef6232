"""All that the rest of the package knows of the dynamics."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from darts_cnc._default.effects.adjustment import Adjusted
from darts_cnc._numerics.records import AnyFloats, Flags, Floats, Ints, PerSeries
from darts_cnc._numerics.var import Var, VarStarts
from darts_cnc._panel.panel import Panel


@dataclass(frozen=True)
class FilterState(PerSeries):
    """Where some slots stand. Each kind of dynamics adds what its filter keeps."""

    missing: Annotated[Ints, "n"]  # steps since the last value

    def steps_from_last(self, steps: np.ndarray) -> np.ndarray:
        """Return how far (slots or 1, steps) these steps ahead lie from the last value."""
        return self.missing[:, None] + steps if self.missing.any() else steps[None]


@dataclass(frozen=True)
class State(PerSeries):
    """Where whole clusters stand at some origins. A *slot* is one member at one origin."""

    clusters: Annotated[Ints, "jobs"]  # whose members fill the slots in turn
    origins: Annotated[Ints, "n"]
    filtered: FilterState
    windows: Annotated[Floats, "n lookback"]  # of the lags
    outages: Annotated[Ints, "n"]  # how long one has lasted
    negative: Annotated[Flags, "n"]  # whether a recent value is below zero
    present: Annotated[Flags, "n"]  # whether the series is given, and lasts up to the origin
    context: Annotated[AnyFloats, "n steps"] | None  # what the other model of a blend reads

    def starts(self, n: int) -> VarStarts:
        """Return what runs the clusters' autoregressions for n steps."""
        return VarStarts(self.clusters, self.windows, n)


class Alternative(NamedTuple):
    """Another outcome than the forecast's. Each array has the shape (slots, steps)."""

    changes: np.ndarray  # on the linked scale
    chances: np.ndarray


@dataclass(frozen=True)
class Dynamics(PerSeries):
    """A fitted model of n series that lie cluster after cluster."""

    var: Var  # each cluster's vector autoregression
    # Its last standardised errors, which sample paths draw.
    innovations: Annotated[AnyFloats, "n Chunk errors"]
    periods: Annotated[Ints, "Seasons"]  # in steps, of the seasons whose shape the filter follows

    @abstractmethod
    def filter(
        self, series: np.ndarray, past: Adjusted, rows: np.ndarray, origins: np.ndarray
    ) -> tuple[FilterState, np.ndarray]:
        """Return the state, and the window of the lags, of rows of ``past`` at these origins.

        ``series`` says which of the model's series each row of ``past`` is. No value from an
        origin on is read.
        """

    @abstractmethod
    def filled(self, series: np.ndarray, past: Adjusted) -> Panel:
        """Return ``past`` with each gap filled from the steps before it."""

    @abstractmethod
    def forecast(
        self, start: State, n: int, effects: np.ndarray, partners: bool = True
    ) -> np.ndarray:
        """Return the forecasts (slots, steps), given the effects (slots, steps or 1) ahead.

        They are linear in the effects. Without ``partners``, a series reads only itself.
        """

    @abstractmethod
    def paths(self, start: State, n: int, draws: np.ndarray) -> np.ndarray:
        """Return paths (slots, steps, samples) that move together as the errors do.

        Only their ranks mean something. ``draws`` pick their innovations, as in `Shocks`.
        """

    @abstractmethod
    def levels(self, state: FilterState, windows: np.ndarray) -> np.ndarray:
        """Return the present level (n,) of each series, given its state and window at its end."""

    def set_aside(self, series: np.ndarray, past: Adjusted) -> np.ndarray:
        """Return a mask (n, T) of the gross jumps in ``past`` that have not lasted."""
        return np.zeros(past.values.shape, bool)

    def alternatives(self, start: State, n: int) -> list[Alternative]:
        """Return the other outcomes that the last values leave open."""
        return []

    @property
    def seasons(self) -> tuple[int, ...]:
        return tuple(self.periods.tolist())

    def take(self, clusters: np.ndarray, /, **given: Any) -> Self:
        """Keep these clusters, each of them whole."""
        return super().take(self.var.rows_of(clusters), var=self.var.take(clusters), **given)
