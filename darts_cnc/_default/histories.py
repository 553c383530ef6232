"""Taking the effects out of the histories that a forecast is given, as the fit did with its own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from darts_cnc._default.dynamics.interface import Dynamics
from darts_cnc._default.effects.adjustment import Adjusted, Adjustment
from darts_cnc._default.effects.rivals import RivalEdges
from darts_cnc._default.exogenous import Exogenous, ExogenousReader
from darts_cnc._numerics.arrays import ranges
from darts_cnc._numerics.var import Var
from darts_cnc._panel.covariates import Covariates, ExogenousSource
from darts_cnc._panel.panel import BATCH_VALUES, Panel
from darts_cnc._runtime.runner import split


class Slots(NamedTuple):
    """Whole clusters at some origins. The fields are those of a `State`."""

    clusters: np.ndarray
    origins: np.ndarray
    negative: np.ndarray
    present: np.ndarray


def width(covariates: Mapping[str, Covariates]) -> int:
    """Count the values that each step of a series has."""
    return 1 + sum(len(found.names) for found in covariates.values())


@dataclass(frozen=True)
class Histories:
    """Raw series, some of which may be empty, with what is known of their steps."""

    past: Panel
    source: ExogenousSource  # Its rows are those of ``past``, with one for each slot.
    reader: ExogenousReader

    def adjusted(
        self, adjustment: Adjustment, series: np.ndarray, var: Var, slots: Slots
    ) -> Iterator[tuple[np.ndarray, Adjusted, np.ndarray]]:
        """Yield rows of like length, what the effects leave of them, and their outages (rows, T).

        ``series`` says which of the adjustment's series each row is.
        """
        lengths = self.past.lengths
        by_length = np.argsort(lengths, kind="stable")
        empty, by_length = np.split(by_length, [(lengths == 0).sum()])
        if len(empty):
            unknown = np.full((len(empty), 1), np.nan)
            nothing = Adjusted(unknown, unknown, unknown, lengths[empty], self.past.ends[empty])
            yield empty, nothing, np.zeros((len(empty), 1), np.int64)
        batches = self._batches(by_length)
        edges = self._rival_edges(adjustment, var, slots.clusters)
        lifts = self._lifts(adjustment, series, batches) if edges else None
        for rows in batches:
            values, exogenous = self._read(rows)
            own = adjustment.take(series[rows])
            taken: np.ndarray | float = 0.0
            if edges and lifts:
                taken = edges.taken(lifts, rows, values.shape[1]) * own.effects.moving[:, None]
            yield rows, *own.transform(values, lengths[rows], exogenous, taken)

    def believed(self, adjustment: Adjustment, dynamics: Dynamics, series: np.ndarray) -> Panel:
        """Return the histories with NaN for the values that are set aside.

        ``series`` is as in `adjusted`, and -1 for a row that is none of the model's.
        """
        past = self.past
        found = past.values.copy()
        for rows in self._batches(np.flatnonzero((series >= 0) & (past.lengths > 0))):
            values, exogenous = self._read(rows)
            own = adjustment.take(series[rows])
            adjusted, _ = own.transform(values, past.lengths[rows], exogenous)
            aside = np.isnan(own.screen.hidden(values, exogenous.steps)[0])
            aside |= dynamics.set_aside(series[rows], adjusted)
            cells = ranges(past.bounds[rows], past.lengths[rows])
            found[cells[adjusted.flat(aside).values]] = np.nan
        return replace(past, values=found)

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        costs = self.past.lengths[rows] * width(self.source.covariates)
        return [rows[run] for run in split(costs, BATCH_VALUES)]

    def _read(self, rows: np.ndarray) -> tuple[np.ndarray, Exogenous]:
        values = self.past.padded(rows, np.nan)
        count = values.shape[1]
        source = replace(self.source, rows=rows)
        return values, self.reader.read(source, self.past.ends[rows] - count, count)

    def _rival_edges(
        self, adjustment: Adjustment, var: Var, clusters: np.ndarray
    ) -> RivalEdges | None:
        """Return which rows take sales from which, or None if none does."""
        if adjustment.rivals is None:
            return None
        edges = adjustment.rivals.take(var.rows_of(clusters)).edges(var.sizes[clusters])
        if not len(edges.rows):
            return None
        # A series has the same rivals at each of its origins.
        rows = self.source.rows
        kept = np.flatnonzero(np.isin(edges.rows, np.unique(rows, return_index=True)[1]))
        kept = kept[np.argsort(rows[edges.rows[kept]], kind="stable")]
        return RivalEdges(rows[edges.rows[kept]], rows[edges.rivals[kept]], edges.rates[kept])

    def _lifts(
        self, adjustment: Adjustment, series: np.ndarray, batches: list[np.ndarray]
    ) -> Panel:
        """Return each row's lifts that act on its rivals."""
        past = self.past
        lifts = np.zeros(len(past.values))
        for rows in batches:
            found = adjustment.take(series[rows]).lifts(*self._read(rows))
            inside = np.arange(found.shape[1], 0, -1) <= past.lengths[rows, None]
            lifts[ranges(past.bounds[rows], past.lengths[rows])] = found[inside]
        return replace(past, values=lifts)
