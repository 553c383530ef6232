"""Cluster-and-Conquer on a long table, on Dask."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from sklearn.exceptions import NotFittedError

from darts_cnc._driver.fitting import Driver
from darts_cnc._driver.forecasting import check_request
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.records import PerSeries
from darts_cnc._runtime.call import Caveats
from darts_cnc._saving.documents import Routing, SavedDriver
from darts_cnc._table_base import TableModel
from darts_cnc._tables.frame import Frame
from darts_cnc._tables.ids import appended, levels, plain_ids
from darts_cnc._tables.parts import Part, value_columns
from darts_cnc._tables.reader import TableFacts
from darts_cnc._tables.rows import Schema
from darts_cnc._tables.survey import Frequency
from darts_cnc.distributed import _store
from darts_cnc.distributed._backend import OnDask
from darts_cnc.distributed._forecasting import Order, forecast_part, may_launch, part_peers
from darts_cnc.distributed._running import Report, call, whole
from darts_cnc.distributed._table import DaskTable, Data


class DistributedCnCModel(TableModel[DaskTable]):
    """A `CnCModel` fitted on a long table of (id, time, value), partition by partition.

    It uses Dask's current scheduler, and gives the forecasts that ``model`` would give in memory
    for the series sorted by id. The fitted cluster models stay on the workers.

    Parameters
    ----------
    model
        The configuration; by default ``CnCModel()``. It cannot have past covariates, the
        ``"residual"`` clusterer, or a list as ``n_clusters``.
    id_col, time_col, value_col, freq, future_cols, static_cols, absent, origin
        As in `TableCnCModel`.
    """

    _routing: Routing | None = None
    _parts: Sequence[Delayed] = ()
    _shared: Any = None  # a model that all parts run, and that none holds

    def fit(self, data: Data) -> Self:
        """Fit on a Dask DataFrame, or on the Parquet files at a path, with rows in any order."""
        report = Report()
        model, table, frame = self._read_anew(data, report.caveats)
        backend = OnDask(table, frame, model._spec, report)
        driver = Driver(backend.plan, backend)
        local = driver.fit_local(models=False)
        labels = driver.cluster(local)
        parts = driver.fit_clusters(labels)
        report.warn()
        self._routing = Routing(
            ids=table.survey.ids,
            zone=frame.zone,
            categories=table.schema.categories,
            labels=labels,
            routes=backend.routes,
            freq=frame.clock.freq,
            dtypes=table.survey.types,
        )
        self._parts = parts
        self._shared = driver.plan.cluster.shared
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
            The id, the time and the ``future_cols`` over the horizon. Other times are ignored. An
            id that is only here is a launch.

        Returns
        -------
        The id, time and value columns, and one for each of the model's ``quantiles``.
        """
        routing = self._fitted()
        report = Report()
        request = self._request(n)
        traits = self._settings._traits
        check_request(traits, request)
        wanted = self._read_wanted(data, future, report.caveats)

        # A series goes to the part that holds it, and new ones go to the parts in turn.
        count = len(self._parts)
        ids = plain_ids(routing.ids)
        routes = routing.routes
        histories = futures = [None] * count
        if wanted.history and wanted.frame:
            known = ids.get_indexer(wanted.frame.ids)
            ids = wanted.frame.ids
            routes = np.where(known >= 0, routes[known], np.arange(len(known)) % count)
            histories = wanted.history.shuffled(ids, routes, count)
        if wanted.launches:
            ids = appended([ids, wanted.launches.ids])
            routes = np.append(routes, np.arange(len(wanted.launches.ids)) % count)
        if wanted.plans:
            futures = wanted.plans.shuffled(ids, routes, count)

        types = wanted.history.survey.types if wanted.history else routing.dtypes
        like = self._result_like(ids, types, traits)
        order = Order(
            request=request,
            columns=self._columns,
            zone=self._schema().zone,
            history=wanted.frame,
            launches=wanted.launches,
            ids=ids,
            peers=self._peers(wanted.frame, wanted.launches, report),
            like=like,
        )
        sent = whole(order)
        shared = whole(self._shared)
        parts = [call(Part.sharing, part, shared) for part in self._parts]
        tasks = [(part, sent, *tables) for part, *tables in zip(parts, histories, futures)]
        forecasts = report.run(forecast_part, tasks, "Forecasts")
        report.warn()
        with dask.config.set({"dataframe.convert-string": False}):  # Not all objects are text.
            return dd.from_delayed(forecasts, like, verify_meta=False)

    def save(self, folder: str | os.PathLike) -> None:
        """Save to a folder or an fsspec URL that all workers can reach.

        An earlier model there is replaced whole, or not at all. From then on, a part that a worker
        loses is read from there.
        """
        driver = SavedDriver(
            self._settings, self._columns, self._freq, self._fitted(), self._shared
        )
        self._parts, complete = _store.save(folder, driver, list(self._parts))
        complete()

    @classmethod
    def load(cls, folder: str | os.PathLike, trusted: bool = False) -> Self:
        """Open a saved model on the workers. ``trusted`` is as in `CnCModel.load`."""
        driver, parts = _store.load(folder, trusted)
        model = cls(driver.model, freq=driver.freq)
        model._columns = driver.columns
        model._routing = driver.routing
        model._parts = parts
        model._shared = driver.shared
        return model

    def _fitted(self) -> Routing:
        if self._routing is None:
            raise NotFittedError("The model has not been fitted yet. Call `fit` first.")
        return self._routing

    def _facts(self) -> tuple[TableFacts, Frequency]:
        return self._fitted(), self._fitted().freq

    def _check(self) -> None:
        clustering = self._settings._spec.clustering
        if np.array(clustering.n_clusters).size > 1 or clustering.name == "residual":
            raise ValueError(
                "A list as `n_clusters`, and the 'residual' clusterer, need the whole panel in one "
                "place. Choose one count, and another clusterer."
            )
        if self._columns.past:
            raise ValueError("On Dask there are no `past_cols`. For those, use TableCnCModel.")

    def _table(self, data: Data, argument: str, schema: Schema, caveats: Caveats) -> DaskTable:
        if schema.is_future and isinstance(data, pd.DataFrame):
            with dask.config.set({"dataframe.convert-string": False}):
                data = dd.from_pandas(data, 1, sort=False)
        return DaskTable.of(data, argument, schema, caveats)

    def _peers(
        self, history: Frame | None, launches: Frame | None, report: Report
    ) -> PerSeries | None:
        """Gather the levels of all series, if any that is asked for may have no value."""
        each = [(part,) for part in self._parts]
        if launches is None:
            short = history.lengths < 2 if history else report.results(may_launch, each, "Peers")
            if not np.any(short):
                return None
        found = report.results(part_peers, each, "Peers")
        return found[0].join(found) if all(found) else None

    def _result_like(self, ids: pd.Index, types: list[str], traits: Traits) -> pd.DataFrame:
        like = {}
        for name, level, kind in zip(self._columns.ids, levels(ids), types):
            like[name] = pd.Series(dtype=level.dtype)
            # Not every Arrow type can be read from its name, nor hold a launch's id.
            with suppress(NotImplementedError, TypeError, ValueError, OverflowError):
                if kind != "object":
                    like[name] = pd.Series(level.unique().tolist(), dtype=kind)[:0]
        like[self._columns.time] = pd.Series(dtype=types[-1])
        return pd.DataFrame(
            like | {name: pd.Series(dtype=float) for name in value_columns(self._columns, traits)}
        )
