"""The driver: it moves rows between partitions, and holds one row per series itself."""

import os
from typing import Any, Self

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from darts_cnc._clustering.labels import assign, candidate_counts
from darts_cnc._configuration.stage_models import Choice
from darts_cnc._methods.base import seed_of
from darts_cnc._panel.calendar import detection_sample
from darts_cnc._pipeline.forecasting import check_request
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.batched import sample_clusters
from darts_cnc._stages.protocol import Clusters, Request
from darts_cnc.distributed import _store, _tables, _tasks
from darts_cnc.distributed._partitioned import Data, Partitioned, call, whole
from darts_cnc.model import CnCModel
from darts_cnc.shrinkage import ShrinkageRegressionModel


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
        freq: Any = None,
    ) -> None:
        self._model = CnCModel() if model is None else model.untrained_model()
        self._columns, self._freq = [id_col, time_col, value_col], freq
        self._state: dict[str, Any] = {}
        self._parts: list = []
        given = self._model.model_params
        if np.size(given["n_clusters"]) > 1 or str(given["clusterer"]) == "residual":
            raise ValueError(
                "A list as `n_clusters`, and the 'residual' clusterer, need the whole panel in one "
                "place. Choose one count, and another clusterer."
            )

    def fit(self, data: Data) -> Self:
        """Fit on a Dask DataFrame, or on the Parquet files at a path, with rows in any order."""
        table, given = Partitioned(data, self._columns), self._model.model_params
        ids, freq, seed = (
            table.spans.index,
            self._freq or table.frequency(),
            seed_of(given["random_state"]),
        )
        (count,) = candidate_counts(given["clusterer"], given["n_clusters"], len(ids))
        if isinstance(freq, int) != (table.meta["time"].dtype.kind != "M"):
            raise ValueError(
                f"`freq` {freq!r} does not suit times of type {table.meta['time'].dtype}."
            )
        lengths, seasons = table.lengths(freq), _tables.clock_for(freq).seasons()
        if seasons is None:
            sample = table.selected(ids[detection_sample(len(ids))])
            seasons = call(_tasks.seasons, sample, freq).compute()
        lags = self._model._given_lags() or self._model._auto_lags(seasons, lengths)
        on_worker = given | {"lags": lags, "clusterer": "metis", "n_clusters": None, "n_jobs": 1}
        choice, model = Choice.of(given, lags), whole(CnCModel(**on_worker))

        coefs, usable = self._fit_local(table, freq, model, lengths)
        labels = assign(coefs, given["clusterer"], count, seed, Runner(self._model._n_jobs))
        clusters = Clusters.of(labels, usable)
        on_worker |= {"local_model": None, "local_model_kwargs": None}
        if isinstance(choice.cluster, ShrinkageRegressionModel):
            rows = np.flatnonzero(np.isin(labels, sample_clusters(clusters, lengths, seed)))
            seasons = choice.cluster._stage().seasons(seasons, lengths)
            task = table.selected(ids[rows]), freq, model, labels[rows], seasons
            tuned = ShrinkageRegressionModel(
                **choice.cluster.model_params | call(_tasks.tune, *task).compute()
            )
            on_worker |= {"cluster_model": tuned, "cluster_model_kwargs": None}
            on_worker["add_encoders"] = None if tuned.add_encoders else given["add_encoders"]

        routes = _balanced(np.bincount(labels, lengths * usable), len(table.parts))[labels]
        template, pieces = CnCModel(**on_worker), table.shuffled(routes, routes.max() + 1)
        by_part, model = pd.Series(labels).groupby(routes), whole(template)
        parts = [
            call(_tasks.fit_clusters, piece, freq, model, whole(own.to_numpy()))
            for piece, (_, own) in zip(pieces, by_part)
        ]
        self._parts = _persisted(parts)
        self._state = {"ids": ids.tolist(), "labels": labels, "routes": routes, "freq": freq}
        self._state |= {"template": template, "dtypes": [str(t) for t in table.meta.dtypes[:2]]}
        return self

    def _fit_local(
        self, table: Partitioned, freq: Any, model: Any, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        pieces = table.parts
        if not table.has_whole_series:
            routes = _balanced(lengths, len(pieces))
            pieces = table.shuffled(routes, routes.max() + 1)
        results = dask.compute(*(call(_tasks.fit_local, piece, freq, model) for piece in pieces))
        ids, coefs, usable, all_notes = zip(*filter(None, results))
        order, notes = ids[0].append(list(ids[1:])).argsort(), Notes()
        if not np.concatenate(usable).any():
            raise ValueError(
                "No series is long enough for the model. Use fewer lags, or lags='auto'."
            )
        for one in all_notes:
            notes.merge(one)
        notes.warn()
        return np.concatenate(coefs)[order], np.concatenate(usable)[order]

    @property
    def labels_(self) -> pd.Series:
        """The cluster of each id."""
        state = self._fitted_state()
        return pd.Series(
            state["labels"], pd.Index(state["ids"], name=self._columns[0]), name="cluster"
        )

    def predict(self, n: int, data: Data | None = None) -> dd.DataFrame:
        """A lazy table of the next ``n`` steps of each series, with the columns of the input.

        ``data`` is a newer history to continue. By default it is the training table.
        """
        state = self._fitted_state()
        check_request(state["template"]._traits, Request(n))
        types = [*state["dtypes"], float]
        like = pd.DataFrame({name: pd.Series(dtype=t) for name, t in zip(self._columns, types)})
        pieces: list = [None] * len(self._parts)
        if data is not None:
            table = Partitioned(data, self._columns)
            known = pd.Index(state["ids"]).get_indexer(table.spans.index)
            routes = np.where(
                known >= 0, state["routes"][known], np.arange(len(known)) % len(pieces)
            )
            pieces = table.shuffled(routes, len(pieces))
        tasks = [
            call(_tasks.forecast, part, n, like, state["freq"], piece)
            for part, piece in zip(self._parts, pieces)
        ]
        return dd.from_delayed(tasks, like, verify_meta=False)

    def save(self, folder: str | os.PathLike) -> None:
        """Save to a folder that all workers can reach. An earlier model there is replaced whole."""
        settings = {"model": self._model, "columns": self._columns, "given_freq": self._freq}
        _store.save(folder, self._fitted_state() | settings, self._parts)

    @classmethod
    def load(cls, folder: str | os.PathLike, trusted: bool = False) -> Self:
        """Open a saved model on the workers. ``trusted`` is as in `CnCModel.load`."""
        state, parts = _store.load(folder, trusted)
        columns = dict(zip(("id_col", "time_col", "value_col"), state.pop("columns")))
        model = cls(state.pop("model"), freq=state.pop("given_freq"), **columns)
        model._state, model._parts = state, _persisted(parts)
        return model

    def _fitted_state(self) -> dict[str, Any]:
        if not self._state:
            raise NotFittedError("The model has not been fitted yet. Call `fit` first.")
        return self._state


def _balanced(sizes: np.ndarray, count: int) -> np.ndarray:
    """A partition for each item, filling at most ``count`` evenly. None holds only empty items."""
    routes, real = np.zeros(len(sizes), np.int64), sizes > 0
    shares = (np.cumsum(sizes) - sizes) * count // max(sizes.sum(), 1)
    routes[real] = np.unique(shares[real], return_inverse=True)[1]
    return routes


def _persisted(parts: list) -> list:
    """Compute the parts and leave them on the workers. Any error among them is raised here."""
    parts = list(dask.persist(*parts))
    dask.compute(*(call(len, part) for part in parts))
    return parts
