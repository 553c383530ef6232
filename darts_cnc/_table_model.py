"""Cluster-and-Conquer on a long table in memory."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from darts.utils.serialization import add_safe_globals
from sklearn.exceptions import NotFittedError

from darts_cnc import _saving
from darts_cnc._api import explanations
from darts_cnc._api.base import fitted_panel
from darts_cnc._api.inspection import overview
from darts_cnc._driver.forecasting import Forecaster, check_request
from darts_cnc._driver.preparing import FitInput
from darts_cnc._numerics.arrays import ranges
from darts_cnc._runtime.call import Call, Caveats, Options
from darts_cnc._saving.documents import SavedTableModel, TableFit
from darts_cnc._table_base import TableModel
from darts_cnc._tables.ids import names_of
from darts_cnc._tables.native import Ids, Native
from darts_cnc._tables.parts import AskedTable, Long, Part, fit_input, value_columns, value_table
from darts_cnc._tables.reader import MemoryTable, TableFacts
from darts_cnc._tables.rows import Schema
from darts_cnc._tables.survey import Frequency
from darts_cnc.model import CnCModel


class TableCnCModel(TableModel[MemoryTable]):
    """A `CnCModel` that takes a long table, with a row per id and time, and returns one.

    Tables may be of pandas, Polars or Arrow, with rows in any order. A result is of the kind of
    the history, and has its id columns as they came.

    Parameters
    ----------
    model
        The configuration; by default ``CnCModel()``. It is left as it is.
    id_col
        The column that tells the series apart, or a list of them.
    time_col, value_col
        Times are dates, timestamps, ISO 8601 text, or integer steps.
    freq
        A pandas frequency, or the step of integer times. By default it is inferred.
    future_cols, past_cols
        The covariates that are known in advance, and those that are not. Text, boolean and
        categorical columns need no encoding.
    static_cols
        The columns that describe a series, such as its department. A launch or a young series
        borrows from those that share them, or a part of its id.
    absent
        What a step without a row is, after a series' first: ``"missing"``, or ``"zero"``.
    origin
        With ``"table"``, all series are forecast from the table's last time. With ``"series"``,
        each is forecast from its own.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> days = pd.date_range("2024-01-01", periods=100)
    >>> table = pd.DataFrame({"id": np.repeat(["a", "b"], 100), "time": np.tile(days, 2)})
    >>> table["value"] = np.random.default_rng(0).poisson(20, 200)
    >>> TableCnCModel().fit(table).predict(7).shape
    (14, 3)
    """

    _state: TableFit | None = None

    def fit(self, data: Native) -> Self:
        """Fit on a history. If it fails, the model stays as it was."""
        call = self._settings._begin(None)
        state, given = self._for_fit(data, call.caveats)
        state.model._finish(state.model._fit(given, call), given, call)
        self._state = state
        return self

    def update(self, data: Native) -> Self:
        """Refit on a newer table with the whole history, as `CnCModel.update` does.

        Ids may come and go. A warning says when a fresh `fit` is due.
        """
        state = self._fitted()
        call = self._settings._begin(None)
        clock = self._part.fitted.layout.clock
        table = MemoryTable.of(data, "data", self._schema()).with_new_categories()
        frame = table.frame(clock.freq, call.caveats).on(clock)
        given = fit_input(frame, table.piece())
        model = copy.copy(state.model)
        known = state.ids.get_indexer(frame.ids)
        model._finish(model._update(given, known, call), given, call)
        self._state = TableFit(frame.ids, frame.zone, table.schema.categories, model, table.ids)
        return self

    def predict(self, n: int, data: Native = None, future: Native = None) -> Native:
        """Forecast the next ``n`` steps of each series.

        Parameters
        ----------
        data
            A newer history to continue, without a refit. By default it is that of the last fit.
        future
            The id, the time and the ``future_cols`` over the horizon. An id that is only here is a
            launch: give it its ``static_cols`` too. It is forecast from its first row on.

        Returns
        -------
        The id, time and value columns, and one for each of the model's ``quantiles``.
        """
        part = self._part
        call = self._settings._begin(None)
        request = self._request(n)
        check_request(part.fitted.traits, request)
        ids, asked = self._asked(n, data, future, call.caveats)
        return self._long(ids, [part.forecast(one, request, call) for one in asked], asked, call)

    def components(
        self, n: int, data: Native = None, future: Native = None, *, history: int = 0
    ) -> Native:
        """Take the forecast apart, as `CnCModel.components` does. ``history`` needs ``data``."""
        fitted = self._part.fitted
        call = self._settings._begin(None)
        explanations.check_components(fitted, n, history, "data" if data is None else None)
        ids, asked = self._asked(n, data, future, call.caveats)
        parts = [
            one.long(*explanations.components(fitted, one.given, n, call, history)) for one in asked
        ]
        return self._long(ids, parts, asked, call)

    def backtest(self, data: Native, n: int, *, windows: int = 3) -> Native:
        """Forecast the table's last ``windows`` of ``n`` steps, by one fit on all before them.

        Each forecast reads the history up to its ``cutoff``. The model itself does not change.

        Returns
        -------
        The columns of `predict`, with ``cutoff`` and ``actual``.
        """
        call = self._settings._begin(None)
        state, given = self._for_fit(data, call.caveats)
        found = state.model._last_windows(given, n, windows, call)
        request = self._request(n)
        forecaster = Forecaster(found.fitted, found.given, request, call)
        values = value_table(
            forecaster, found.rows, found.origins, value_columns(self._columns, found.fitted.traits)
        )
        cutoff, actual = map(self._columns.free, ("cutoff", "actual"))
        ticks = ranges(found.origins + found.fitted.traits.shift, np.full(len(found.rows), n))
        columns = {
            self._columns.time: given.layout.clock.labels(ticks),
            cutoff: given.layout.clock.labels(found.origins.repeat(n) - 1),
            actual: found.actual.ravel(),
        }
        table = pd.concat([pd.DataFrame(columns), values], axis=1)
        call.caveats.warn()
        times = self._columns.time, cutoff
        return state.came.result(found.rows.repeat(n), table, times, state.zone)

    def scorecard(self, data: Native, n: int, *, windows: int = 3) -> Native:
        """Score each series in that `backtest`, as `CnCModel.scorecard` does."""
        call = self._settings._begin(None)
        state, given = self._for_fit(data, call.caveats)
        scores = state.model._scores(given, n, windows, call)
        call.caveats.warn()
        return self._by_series(state, scores)

    def effects(self) -> Native:
        """Show what each covariate and holiday does to each series, as `CnCModel.effects` does."""
        state = self._fitted()
        names = {
            f"{name}={code}": f"{name}={word}"
            for name, words in state.categories.items()
            for code, word in enumerate(words)
        }
        table = state.model.effects().drop(columns="series")
        coded = (table["kind"] == "covariate") & table["name"].isin(names)
        table["name"] = table["name"].mask(coded, table["name"].map(names))
        return self._by_series(state, table)

    def summary(self) -> Native:
        """Return one row per series, as `CnCModel.summary` does."""
        state = self._fitted()
        return self._by_series(
            state, state.model.summary().drop(columns="series"), ("start", "end")
        )

    def save(self, path: _saving.PathOrFile) -> None:
        """Save the model. An earlier file at ``path`` is replaced whole, or not at all."""
        _saving.write(self, path, {})

    @classmethod
    def load(cls, path: _saving.PathOrFile, trusted: bool = False) -> Self:
        """Open a saved model. ``trusted`` is as in `CnCModel.load`."""
        return _saving.read(path, trusted, cls)

    def __getstate__(self) -> Options:
        return _saving.pack(SavedTableModel(self._settings, self._columns, self._freq, self._state))

    def __setstate__(self, state: Options) -> None:
        saved = _saving.unpack(state, SavedTableModel)
        self._settings = saved.settings
        self._columns = saved.columns
        self._freq = saved.freq
        self._state = saved.state

    def _repr_html_(self) -> str | None:
        return overview(type(self).__name__, self._part.fitted) if self._state else None

    def _fitted(self) -> TableFit:
        if self._state is None:
            raise NotFittedError("The model has not been fitted yet. Call `fit` first.")
        return self._state

    @property
    def _part(self) -> Part:
        return Part(self._fitted().ids, fitted_panel(self._fitted().model))

    def _inside(self, key: object, covariate: str) -> tuple[CnCModel, str | None, list[str] | None]:
        """Return the model inside, its name for an id, and a covariate's categories, for a plot."""
        name = None if key is None else names_of(pd.Index([key]), self._columns.ids)[0]
        return self._fitted().model, name, self._fitted().categories.get(covariate)

    def _table(self, data: Native, argument: str, schema: Schema, caveats: Caveats) -> MemoryTable:
        return MemoryTable.of(data, argument, schema)

    def _facts(self) -> tuple[TableFacts, Frequency]:
        return self._fitted(), self._part.fitted.layout.clock.freq

    def _for_fit(self, data: Native, caveats: Caveats) -> tuple[TableFit, FitInput]:
        """Read a history for a fresh fit. The model that is returned has yet to be fitted."""
        model, table, frame = self._read_anew(data, caveats)
        state = TableFit(frame.ids, frame.zone, table.schema.categories, model, table.ids)
        return state, fit_input(frame, table.piece())

    def _asked(
        self, n: int, data: Native, future: Native, caveats: Caveats
    ) -> tuple[Ids, list[AskedTable]]:
        """Return the ids as they came, and the series that have a history, then any launches."""
        state = self._fitted()
        part = self._part
        wanted = self._read_wanted(data, future, caveats)
        frame = wanted.frame or part.frame(self._columns, state.zone)
        history = wanted.history.piece() if wanted.history else None
        plans = wanted.plans.piece() if wanted.plans else None
        asked = [part.asked(frame, history, plans, n, caveats)]
        if plans and wanted.launches:
            asked += part.launched(wanted.launches, plans, frame, n)
        return wanted.history.ids if wanted.history else state.came, asked

    def _long(self, ids: Ids, parts: list[Long], asked: list[AskedTable], call: Call) -> Native:
        rows = parts[0].series
        table = parts[0].columns
        for launches in parts[1:]:
            rows = np.append(rows, len(parts[0].ids) + launches.series)
            ids = ids.extended(launches.ids)
            table = pd.concat([table, launches.columns])
        call.caveats.warn()
        return ids.result(rows, table, [self._columns.time], asked[0].frame.zone)

    def _by_series(self, state: TableFit, table: pd.DataFrame, times: Sequence[str] = ()) -> Native:
        """Put the ids before a table that has equally many rows for each series."""
        free = self._columns.free
        n = len(state.ids)
        rows = np.arange(n).repeat(len(table) // n)
        return state.came.result(
            rows, table.rename(columns=free), list(map(free, times)), state.zone
        )


add_safe_globals([TableCnCModel])
