"""Cluster-and-Conquer on a long table, on Dask."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Literal, Self

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from sklearn.exceptions import NotFittedError

from darts_cnc._configuration.configuration import Configuration
from darts_cnc._estimator.peers import Peers
from darts_cnc._panel.tables import frequency
from darts_cnc._panel.tables.columns import Columns, Names, listed
from darts_cnc._panel.tables.frame import Frame, launches_of
from darts_cnc._panel.tables.frequency import Frequency
from darts_cnc._panel.tables.ids import appended, id_kinds, levels, plain_ids
from darts_cnc._panel.tables.rows import Schema
from darts_cnc._pipeline.forecasting import check_request
from darts_cnc._pipeline.tables import check_future, value_columns
from darts_cnc._runtime.call import seed_of
from darts_cnc._runtime.caveats import Caveats
from darts_cnc._saving.documents import Routing, SavedDriver
from darts_cnc._stages.deep import Carried
from darts_cnc._stages.protocol import Request
from darts_cnc._stages.traits import Traits
from darts_cnc.distributed import _store, _tasks
from darts_cnc.distributed._fitting import Fit
from darts_cnc.distributed._running import Report, call, whole
from darts_cnc.distributed._table import Data, Table
from darts_cnc.model import CnCModel


class DistributedCnCModel:
    """A `CnCModel` fitted on a long table of (id, time, value), partition by partition.

    It uses Dask's current scheduler, and gives the forecasts that ``model`` would give in memory
    for the series sorted by id. The fitted cluster models stay on the workers.

    Parameters
    ----------
    model
        The configuration; by default ``CnCModel()``. It cannot have past covariates, the
        ``"residual"`` clusterer, or a list as ``n_clusters``.
    id_col, time_col, value_col, freq, future_cols, static_cols, absent, origin
        As in `TableCnCModel`. But by default each series is forecast from its own last time, and
        only with ``static_cols`` is an id that is only in ``future`` a launch.
    """

    def __init__(
        self,
        model: CnCModel | None = None,
        *,
        id_col: Names = "id",
        time_col: str = "time",
        value_col: str = "value",
        freq: Frequency | None = None,
        future_cols: Names = (),
        static_cols: Names = (),
        absent: Literal["missing", "zero"] = "missing",
        origin: Literal["table", "series"] = "series",
    ) -> None:
        self._model = CnCModel() if model is None else model.untrained_model()
        ids, future, static = map(listed, (id_col, future_cols, static_cols))
        self._columns = Columns(ids, time_col, value_col, future, [], static, absent, origin)
        self._freq = freq
        self._configuration = given = Configuration(**self._model.model_params)
        self._routing: Routing | None = None
        self._parts: list[Delayed] = []
        self._shared: Carried | None = None  # a model that all parts run, and that none holds
        if np.array(given.n_clusters).size > 1 or str(given.clusterer) == "residual":
            raise ValueError(
                "A list as `n_clusters`, and the 'residual' clusterer, need the whole panel in one "
                "place. Choose one count, and another clusterer."
            )

    def fit(self, data: Data) -> Self:
        """Fit on a Dask DataFrame, or on the Parquet files at a path, with rows in any order."""
        report, given = Report(), self._configuration
        table = Table.of(data, "data", Schema(self._columns, given.zone), report.caveats)
        arguments, categories = given.for_table(survey := table.survey)
        table = replace(table, schema=replace(table.schema, categories=categories))
        freq = frequency.inferred(survey) if self._freq is None else self._freq
        frame = _frame(table, freq, report.caveats)
        fit = Fit(table, frame, replace(given, **arguments), report)

        features = fit.local()
        labels = fit.cluster(features)
        routes, parts, shared = fit.clusters(labels)

        report.warn()
        self._routing = Routing(
            survey.ids, labels, routes, frame.clock.freq, survey.types, frame.zone, categories
        )
        self._parts, self._shared = parts, shared
        return self

    @property
    def labels_(self) -> pd.Series:
        """Return the cluster of each id."""
        routing = self._fitted()
        return pd.Series(routing.labels, routing.ids.set_names(self._columns.ids), name="cluster")

    def predict(self, n: int, data: Data | None = None, future: Data | None = None) -> dd.DataFrame:
        """Forecast the next ``n`` steps of each series, as a table that stays on the workers.

        Parameters
        ----------
        data
            A newer history to continue. By default it is the training table.
        future
            The id, the time and the ``future_cols`` over the horizon. Other times are ignored.

        Returns
        -------
        The id, time and value columns, and one for each of the model's ``quantiles``.
        """
        routing, given, report = self._fitted(), self._configuration, Report()
        request = Request(n, seed=seed_of(given.random_state))
        check_request(traits := given.models().traits(), request)
        ids, routes, types = plain_ids(routing.ids), routing.routes, routing.dtypes
        count, schema, history, launches = len(self._parts), self._schema(), None, None
        histories, futures = [None] * count, [None] * count
        if data is not None:
            table = Table.of(data, "data", schema, report.caveats)
            history, schema = _frame(table, routing.freq, report.caveats), table.schema
            known, ids, types = ids.get_indexer(history.ids), history.ids, table.survey.types
            routes = np.where(known >= 0, routes[known], np.arange(len(known)) % count)
            histories = table.shuffled(ids, routes, count)
        if plans := self._future(future, report.caveats):
            frequency.check_times(plans.survey, routing.freq)
            if self._columns.static:  # Without them, other ids are ignored.
                known = plain_ids(routing.ids), ids
                launches = launches_of(plans.survey, known, routing.freq, report.caveats)
            if launches:
                ids = appended([ids, launches.ids])
                routes = np.append(routes, np.arange(len(launches.ids)) % count)
            futures = plans.shuffled(ids, routes, count)

        like, peers = self._result_like(ids, types, traits), self._peers(history, launches, report)
        order = whole(_tasks.Order(request, schema, history, launches, ids, peers, like))
        shared = whole(self._shared)
        parts = [call(_tasks.sharing, part, shared) for part in self._parts]
        tasks = [(part, order, *tables) for part, *tables in zip(parts, histories, futures)]
        forecasts = report.run(_tasks.forecast, tasks, "Forecasts")
        report.warn()
        with dask.config.set({"dataframe.convert-string": False}):  # Not all objects are text.
            return dd.from_delayed(forecasts, like, verify_meta=False)

    def save(self, folder: str | os.PathLike) -> None:
        """Save to a folder or an fsspec URL that all workers can reach.

        An earlier model there is replaced whole, or not at all. From then on, a part that a worker
        loses is read from there.
        """
        driver = SavedDriver(self._model, self._columns, self._freq, self._fitted(), self._shared)
        self._parts, complete = _store.save(folder, driver, self._parts)
        complete()

    @classmethod
    def load(cls, folder: str | os.PathLike, trusted: bool = False) -> Self:
        """Open a saved model on the workers. ``trusted`` is as in `CnCModel.load`."""
        driver, parts = _store.load(folder, trusted)
        model = cls(driver.model, freq=driver.freq)
        model._columns = driver.columns
        model._routing, model._parts, model._shared = driver.routing, parts, driver.shared
        return model

    def _fitted(self) -> Routing:
        if self._routing is None:
            raise NotFittedError("The model has not been fitted yet. Call `fit` first.")
        return self._routing

    def _schema(self) -> Schema:
        """Return how to read a table whose ids and times mean what they did in `fit`."""
        routing = self._fitted()
        kinds = id_kinds(routing.ids)
        return Schema(
            self._columns, routing.zone or self._configuration.zone, kinds, routing.categories
        )

    def _future(self, future: Data | None, caveats: Caveats) -> Table | None:
        check_future(self._columns, future)
        if future is None:
            return None
        if not (self._columns.future or self._columns.static):
            raise ValueError("Got `future`, but the model has no `future_cols` or `static_cols`.")
        if isinstance(future, pd.DataFrame):
            with dask.config.set({"dataframe.convert-string": False}):
                future = dd.from_pandas(future, 1, sort=False)
        table = Table.of(future, "future", replace(self._schema(), is_future=True), caveats)
        table.survey.note_new_categories(table.schema.categories, caveats)
        return table

    def _peers(self, history: Frame | None, launches: Frame | None, report: Report) -> Peers | None:
        """Gather the levels of all series, if any that is asked for may have no value."""
        each = [(part,) for part in self._parts]
        if launches is None:
            short = (
                history.lengths < 2 if history else report.results(_tasks.may_launch, each, "Peers")
            )
            if not np.any(short):
                return None
        found = report.results(_tasks.peers, each, "Peers")
        return Peers.join(found) if all(found) else None

    def _result_like(self, ids: pd.Index, types: list[str], traits: Traits) -> pd.DataFrame:
        columns, like = self._columns, {}
        for name, level, kind in zip(columns.ids, levels(ids), types):
            like[name] = pd.Series(dtype=level.dtype)
            # Not every Arrow type can be read from its name, nor hold a launch's id.
            with suppress(NotImplementedError, TypeError, ValueError, OverflowError):
                if kind != "object":
                    like[name] = pd.Series(level.unique().tolist(), dtype=kind)[:0]
        like[columns.time] = pd.Series(dtype=types[-1])
        return pd.DataFrame(
            like | {name: pd.Series(dtype=float) for name in value_columns(columns, traits)}
        )


def _frame(table: Table, freq: Frequency, caveats: Caveats) -> Frame:
    frame = Frame.of(table.survey, freq, table.schema.zone)
    frame.note_absent_rows(table.survey, caveats)
    if doubt := frequency.doubt(table.survey, table.schema.zone):
        caveats.say(doubt)
    return frame
