"""The driver: it moves rows between partitions, and holds one row per series itself."""

import os
from typing import Self

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from sklearn.exceptions import NotFittedError

from darts_cnc._clustering.portraits import joined
from darts_cnc._configuration.configuration import Configuration
from darts_cnc._panel.calendar import Calendar, sample_rows
from darts_cnc._pipeline import Plan, portrait_points
from darts_cnc._pipeline.forecasting import check_request
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.call import seed_of
from darts_cnc._runtime.caveats import Caveats
from darts_cnc._saving.documents import Routing, SavedDriver
from darts_cnc._stages.protocol import Clusters, Request
from darts_cnc.distributed import _store, _tables, _tasks
from darts_cnc.distributed._partitioned import Data, Partitioned, call, whole
from darts_cnc.distributed._tables import Frequency
from darts_cnc.model import CnCModel


class DistributedCnCModel:
    """A `CnCModel` fitted on a long table of (id, time, value), partition by partition.

    It uses Dask's current scheduler, and gives the forecasts that ``model`` would give in memory
    for the series sorted by id. The fitted cluster models stay on the workers.

    Parameters
    ----------
    model
        The configuration; by default ``CnCModel()``. It cannot have covariates other than
        encoders, the ``"residual"`` clusterer, or a list as ``n_clusters``.
    id_col, time_col, value_col
        The names of the columns. Times are dates or integers.
    freq
        A pandas frequency, or the step of integer times. By default it is inferred.
    """

    def __init__(
        self,
        model: CnCModel | None = None,
        *,
        id_col: str = "id",
        time_col: str = "time",
        value_col: str = "value",
        freq: Frequency | None = None,
    ) -> None:
        self._model = CnCModel() if model is None else model.untrained_model()
        self._columns, self._freq = [id_col, time_col, value_col], freq
        self._configuration = given = Configuration(**self._model.model_params)
        self._routing: Routing | None = None
        self._parts: list[Delayed] = []
        if np.array(given.n_clusters).size > 1 or str(given.clusterer) == "residual":
            raise ValueError(
                "A list as `n_clusters`, and the 'residual' clusterer, need the whole panel in one "
                "place. Choose one count, and another clusterer."
            )

    def fit(self, data: Data) -> Self:
        """Fit on a Dask DataFrame, or on the Parquet files at a path, with rows in any order."""
        table = Partitioned(data, self._columns, self._freq)
        plan = _plan(table, self._configuration)
        (count,) = plan.clustering.counts(len(table.spans))
        runner = Runner(self._configuration.n_jobs or 1)

        features, usable = _fit_local(table, plan)
        labels = plan.clustering.labels(features, count, plan.seed, runner)
        if plan.may_merge(table.lengths):
            labels = call(_tasks.merged, table.parts, table.freq, whole(plan), labels).compute()
        routes = _balanced(np.bincount(labels, table.lengths * usable), len(table.parts))[labels]
        parts = _fit_clusters(table, _tuned(table, plan, labels, usable), labels, routes)

        dtypes = [str(dtype) for dtype in table.meta.dtypes[:2]]
        self._parts = _persisted(parts)
        self._routing = Routing(table.spans.index.tolist(), labels, routes, table.freq, dtypes)
        return self

    @property
    def labels_(self) -> pd.Series:
        """The cluster of each id."""
        routing = self._fitted()
        ids = pd.Index(routing.ids, name=self._columns[0])
        return pd.Series(routing.labels, ids, name="cluster")

    def predict(self, n: int, data: Data | None = None) -> dd.DataFrame:
        """A lazy table of the next ``n`` steps of each series, with the columns of the input.

        ``data`` is a newer history to continue. By default it is the training table.
        """
        routing, given = self._fitted(), self._configuration
        request = Request(n, seed=seed_of(given.random_state))
        check_request(given.models().traits(), request)
        types = [*routing.dtypes, float]
        like = pd.DataFrame({name: pd.Series(dtype=t) for name, t in zip(self._columns, types)})
        pieces: list = [None] * len(self._parts)
        if data is not None:
            table = Partitioned(data, self._columns, routing.freq)
            known = pd.Index(routing.ids).get_indexer(table.spans.index)
            routes = np.where(
                known >= 0, routing.routes[known], np.arange(len(known)) % len(pieces)
            )
            pieces = table.shuffled(routes, len(pieces))
        tasks = [
            call(_tasks.forecast, part, whole(request), like, routing.freq, piece)
            for part, piece in zip(self._parts, pieces)
        ]
        return dd.from_delayed(tasks, like, verify_meta=False)

    def save(self, folder: str | os.PathLike) -> None:
        """Save to a folder that all workers can reach. An earlier model there is replaced whole."""
        driver = SavedDriver(self._model, self._columns, self._freq, self._fitted())
        _store.save(folder, driver, self._parts)

    @classmethod
    def load(cls, folder: str | os.PathLike, trusted: bool = False) -> Self:
        """Open a saved model on the workers. ``trusted`` is as in `CnCModel.load`."""
        driver, parts = _store.load(folder, trusted)
        columns = dict(zip(("id_col", "time_col", "value_col"), driver.columns))
        model = cls(driver.model, freq=driver.freq, **columns)
        model._routing, model._parts = driver.routing, _persisted(parts)
        return model

    def _fitted(self) -> Routing:
        if self._routing is None:
            raise NotFittedError("The model has not been fitted yet. Call `fit` first.")
        return self._routing


