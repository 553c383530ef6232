"""Taking the histories that a forecast is given apart, as the fit took its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from darts_cnc._adjustment.adjustment import Adjusted
from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.rivals import Edges
from darts_cnc._default.dynamics import State
from darts_cnc._estimator.blend import Context
from darts_cnc._estimator.equation import Equation
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.ragged import ranges
from darts_cnc._linear.var import Var
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.history import BATCH_VALUES
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.batches import split
from darts_cnc._stages.exogenous import ExogenousReader, Source


@dataclass(frozen=True)
class Slots:
    clusters: np.ndarray  # (jobs,)
    origins: np.ndarray  # (slots,)
    source: Source  # with a row for each slot


@dataclass(frozen=True)
class Reached(PerSeries):
    """Where some slots stand at their origins."""

    state: State
    windows: np.ndarray  # (slots, lookback) of the lags
    outages: np.ndarray  # (slots,) how long one has lasted
    context: np.ndarray | None  # (slots, steps) what the other model of a blend reads


def width(covariates: Mapping[str, Covariates]) -> int:
    return 1 + sum(len(found.names) for found in covariates.values())


@dataclass(frozen=True)
class Continuation:
    equation: Equation
    reading: ExogenousReader
    context: Context | None

    @property
    def var(self) -> Var:
        return self.equation.dynamics.var

    def at_origins(self, past: Panel, slots: Slots) -> Reached:
        """Filter the histories, those of like length together. Some may be empty."""
        given = slots.source.rows
        row_of = np.zeros(len(past), np.int64)
        row_of[given] = self.var.rows_of(slots.clusters)
        by_length = np.argsort(past.lengths, kind="stable")
        empty, by_length = np.split(by_length, [(past.lengths == 0).sum()])
        runs = split(past.lengths[by_length] * width(slots.source.covariates), BATCH_VALUES)
        batches = [by_length[run] for run in runs]
        from_rivals = self._from_rivals(past, slots, row_of, batches)
        parts, order = [], []
        for batch in (empty, *batches):
            if not len(wanted := np.flatnonzero(np.isin(given, batch))):
                continue
            lengths = past.lengths[batch]
            if batch is empty:
                unknown = np.full((len(batch), 1), np.nan)
                history = Adjusted(unknown, unknown, unknown, lengths, past.ends[batch])
                outages = np.zeros((len(batch), 1), np.int64)
            else:
                values, exogenous = self._read(past, slots.source, batch)
                adjustment = self.equation.adjustment.take(row_of[batch])
                taken = from_rivals(batch, values.shape[1]) * adjustment.effects.moving[:, None]
                history, outages = adjustment.transform(values, lengths, exogenous, taken)
            place = np.zeros(len(past), np.int64)
            place[batch] = np.arange(len(batch))
            pairs = place[given[wanted]], slots.origins[wanted]
            parts.append(self._reached(row_of[batch], history, outages, *pairs))
            order.append(wanted)
        return Reached.join(parts).take(np.argsort(np.concatenate(order)))

    def believed(self, past: Panel, source: Source, places: np.ndarray) -> np.ndarray:
        """Return the flat values of histories, with NaN for those that are set aside.

        Each is of the series at one of these ``places``, or of none at -1.
        """
        found = past.values.copy()
        held = np.flatnonzero((places >= 0) & (past.lengths > 0))
        for run in split(past.lengths[held] * width(source.covariates), BATCH_VALUES):
            rows = held[run]
            values, exogenous = self._read(past, source, rows)
            adjustment = self.equation.adjustment.take(places[rows])
            adjusted, _ = adjustment.transform(values, past.lengths[rows], exogenous)
            aside = np.isnan(adjustment.screen.hidden(values, exogenous.steps)[0])
            aside |= self.equation.dynamics.set_aside(places[rows], adjusted)
            cells = ranges(past.bounds[rows], past.lengths[rows])
            found[cells[adjusted.flat(aside).values]] = np.nan
        return found

    def _reached(
        self,
        series: np.ndarray,
        past: Adjusted,
        outages: np.ndarray,
        *pairs: np.ndarray,
    ) -> Reached:
        """Return where rows of ``past`` stand at their origins. These two are the ``pairs``."""
        dynamics, context = self.equation.dynamics, self.context
        state, windows = dynamics.filter(series, past, *pairs)
        read = context.windows(dynamics.filled(series, past), *pairs) if context else None
        return Reached(state, windows, outages[pairs[0], past.columns(*pairs)], read)

    def _read(self, past: Panel, source: Source, rows: np.ndarray) -> tuple[np.ndarray, Exogenous]:
        count = (values := past.padded(rows, np.nan)).shape[1]
        return values, self.reading.read(replace(source, rows=rows), past.ends[rows] - count, count)

    def _from_rivals(
        self, past: Panel, slots: Slots, row_of: np.ndarray, batches: list[np.ndarray]
    ) -> Callable[[np.ndarray, int], np.ndarray]:
        """Return a function for what rows of ``past`` gained from rivals in their last steps."""
        adjustment, given = self.equation.adjustment, slots.source.rows
        rivals = adjustment.rivals and adjustment.rivals.take(self.var.rows_of(slots.clusters))
        if not (rivals and len((edges := rivals.edges(self.var.sizes[slots.clusters])).rows)):
            return lambda rows, count: np.zeros((len(rows), 1))
        lifts = replace(past, values=np.zeros(len(past.values)))
        for rows in batches:
            found = adjustment.take(row_of[rows]).lifts(*self._read(past, slots.source, rows))
            inside = np.arange(found.shape[1], 0, -1) <= past.lengths[rows, None]
            lifts.values[ranges(past.bounds[rows], past.lengths[rows])] = found[inside]
        # A series has the same rivals at each of its origins.
        kept = np.flatnonzero(np.isin(edges.rows, np.unique(given, return_index=True)[1]))
        kept = kept[np.argsort(given[edges.rows[kept]], kind="stable")]
        edges = Edges(given[edges.rows[kept]], given[edges.rivals[kept]], edges.rates[kept])
        return partial(edges.taken, lifts)
