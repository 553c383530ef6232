"""The driver's side of a fit: it holds one row per series, and says which worker gets which."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from dask.delayed import Delayed

from darts_cnc._clustering.features import joined
from darts_cnc._clustering.labels import compact, lone_in_order
from darts_cnc._configuration.configuration import Configuration
from darts_cnc._panel.calendar import Calendar, sample_rows
from darts_cnc._panel.codes import check_names, distinct_codes
from darts_cnc._panel.covariates import FUTURE
from darts_cnc._panel.tables.frame import Frame
from darts_cnc._panel.tables.ids import order_of
from darts_cnc._pipeline import Plan, feature_points, placed
from darts_cnc._pipeline.regrouping import Regrouping, blocks_of
from darts_cnc._pipeline.training import encoding_for, usable_series
from darts_cnc._runtime.batches import Runner
from darts_cnc._stages.deep import Carried
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc.distributed import _tasks
from darts_cnc.distributed._files import PARTITION_ROWS
from darts_cnc.distributed._running import Report, whole
from darts_cnc.distributed._table import Table

T = TypeVar("T")


class Fit:
    """The three stages, each spread over the workers."""

    def __init__(
        self, table: Table, panel: Frame, configuration: Configuration, report: Report
    ) -> None:
        self._table, self._panel, self._report, self._frame = table, panel, report, whole(panel)
        self._order = order_of(panel.ids)
        self._n_pieces = max(len(table.contents), -(-int(panel.lengths.sum()) // PARTITION_ROWS))
        self._runner, lengths = Runner(configuration.n_jobs or 1), panel.lengths
        plan = self._first_plan(configuration)
        self._count = plan.clustering.counts(len(lengths))[0]
        self._usable = usable = usable_series(plan, lengths, panel.counts, panel.describe)
        given = {FUTURE: np.array([panel.firsts, panel.ends])[:, usable]}
        spans = np.array([panel.ends - lengths, panel.ends])[:, usable]
        encoding = encoding_for(plan, spans, given if panel.columns.future else {})
        self._plan = replace(plan, encoding=encoding)
        if isinstance(plan.cluster, ShrinkageStage):
            rows = sample_rows(self._order[usable[self._order]])
            plan = replace(self._plan, cluster=self._with_codes(plan.cluster))
            self._plan = self._on_sample(_tasks.surveyed, rows, plan)

    def local(self) -> np.ndarray:
        """Return what is clustered, in the order in which a fit takes the series."""
        panel, plan = self._panel, whole(self._plan)
        pieces = self._table.pieces(panel.ids)
        if not self._table.has_whole_series:
            routes = _balanced(panel.lengths, self._n_pieces)
            pieces = self._table.shuffled(panel.ids, routes, routes.max() + 1)
        tasks = [(piece, self._frame, plan) for piece in pieces]
        results = list(filter(None, self._report.results(_tasks.fit_local, tasks, "Local models")))
        coefs = np.empty((len(panel.ids), results[0].coefs.shape[1]))
        for one in results:
            coefs[one.rows] = one.coefs
        if not (measured := [one for one in results if one.effects]):
            return coefs[self._order]
        parts, rows = zip(*((one.effects, one.rows) for one in measured))
        points = feature_points(joined(parts, rows, len(coefs)), coefs, panel.lengths, self._order)
        return placed(points, panel.layout(), panel.lengths, self._order)

    def cluster(self, features: np.ndarray) -> np.ndarray:
        plan = self._plan
        labels = plan.clustering.labels(features, self._order, self._count, plan.seed, self._runner)
        return self._regrouped(labels) if plan.may_regroup(len(labels)) else labels

    def _regrouped(self, labels: np.ndarray) -> np.ndarray:
        """Do as `regrouped` does, with the blocks on the workers."""
        panel, plan, blocks = self._panel, self._plan, blocks_of(labels, self._panel.lengths)
        middle = np.flatnonzero(blocks == blocks.max() // 2)
        if (factor := self._on_sample(_tasks.choose, middle, plan, labels[middle])) is None:
            return labels
        routes = _balanced(np.bincount(blocks, panel.lengths + 1), self._n_pieces)[blocks]
        sent = self._frame, whole(plan), whole(Regrouping(labels, blocks, factor))
        tasks = [(one, *sent) for one in self._table.shuffled(panel.ids, routes, routes.max() + 1)]
        found = labels.copy()
        for rows, own in self._report.results(_tasks.regroup, tasks, "Clusters by leads"):
            found[rows] = own
        return compact(found)

    def clusters(self, labels: np.ndarray) -> tuple[np.ndarray, list[Delayed], Carried | None]:
        """Return the part that holds each series, those parts, and the model that they share."""
        panel, usable = self._panel, self._usable
        plan = replace(self._plan, cluster=self._plan.cluster.for_all_parts())
        tuned_on = lone_in_order(labels, self._order)
        sample = plan.cluster.tuning_sample(Clusters.of(tuned_on, usable), panel.lengths, plan.seed)
        if len(rows := np.flatnonzero(np.isin(tuned_on, sample))):
            plan = self._on_sample(_tasks.tune, rows, plan, tuned_on[rows])
        routes = _balanced(np.bincount(labels, panel.lengths * usable), self._n_pieces)[labels]
        sent = self._frame, whole(plan), whole(labels)
        tasks = [(one, *sent) for one in self._table.shuffled(panel.ids, routes, routes.max() + 1)]
        parts = self._report.run(_tasks.fit_clusters, tasks, "Cluster models")
        return routes, parts, plan.cluster.shared

    def _with_codes(self, stage: ShrinkageStage) -> ShrinkageStage:
        """Gather the codes of the categorical covariates from the whole table."""
        if not (names := list(stage.codes.get(FUTURE, ()))):
            return stage
        panel, columns = self._panel, list(map(str, self._panel.columns.future))
        check_names(FUTURE, names, columns)
        tasks = [
            (one, whole(list(map(columns.index, names)))) for one in self._table.pieces(panel.ids)
        ]
        parts = zip(*self._report.results(_tasks.codes, tasks, "Codes"))
        found = {
            name: distinct_codes(np.concatenate(one), FUTURE, name)
            for name, one in zip(names, parts)
        }
        return replace(stage, codes={**stage.codes, FUTURE: found})

    def _first_plan(self, configuration: Configuration) -> Plan:
        calendar, lengths = Calendar(self._panel.clock), self._panel.lengths
        if calendar.needs_values:
            rows = sample_rows(self._order)
            return self._on_sample(_tasks.plan, rows, configuration, lengths)
        return configuration.plan(calendar, lengths).for_panel(calendar, lengths)

    def _on_sample(self, function: Callable[..., T], rows: np.ndarray, *arguments: object) -> T:
        """Run one task on these series."""
        frame = self._panel.take(rows)
        task = self._table.selected(frame.ids), whole(frame), *map(whole, arguments)
        return self._report.results(function, [task], "Tuning")[0]


def _balanced(sizes: np.ndarray, count: int) -> np.ndarray:
    """Return a piece for each item, filling at most ``count`` evenly.

    None holds only empty items.
    """
    routes, real = np.zeros(len(sizes), np.int64), sizes > 0
    shares = (np.cumsum(sizes) - sizes) * count // max(sizes.sum(), 1)
    routes[real] = np.unique(shares[real], return_inverse=True)[1]
    return routes