def _plan(table: Partitioned, configuration: Configuration) -> Plan:
    calendar, lengths = Calendar(_tables.clock_for(table.freq)), table.lengths
    if not calendar.needs_values:
        return configuration.plan(calendar, lengths).for_panel(calendar, lengths)
    sample = table.selected(table.spans.index[sample_rows(len(lengths))])
    return call(_tasks.plan, sample, table.freq, whole(configuration), whole(lengths)).compute()


def _fit_local(table: Partitioned, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """What is clustered, and which series are long enough, by sorted id."""
    pieces, sent, portrays = table.parts, whole(plan), plan.portrays(len(table.spans))
    if not table.has_whole_series:
        routes = _balanced(table.lengths, len(pieces))
        pieces = table.shuffled(routes, routes.max() + 1)
    tasks = (call(_tasks.fit_local, piece, table.freq, sent, portrays) for piece in pieces)
    results: list[_tasks.LocalResult] = list(filter(None, dask.compute(*tasks)))
    order = results[0].ids.append([one.ids for one in results[1:]]).argsort()
    usable, caveats = np.concatenate([one.usable for one in results])[order], Caveats()
    if not usable.any():
        raise ValueError("No series is long enough for the model. Use fewer lags, or lags='auto'.")
    for one in results:
        caveats.merge(one.caveats)
    caveats.warn()
    coefs = np.concatenate([one.coefs for one in results])[order]
    if not (portrayed := [one for one in results if one.portraits]):
        return coefs, usable
    rows = [table.spans.index.get_indexer(one.ids) for one in portrayed]
    portraits = joined([one.portraits for one in portrayed], rows, len(coefs))
    return portrait_points(portraits, coefs, table.lengths), usable


def _tuned(table: Partitioned, plan: Plan, labels: np.ndarray, usable: np.ndarray) -> Plan:
    sample = plan.cluster.tuning_sample(Clusters.of(labels, usable), table.lengths, plan.seed)
    if not len(rows := np.flatnonzero(np.isin(labels, sample))):
        return plan
    tables = table.selected(table.spans.index[rows])
    return call(_tasks.tune, tables, table.freq, whole(plan), labels[rows]).compute()


def _fit_clusters(
    table: Partitioned, plan: Plan, labels: np.ndarray, routes: np.ndarray
) -> list[Delayed]:
    pieces, sent = table.shuffled(routes, routes.max() + 1), whole(plan)
    return [
        call(_tasks.fit_clusters, piece, table.freq, sent, whole(own.to_numpy()))
        for piece, (_, own) in zip(pieces, pd.Series(labels).groupby(routes))
    ]


def _balanced(sizes: np.ndarray, count: int) -> np.ndarray:
    """A partition for each item, filling at most ``count`` evenly. None holds only empty items."""
    routes, real = np.zeros(len(sizes), np.int64), sizes > 0
    shares = (np.cumsum(sizes) - sizes) * count // max(sizes.sum(), 1)
    routes[real] = np.unique(shares[real], return_inverse=True)[1]
    return routes


def _persisted(parts: list[Delayed]) -> list[Delayed]:
    """Compute the parts and leave them on the workers. Any error among them is raised here."""
    parts = list(dask.persist(*parts))
    dask.compute(*(call(bool, part) for part in parts))
    return parts
