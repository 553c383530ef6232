"""Cluster-and-Conquer on a long table, on Dask."""

import os
from collections.abc import Sequence
from typing import Self

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from sklearn.exceptions import NotFittedError

from darts_cnc._configuration.configuration import Configuration
from darts_cnc._pipeline.forecasting import check_request
from darts_cnc._runtime.call import seed_of
from darts_cnc._runtime.caveats import Caveats, first_few
from darts_cnc._saving.documents import Routing, SavedDriver
from darts_cnc._stages.deep import Carried
from darts_cnc._stages.protocol import Request
from darts_cnc.distributed import _frequency, _store, _tasks
from darts_cnc.distributed._fitting import Fit, TablePanel
from darts_cnc.distributed._frequency import Frequency
from darts_cnc.distributed._rows import Schema, Types, id_kind, plain_ids
from darts_cnc.distributed._running import Report, call, whole
from darts_cnc.distributed._series import Frame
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
    id_col, time_col, value_col
        The names of the columns. Times are dates or integers.
    freq
        A pandas frequency, or the step of integer times. By default it is inferred.
    future_cols
        The columns that are future covariates. ``predict`` then needs them over the horizon.
    """

    def __init__(
        self,
        model: CnCModel | None = None,
        *,
        id_col: str = "id",
        time_col: str = "time",
        value_col: str = "value",
        freq: Frequency | None = None,
        future_cols: Sequence[str] = (),
    ) -> None:
        self._model = CnCModel() if model is None else model.untrained_model()
        covariates = [future_cols] if isinstance(future_cols, str) else list(future_cols or ())
        self._columns, self._freq = [id_col, time_col, value_col, *covariates], freq
        if len(set(self._columns)) < len(self._columns):
            raise ValueError(f"Each column may have one role only, but they are {self._columns}.")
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
        report = Report()
        table = Table.of(data, "data", Schema(self._columns, self._zone_of_model), report.caveats)
        freq = _frequency.inferred(table.survey) if self._freq is None else self._freq
        fit = Fit(TablePanel(table, freq, report.caveats), self._configuration, report)

        features = fit.local()
        labels = fit.cluster(features)
        routes, parts, shared = fit.clusters(labels)

        report.warn()
        ids, types = table.survey.ids, table.survey.types
        freq = _frequency.clock_for(freq).freq
        self._routing = Routing(
            ids, labels, routes, freq, [types.ids, types.times], table.schema.zone
        )
        self._parts, self._shared = parts, shared
        return self

    @property
    def labels_(self) -> pd.Series:
        """Return the cluster of each id."""
        routing = self._fitted()
        return pd.Series(routing.labels, routing.ids.rename(self._columns[0]), name="cluster")

    def predict(self, n: int, data: Data | None = None, future: Data | None = None) -> dd.DataFrame:
        """Forecast the next ``n`` steps of each series, as a table that stays on the workers.

        Parameters
        ----------
        data
            A newer history to continue. By default it is the training table.
        future
            The id, the time and the ``future_cols`` over the horizon. Other rows are ignored.

        Returns
        -------
        The id, time and value columns, and one for each of the model's ``quantiles``.
        """
        routing, given, report = self._fitted(), self._configuration, Report()
        request = Request(n, seed=seed_of(given.random_state))
        check_request(traits := given.models().traits(), request)
        ids, routes, types = plain_ids(routing.ids), routing.routes, Types(*routing.dtypes)
        count, zone = len(self._parts), routing.zone
        histories: list = [None] * count
        if data is not None:
            table = self._table(data, "data", self._columns, report.caveats)
            TablePanel(table, routing.freq, report.caveats)
            known, types = ids.get_indexer(table.survey.ids), table.survey.types
            ids, zone = table.survey.ids, table.schema.zone
            routes = np.where(known >= 0, routes[known], np.arange(len(known)) % count)
            histories = table.shuffled(ids, routes, count)
        futures = self._futures(future, ids, routes, report.caveats)

        frame = Frame(ids, _frequency.clock_for(routing.freq), self._columns[3:], zone)
        like = self._result_like(ids, types, traits.parameters if traits.quantiles else ())
        order, shared = whole(_tasks.Order(request, frame, like)), whole(self._shared)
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
        columns = dict(zip(("id_col", "time_col", "value_col"), driver.columns))
        model = cls(driver.model, freq=driver.freq, future_cols=driver.columns[3:], **columns)
        model._routing, model._parts, model._shared = driver.routing, parts, driver.shared
        return model

    def _fitted(self) -> Routing:
        if self._routing is None:
            raise NotFittedError("The model has not been fitted yet. Call `fit` first.")
        return self._routing

    @property
    def _zone_of_model(self) -> str | None:
        """Return the model's time zone. A model with ``tz`` takes its index for UTC."""
        return "UTC" if self._configuration.models().cluster.model_params.get("tz") else None

    def _table(self, data: Data, argument: str, columns: list[str], caveats: Caveats) -> Table:
        """Read a table whose ids and times mean what they did in `fit`."""
        routing = self._fitted()
        zone, kind = routing.zone or self._zone_of_model, id_kind(plain_ids(routing.ids[:1]))
        return Table.of(data, argument, Schema(columns, zone, kind), caveats)

    def _futures(
        self, future: Data | None, ids: pd.Index, routes: np.ndarray, caveats: Caveats
    ) -> list:
        """Cut the future's table into a piece for each part."""
        covariates, count = self._columns[3:], len(self._parts)
        if future is None and covariates:
            raise ValueError(
                f"Pass `future`: a table of the id, the time and {covariates} over the horizon."
            )
        if future is None:
            return [None] * count
        if not covariates:
            raise ValueError("Got `future`, but the model has no `future_cols`.")
        if isinstance(future, pd.DataFrame):
            with dask.config.set({"dataframe.convert-string": False}):
                future = dd.from_pandas(future, 1, sort=False)
        table = self._table(future, "future", [*self._columns[:2], *covariates], caveats)
        _frequency.check_times(table.survey, self._fitted().freq)
        if len(absent := np.flatnonzero(~ids.isin(table.survey.ids))):
            raise ValueError(
                f"`future` has no row for series {first_few(absent, lambda k: repr(str(ids[k])))}."
            )
        return table.shuffled(ids, routes, count)

    def _result_like(self, ids: pd.Index, types: Types, quantiles: Sequence[str]) -> pd.DataFrame:
        try:
            id_type = ids.dtype if types.ids == "object" else pd.Series(dtype=types.ids).dtype
        except (NotImplementedError, TypeError):  # Not every Arrow type can be read from its name.
            id_type = ids.dtype
        names = [*self._columns[:3], *(f"{self._columns[2]}_{name}" for name in quantiles)]
        kinds = [id_type, types.times, *[float] * (1 + len(quantiles))]
        return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in zip(names, kinds)})
