"""What the table models in memory and on Dask share: their arguments, and how they read."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Generic, Literal

from darts_cnc._driver.stage import Request
from darts_cnc._runtime.call import Caveats, seed_of
from darts_cnc._tables.frame import Frame, launches_of
from darts_cnc._tables.ids import id_kinds, plain_ids
from darts_cnc._tables.reader import AnyTable, TableFacts, Wanted
from darts_cnc._tables.rows import Columns, Names, Schema, listed
from darts_cnc._tables.survey import Frequency, check_times, clock_for
from darts_cnc.model import CnCModel


class TableModel(ABC, Generic[AnyTable]):
    """`TableCnCModel` documents the arguments."""

    def __init__(
        self,
        model: CnCModel | None = None,
        *,
        id_col: Names = "id",
        time_col: str = "time",
        value_col: str = "value",
        freq: Frequency | None = None,
        future_cols: Names = (),
        past_cols: Names = (),
        static_cols: Names = (),
        absent: Literal["missing", "zero"] = "missing",
        origin: Literal["table", "series"] = "table",
    ) -> None:
        if not isinstance(model, CnCModel | None):
            raise ValueError(
                f"`model` must be a CnCModel, not a {type(model).__name__}. Pass another model as "
                "its `cluster_model`, and the table to `fit`."
            )
        ids, future, past, static = map(listed, (id_col, future_cols, past_cols, static_cols))
        self._columns = Columns(ids, time_col, value_col, future, past, static, absent, origin)
        self._settings = CnCModel() if model is None else model.untrained_model()
        self._freq = None if freq is None else clock_for(freq).freq
        self._check()

    @abstractmethod
    def _table(self, data: Any, argument: str, schema: Schema, caveats: Caveats) -> AnyTable:
        """Survey one of the user's tables."""

    @abstractmethod
    def _facts(self) -> tuple[TableFacts, Frequency]:
        """Return what the fit has settled, and its frequency. Without a fit, raise an error."""

    def _check(self) -> None:
        """Refuse arguments that this kind of model cannot serve."""
        return None

    def _read_anew(self, data: Any, caveats: Caveats) -> tuple[CnCModel, AnyTable, Frame]:
        """Read a history for a fresh fit. The unfitted model knows its categorical covariates."""
        table = self._table(data, "data", Schema(self._columns, self._settings._spec.zone), caveats)
        arguments, categories = self._settings._spec.for_table(table.survey)
        model = type(self._settings)(**self._settings.model_params | arguments)
        table = table.with_categories(categories)
        return model, table, table.frame(self._freq, caveats)

    def _read_wanted(self, data: Any, future: Any, caveats: Caveats) -> Wanted[AnyTable]:
        """Read the arguments of ``predict``. Either may be None."""
        facts, freq = self._facts()
        if future is None and self._columns.future:
            raise ValueError(
                f"Pass `future`: a table of the id, the time and {self._columns.future} over the "
                "horizon."
            )
        history = frame = plans = launches = None
        if data is not None:
            history = self._table(data, "data", self._schema(), caveats)
            history.survey.note_new_categories(facts.categories, caveats)
            frame = history.frame(freq, caveats)
        if future is not None:
            plans = self._table(future, "future", replace(self._schema(), is_future=True), caveats)
            check_times(plans.survey, freq)
            plans.survey.note_new_categories(facts.categories, caveats)
            known = [plain_ids(facts.ids), *([frame.ids] if frame else [])]
            launches = launches_of(plans.survey, known, freq, caveats)
        return Wanted(history, frame, plans, launches)

    def _schema(self) -> Schema:
        """Return how to read a table after the fit."""
        facts, _ = self._facts()
        zone = facts.zone or self._settings._spec.zone
        return Schema(self._columns, zone, id_kinds(facts.ids), facts.categories)

    def _request(self, n: int) -> Request:
        return Request(n, seed=seed_of(self._settings._spec.given.random_state))
