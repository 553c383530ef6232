"""A table on Dask as the driver's backend. All but a row per series stays on the workers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from darts_cnc._driver.preparing import (
    Plan,
    Whole,
    check_any_usable,
    encoding_for,
    prepare,
    usable_series,
)
from darts_cnc._driver.stage import FittedPanel
from darts_cnc._driver.training import Backend, Training
from darts_cnc._numerics.clustering import compact
from darts_cnc._panel.calendar import Calendar, sample_rows
from darts_cnc._panel.covariates import FUTURE, PAST, Codes, check_names, distinct_codes
from darts_cnc._runtime.call import Call
from darts_cnc._runtime.runner import Runner
from darts_cnc._spec import Spec
from darts_cnc._tables.frame import Frame
from darts_cnc._tables.ids import id_order
from darts_cnc._tables.parts import Part, fit_input
from darts_cnc.distributed._files import PARTITION_ROWS
from darts_cnc.distributed._running import Report, whole
from darts_cnc.distributed._table import DaskTable, as_piece

T = TypeVar("T")


class OnDask(Backend):
    """Each task reads a piece of the table that holds whole series, and prepares it for a fit."""

    def __init__(self, table: DaskTable, frame: Frame, spec: Spec, report: Report) -> None:
        self._table = table
        self._frame = frame
        self._report = report
        self._n_pieces = max(len(table.contents), -(-int(frame.lengths.sum()) // PARTITION_ROWS))
        self.lengths = frame.lengths
        self.order = id_order(frame.ids)
        self.call = Call(Runner(spec.given.n_jobs or 1))
        self.calendar = Calendar(frame.clock, self._detected_seasons)
        self.plan = spec.plan(self.calendar, self.lengths)
        self.seed = self.plan.seed
        self.usable = usable_series(self.plan, self.lengths, frame.counts)
        check_any_usable(self.plan, self.usable, self.lengths, frame.describe)
        spans = np.array([frame.starts, frame.ends])[:, self.usable]
        covered = np.array([frame.firsts, frame.ends])[:, self.usable]
        given = dict.fromkeys(frame.columns.covariates, covered)
        self.encoding = encoding_for(self.plan, spans, given)
        self.layout = frame.layout()
        self.routes = np.arange(0)  # the part that holds each series, after `map_clusters`

    def on_rows(self, task: Callable[[Training, np.ndarray], T], rows: np.ndarray) -> T:
        frame = self._frame.take(np.sort(rows))
        places = np.argsort(np.argsort(rows))
        arguments = self._table.selected(frame.ids), self._reader(frame), whole(task), whole(places)
        return self._report.results(_on_rows, [arguments], "Tuning")[0]

    def map(
        self, task: Callable[..., T], title: str, *by_series: np.ndarray
    ) -> list[tuple[np.ndarray, T]]:
        if by_series:
            pieces = self._shuffled(self._routes(by_series[0], self.lengths + 1))
        elif self._table.has_whole_series:
            pieces = self._table.pieces(self._frame.ids)
        else:
            pieces = self._shuffled(_balanced(self.lengths, self._n_pieces))
        sent = self._reader(self._frame), whole(task), whole(by_series)
        results = self._report.results(_on_piece, [(piece, *sent) for piece in pieces], title)
        return [one for one in results if one is not None]

    def map_clusters(
        self, task: Callable[[Training, np.ndarray], FittedPanel], labels: np.ndarray
    ) -> list[Delayed]:
        self.routes = self._routes(labels, self.lengths * self.usable)
        sent = self._reader(self._frame), whole(task), whole(labels)
        tasks = [(piece, *sent) for piece in self._shuffled(self.routes)]
        return self._report.run(_fit_part, tasks, "Cluster models")

    def seen_codes(self, known: Codes) -> Codes:
        check_names(PAST, list(known.get(PAST, ())), [])
        if FUTURE not in known:
            return known
        names = list(known[FUTURE])
        columns = list(map(str, self._frame.columns.future))
        check_names(FUTURE, names, columns)
        places = whole(list(map(columns.index, names)))
        tasks = [(piece, places) for piece in self._table.pieces(self._frame.ids)]
        parts = zip(*self._report.results(_distinct, tasks, "Codes"))
        found = (distinct_codes(np.concatenate(x), FUTURE, name) for name, x in zip(names, parts))
        return {FUTURE: dict(zip(names, found))}

    def _reader(self, frame: Frame) -> Delayed:
        return whole(_Reader(frame, self.plan, Whole(self.encoding)))

    def _detected_seasons(self) -> tuple[int, ...]:
        frame = self._frame.take(np.sort(sample_rows(self.order)))
        task = self._table.selected(frame.ids), whole(frame)
        return self._report.results(_seasons, [task], "Seasons")[0]

    def _routes(self, groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return a piece for each series, given their sizes. Each group stays whole."""
        return _balanced(np.bincount(groups, sizes), self._n_pieces)[groups]

    def _shuffled(self, routes: np.ndarray) -> list[Delayed]:
        return self._table.shuffled(self._frame.ids, routes, routes.max() + 1)


def _balanced(sizes: np.ndarray, count: int) -> np.ndarray:
    """Return a piece for each item, filling at most ``count`` evenly.

    None holds only empty items.
    """
    routes = np.zeros(len(sizes), np.int64)
    real = sizes > 0
    shares = (np.cumsum(sizes) - sizes) * count // max(sizes.sum(), 1)
    routes[real] = np.unique(shares[real], return_inverse=True)[1]
    return routes


@dataclass(frozen=True)
class _Reader:
    """It reads pieces on the clock of the whole table, so that all count their phases alike."""

    frame: Frame
    plan: Plan
    whole: Whole

    def __call__(self, piece: pd.DataFrame, call: Call) -> tuple[np.ndarray, Training]:
        """Return the piece's rows in the frame, and its training data."""
        rows, own = as_piece(piece, self.frame.ids)
        given = fit_input(self.frame.take(rows), own)
        return rows, prepare(self.plan, given, call, whole=self.whole)


# The rest runs on the workers.


def _seasons(call: Call, piece: pd.DataFrame, frame: Frame) -> tuple[int, ...]:
    return fit_input(frame, as_piece(piece, frame.ids)[1]).calendar.seasons


def _distinct(call: Call, piece: pd.DataFrame, columns: list[int]) -> list[np.ndarray]:
    """Return the distinct values of these covariates."""
    return [piece[str(1 + k)].unique() for k in columns]


def _on_rows(
    call: Call, piece: pd.DataFrame, read: _Reader, task: Callable[..., T], places: np.ndarray
) -> T:
    _, training = read(piece, Call())  # The data's faults are noted when all series are read.
    return task(replace(training, call=call), places)


def _on_piece(
    call: Call, piece: pd.DataFrame, read: _Reader, task: Callable[..., T], by_series: tuple
) -> tuple[np.ndarray, T] | None:
    if piece.empty:
        return None
    rows, training = read(piece, call)
    return rows, task(training, *(one[rows] for one in by_series))


def _fit_part(
    call: Call, piece: pd.DataFrame, read: _Reader, task: Callable, labels: np.ndarray
) -> Part:
    rows, training = read(piece, call)
    return Part(read.frame.ids[rows], task(training, compact(labels[rows]))).sharing(None)
