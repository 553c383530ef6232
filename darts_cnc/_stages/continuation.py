"""Taking the histories that a forecast is given apart, as the fit took its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.rivals import Edges
from darts_cnc._estimator.blend import Context
from darts_cnc._estimator.equation import Equation, Standing
from darts_cnc._estimator.fitting import history_of
from darts_cnc._linear.ragged import groups, ranges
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

    def at_origins(
        self, past: Panel, slots: Slots
    ) -> tuple[np.ndarray, Standing, np.ndarray | None]:
        """Return each slot's window of the remainder, where it stands, and any context."""
        own, back = self.var.rows_of(slots.clusters), -self.var.lags[0]
        given, present = slots.source.rows, np.flatnonzero(past.lengths[slots.source.rows])
        windows, row_of = self.var.mean[own, None].repeat(back, 1), np.zeros(len(past), np.int64)
        row_of[given], drift = own, self.equation.adjustment.drift
        standing = Standing.none(len(own), drift)
        context = self.context
        read = np.full((len(own), context.length), np.nan, np.float32) if context else None
        by_length = np.argsort(past.lengths, kind="stable")[(past.lengths == 0).sum() :]
        runs = split(past.lengths[by_length] * width(slots.source.covariates), BATCH_VALUES)
        batch_of, place = np.zeros(len(past), np.int64), np.zeros(len(past), np.int64)
        for k, run in enumerate(runs):
            batch_of[by_length[run]], place[by_length[run]] = k, np.arange(run.stop - run.start)
        from_rivals = self._from_rivals(past, slots, row_of, [by_length[run] for run in runs])
        for run, group in zip(runs, groups(batch_of[given[present]])):
            which, wanted = by_length[run], present[group]
            values, exogenous = self._read(past, slots.source, which)
            ends, count = past.ends[which], values.shape[1]
            adjustment = self.equation.adjustment.take(row_of[which])
            taken = from_rivals(which, count) * adjustment.effects.moving[:, None]
            parts = adjustment.transform(values, exogenous, taken)
            filler = self.equation.filler.take(row_of[which])
            rows, origins = place[given[wanted]], slots.origins[wanted]
            history = history_of(parts.remainder, past.lengths[which], ends, filler)
            windows[wanted] = history.windows(rows, origins, back)
            if context and read is not None:
                read[wanted] = context.windows(context.series(parts, history.filled), rows, origins)
            last = (origins - ends[rows] + count - 1).clip(0, count - 1)
            for name, found in Standing.after(parts, drift, rows, last).arrays().items():
                getattr(standing, name)[wanted] = found
        return windows, standing, read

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
