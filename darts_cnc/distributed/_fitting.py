"""The driver's side of a fit: it holds one row per series, and says which worker gets which."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from darts_cnc._clustering.features import joined
from darts_cnc._clustering.labels import lone_in_order
from darts_cnc._configuration.configuration import Configuration
from darts_cnc._panel.calendar import Calendar, sample_rows
from darts_cnc._panel.clock import grid_of
from darts_cnc._panel.codes import check_names, distinct_codes
from darts_cnc._panel.order import sorted_rows
from darts_cnc._pipeline import Plan, feature_points
from darts_cnc._pipeline.training import encoding_for, usable_series
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Caveats
from darts_cnc._runtime.compiled import is_large
from darts_cnc._stages.deep import Carried
from darts_cnc._stages.exogenous import FUTURE
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc.distributed import _frequency, _tasks
from darts_cnc.distributed._files import PARTITION_ROWS
from darts_cnc.distributed._frequency import Frequency
from darts_cnc.distributed._running import Report, whole
from darts_cnc.distributed._series import Frame
from darts_cnc.distributed._survey import NEVER
from darts_cnc.distributed._table import Table

T = TypeVar("T")
_LEAST_FILLED = 0.6


class TablePanel:
    """The series of a table, on one clock."""

    def __init__(self, table: Table, freq: Frequency, caveats: Caveats) -> None:
        survey, spans = table.survey, table.survey.spans
        _frequency.check_times(survey, freq)
        clock, self.firsts = _frequency.clock_for(freq).place(spans.firsts)
        self.table, self.ids = table, survey.ids
        self.order = sorted_rows(zip(map(str, survey.ids)))
        self.frame = Frame(survey.ids, clock, table.schema.columns[3:], table.schema.zone)
        self.ends, valued = clock.place(spans.lasts)[1] + 1, spans.first_values != NEVER
        if len(odd := np.flatnonzero(grid_of(self.firsts) != grid_of(self.ends))):
            raise _frequency.off_grid(survey.ids, odd, freq)
        starts = clock.place(np.where(valued, spans.first_values, spans.firsts))[1]
        self.lengths = (self.ends - starts) * valued  # from each series' first value
        caveats.add(
            f"Many steps of frequency {getattr(freq, 'freqstr', freq)!r} have no row, and count as "
            "missing, not as zero. If these series have another frequency, fit them apart",
            np.flatnonzero(spans.n_rows < _LEAST_FILLED * (self.ends - self.firsts)),
            self.describe,
        )
        if clock.unit is None and _look_like_dates(survey.stamps):
            caveats.say(
                "The times are integers that look like dates. Convert them to dates, or the "
                "numbers that no date has count as gaps."
            )

    def describe(self, row: int) -> str:
        return f"'{self.ids[row]}'"

    @cached_property
    def n_pieces(self) -> int:
        return max(len(self.table.survey.contents), -(-int(self.lengths.sum()) // PARTITION_ROWS))


class Fit:
    """The three stages, each spread over the workers."""

    def __init__(self, panel: TablePanel, configuration: Configuration, report: Report) -> None:
        self._panel, self._report, self._frame = panel, report, whole(panel.frame)
        self._runner, lengths = Runner(configuration.n_jobs or 1), panel.lengths
        plan = self._first_plan(configuration)
        report.compiles = is_large(lengths.sum(), len(plan.lags))
        self._count = plan.clustering.counts(len(lengths))[0]
        self._usable = usable = usable_series(
            plan, lengths, panel.table.survey.spans.n_values, panel.describe
        )
        given = {FUTURE: np.array([panel.firsts, panel.ends])[:, usable]}
        spans = np.array([panel.ends - lengths, panel.ends])[:, usable]
        encoding = encoding_for(plan, spans, given if panel.frame.covariates else {})
        self._plan = replace(plan, encoding=encoding)
        if isinstance(plan.cluster, ShrinkageStage):
            rows = sample_rows(panel.order[usable[panel.order]])
            plan = replace(self._plan, cluster=self._with_codes(plan.cluster))
            self._plan = self._on_sample(_tasks.surveyed, rows, plan)

    def local(self) -> np.ndarray:
        """Return what is clustered, in the panel's ``order``."""
        panel, plan = self._panel, whole(self._plan)
        pieces = panel.table.pieces(panel.ids)
        if not panel.table.has_whole_series:
            routes = _balanced(panel.lengths, panel.n_pieces)
            pieces = panel.table.shuffled(panel.ids, routes, routes.max() + 1)
        tasks = [(piece, self._frame, plan) for piece in pieces]
        results = list(filter(None, self._report.results(_tasks.fit_local, tasks, "Local models")))
        coefs = np.empty((len(panel.ids), results[0].coefs.shape[1]))
        for one in results:
            coefs[one.rows] = one.coefs
        if not (measured := [one for one in results if one.effects]):
            return coefs[panel.order]
        parts, rows = zip(*((one.effects, one.rows) for one in measured))
        return feature_points(joined(parts, rows, len(coefs)), coefs, panel.lengths, panel.order)

    def cluster(self, features: np.ndarray) -> np.ndarray:
        plan, everyone = self._plan, np.arange(len(features))
        labels = plan.clustering.labels(
            features, self._panel.order, self._count, plan.seed, self._runner
        )
        if plan.may_merge(self._panel.lengths):
            return self._on_sample(_tasks.merged, everyone, plan, labels)
        return labels

    def clusters(self, labels: np.ndarray) -> tuple[np.ndarray, list[Delayed], Carried | None]:
        """Return the part that holds each series, those parts, and the model that they share."""
        panel, usable = self._panel, self._usable
        plan = replace(self._plan, cluster=self._plan.cluster.for_all_parts())
        tuned_on = lone_in_order(labels, panel.order)
        sample = plan.cluster.tuning_sample(Clusters.of(tuned_on, usable), panel.lengths, plan.seed)
        if len(rows := np.flatnonzero(np.isin(tuned_on, sample))):
            plan = self._on_sample(_tasks.tune, rows, plan, tuned_on[rows])
        routes = _balanced(np.bincount(labels, panel.lengths * usable), panel.n_pieces)[labels]
        sent = self._frame, whole(plan), whole(labels)
        tasks = [(one, *sent) for one in panel.table.shuffled(panel.ids, routes, routes.max() + 1)]
        parts = self._report.run(_tasks.fit_clusters, tasks, "Cluster models")
        return routes, parts, plan.cluster.shared

    def _with_codes(self, stage: ShrinkageStage) -> ShrinkageStage:
        """Gather the codes of the categorical covariates from the whole table."""
        if not (names := list(stage.codes.get(FUTURE, ()))):
            return stage
        panel, columns = self._panel, list(map(str, self._panel.frame.covariates))
        check_names(FUTURE, names, columns)
        tasks = [
            (one, whole(list(map(columns.index, names)))) for one in panel.table.pieces(panel.ids)
        ]
        parts = zip(*self._report.results(_tasks.codes, tasks, "Codes"))
        found = {
            name: distinct_codes(np.concatenate(one), FUTURE, name)
            for name, one in zip(names, parts)
        }
        return replace(stage, codes={**stage.codes, FUTURE: found})

    def _first_plan(self, configuration: Configuration) -> Plan:
        calendar, lengths = Calendar(self._panel.frame.clock), self._panel.lengths
        if calendar.needs_values:
            rows = sample_rows(self._panel.order)
            return self._on_sample(_tasks.plan, rows, configuration, lengths)
        return configuration.plan(calendar, lengths).for_panel(calendar, lengths)

    def _on_sample(self, function: Callable[..., T], rows: np.ndarray, *arguments: object) -> T:
        """Run one task on these series."""
        frame = replace(self._panel.frame, ids=self._panel.ids[rows])
        task = self._panel.table.selected(frame.ids), whole(frame), *map(whole, arguments)
        return self._report.results(function, [task], "Tuning")[0]


def _balanced(sizes: np.ndarray, count: int) -> np.ndarray:
    """Return a piece for each item, filling at most ``count`` evenly.

    None holds only empty items.
    """
    routes, real = np.zeros(len(sizes), np.int64), sizes > 0
    shares = (np.cumsum(sizes) - sizes) * count // max(sizes.sum(), 1)
    routes[real] = np.unique(shares[real], return_inverse=True)[1]
    return routes


def _look_like_dates(times: np.ndarray) -> bool:
    """Say whether the integers look like dates, as 20240131 or 202401 do."""
    days = times if times[0] > 10**7 else 100 * times + 1
    if len(times) < 14 or days[0] < 19_000_000 or days[-1] > 21_000_000:
        return False
    return bool(pd.to_datetime(days.astype(str), format="%Y%m%d", errors="coerce").notna().all())
