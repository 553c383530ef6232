"""What the default model learns: of the whole panel, and of each series."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from darts_cnc._default.blend import Blend, Shares, context_windows
from darts_cnc._default.dynamics.interface import Dynamics, FilterState, State
from darts_cnc._default.dynamics.learning import DynamicsPrior
from darts_cnc._default.effects.adjustment import Adjustment, Decomposition
from darts_cnc._default.effects.cold_start import Donors
from darts_cnc._default.effects.link import Point
from darts_cnc._default.errors.model import ErrorModel
from darts_cnc._default.histories import Slots
from darts_cnc._default.screening.screen import Screen
from darts_cnc._default.search import Settings
from darts_cnc._numerics.arrays import bounds_of, distinct_pairs, ranges
from darts_cnc._numerics.records import Ints, PerSeries
from darts_cnc._panel.panel import Tail


@dataclass(frozen=True)
class Prior:
    """What a sample of the clusters has settled for all of them."""

    settings: Settings
    point: str
    donors: Annotated[Donors, "Donors"]  # Their terms also hold the panel's part of each.
    rivalry: float  # the panel's rate
    screen: Annotated[Screen, "Nothing"]  # of no series: only the panel's part is kept
    dynamics: DynamicsPrior
    error_model: Annotated[ErrorModel, "Nothing"] | None  # None where only points are wanted
    blend: Blend | None = None
    lasting: bool = True  # whether an update may keep it

    def context(self, longest: int) -> int:
        """Return the steps that the other model of a blend reads, of histories up to this length.

        That is 0 unless there is such a model, and it has a share.
        """
        if self.blend is None or not self.blend.shares.values.any():
            return 0
        return min(self.blend.context, max(int(longest), 1))


@dataclass(frozen=True)
class Fit(PerSeries):
    """The model of n series, which lie cluster after cluster."""

    adjustment: Adjustment
    dynamics: Dynamics
    ends: Annotated[Ints, "n"]  # of the series that it was fitted to, on the panel's clock
    point: Point
    error_model: ErrorModel | None  # None in the refits of a backtest that wants only points
    shares: Shares | None = None  # of the other model, in a blend

    def take(self, clusters: np.ndarray, /, **given: Any) -> Self:
        """Keep these clusters, each of them whole."""
        rows = self.dynamics.var.rows_of(clusters)
        return super().take(rows, dynamics=self.dynamics.take(clusters), **given)


@dataclass(frozen=True)
class FinalState(PerSeries):
    """Where the training series stand at their ends."""

    windows: Tail  # of the lags
    state: FilterState
    outages: Annotated[Ints, "n"]  # how long one has lasted
    context: Tail | None = None  # what the other model of a blend reads

    @staticmethod
    def of(data: Decomposition, dynamics: Dynamics, context: int) -> "FinalState":
        """Keep each series' state at its end, and its window at each end in its cluster."""
        past = data.adjusted
        sizes = data.batch.context.sizes
        clusters, origins, _ = distinct_pairs(np.arange(len(sizes)).repeat(sizes), past.ends)
        members = ranges(bounds_of(sizes)[clusters], sizes[clusters])
        rows, origins, _ = distinct_pairs(members, origins.repeat(sizes[clusters]))
        everyone = np.arange(len(past.ends))
        state, windows = dynamics.filter(everyone, past, rows, origins)
        tail = Tail(past.ends - past.lengths, past.ends, rows, origins, windows)
        read = None
        if context:
            filled = dynamics.filled(everyone, past)
            read = replace(tail, values=context_windows(filled, rows, origins, context))
        at_ends = np.flatnonzero(origins == past.ends[rows])
        return FinalState(tail, state.take(at_ends), data.outages, read)

    def of_slots(self, rows: np.ndarray, slots: Slots) -> State:
        """Return the state of some slots, which hold these series at the ends of their clusters."""

        def read(tail: Tail) -> np.ndarray:
            return tail.windows(rows, slots.origins, tail.values.shape[1])

        return State(
            clusters=slots.clusters,
            origins=slots.origins,
            filtered=self.state.take(rows),
            windows=read(self.windows),
            outages=self.outages[rows],
            negative=slots.negative,
            present=slots.present,
            context=read(self.context) if self.context else None,
        )
