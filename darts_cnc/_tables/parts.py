"""The driver's input from long tables, and its forecasts as columns of one."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from darts_cnc._driver.forecasting import Forecaster, check_size
from darts_cnc._driver.given import given_panel
from darts_cnc._driver.preparing import FitInput
from darts_cnc._driver.stage import FittedPanel, GivenPanel, Request
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import ranges
from darts_cnc._numerics.records import PerSeries
from darts_cnc._panel.covariates import FUTURE
from darts_cnc._runtime.call import Call, Caveats
from darts_cnc._tables.frame import Frame, Piece, PlacedRows
from darts_cnc._tables.ids import id_order, plain_ids
from darts_cnc._tables.rows import Columns


def fit_input(frame: Frame, rows: Piece) -> FitInput:
    panel, covariates = PlacedRows.of(frame, rows).history()
    return FitInput(None, frame.layout(), panel, dict(covariates), by_id=id_order(frame.ids))


class Long(NamedTuple):
    """The rows of a result."""

    ids: pd.Index
    series: np.ndarray  # (rows,) places among the ids
    columns: pd.DataFrame  # all but the ids


class AskedTable(NamedTuple):
    """Some series to forecast."""

    frame: Frame
    given: GivenPanel

    def long(self, series: np.ndarray, ticks: np.ndarray, values: pd.DataFrame) -> Long:
        """Date these rows of a result. A launch has none before its first row in the future."""
        columns = self.frame.columns
        values = values.rename(
            columns=lambda name: name if name == columns.value else columns.free(name)
        )
        values.insert(0, columns.time, self.given.layout.clock.labels(ticks))
        kept = ticks >= self.frame.firsts[series]
        if kept.all():
            return Long(self.frame.ids, series, values)
        return Long(self.frame.ids, series[kept], values[kept])


@dataclass(frozen=True)
class Part:
    """Whole clusters of a table, fitted. On Dask each worker holds some."""

    ids: Annotated[pd.Index, "n"]
    fitted: FittedPanel

    def sharing(self, model: object) -> "Part":
        """Return the part with the model that all parts run. It is kept and saved without that."""
        return Part(self.ids, replace(self.fitted, stage=self.fitted.stage.with_shared(model)))

    def frame(self, columns: Columns, zone: str | None) -> Frame:
        """Return the series as the fit left them."""
        starts = self.fitted.starts
        ends = self.fitted.identity.ends
        clock = self.fitted.layout.clock
        none = pd.DataFrame(index=range(len(ends)))
        counts = ends - starts - self.fitted.gaps
        return Frame(columns, plain_ids(self.ids), none, clock, starts, starts, ends, counts, zone)

    def asked(
        self, frame: Frame, history: Piece | None, plans: Piece | None, n: int, caveats: Caveats
    ) -> AskedTable:
        """Prepare to forecast these series from their ``history``, or else from that of the fit."""
        fitted = self.fitted
        frame = frame.on(self.fitted.layout.clock)
        series = None
        covariates = dict(fitted.tail_covariates)
        if history is not None:
            panel, covariates = PlacedRows.of(frame, history).history()
            series = frame.layout(), panel
        covariates = {kind: covariates[kind] for kind in fitted.covariate_names}
        if plans is not None and FUTURE in covariates:
            needed = self._reach(n)
            cells = PlacedRows.of(frame, plans).from_their_ends()
            most = needed + 1 + fitted.traits.context  # A covariate may act early.
            covariates[FUTURE] = cells.continued(covariates[FUTURE], needed, most)
        known = plain_ids(self.ids).get_indexer(frame.ids)
        return AskedTable(frame, given_panel(fitted, series, dict(covariates), caveats, known))

    def launched(self, future: Frame, plans: Piece, history: Frame, n: int) -> list[AskedTable]:
        """Prepare to forecast series that are only in the ``future``, after this ``history``.

        Those without a row within the horizon are left out.
        """
        frame = future.on(self.fitted.layout.clock)
        ends = frame.clock.after(history.clock.last_stamp(history.ends), frame.firsts)
        if frame.columns.origin == "series":
            ends = frame.firsts
        frame = replace(frame, starts=ends, ends=ends, counts=0 * ends)
        cells = PlacedRows.of(frame, plans)
        ahead = cells.ticks - ends[cells.series]
        rows = np.unique(cells.series[(ahead >= 0) & (ahead < self.fitted.traits.shift + n)])
        if not len(rows):
            return []
        nothing = Piece(frame.ids, rows[:0], rows[:0], np.zeros((frame.width, 0)))
        return [self.asked(frame.take(rows), nothing, plans, n, Caveats())]

    def forecast(
        self, asked: AskedTable, request: Request, call: Call, peers: PerSeries | None = None
    ) -> Long:
        """Return the times, the forecasts, and the model's quantiles."""
        asked = asked._replace(given=replace(asked.given, peers=peers))
        ends = asked.given.history.ends
        n = request.n
        names = value_columns(asked.frame.columns, self.fitted.traits)
        rows = np.arange(len(ends))
        check_size(len(ends), request, int(n) * 2 * (2 + len(names)))
        values = value_table(Forecaster(self.fitted, asked.given, request, call), rows, ends, names)
        return asked.long(
            rows.repeat(n), ranges(ends + self.fitted.traits.shift, np.full(len(ends), n)), values
        )

    def _reach(self, n: int) -> int:
        """Count the steps of future covariates that a forecast reads."""
        return max((self.fitted.traits.reach(FUTURE, n) or (0, -1))[1] + 1, 0)


def value_columns(columns: Columns, traits: Traits) -> list:
    quantiles = traits.parameters if traits.quantiles else ()
    return [columns.value, *(f"{columns.value}_{name}" for name in quantiles)]


def value_table(
    forecaster: Forecaster, rows: np.ndarray, origins: np.ndarray, names: list
) -> pd.DataFrame:
    """Return the forecasts and the model's quantiles, with a row for each step of each pair."""
    made = [forecaster.run(rows, origins)]
    if forecaster.fitted.traits.quantiles:
        request = replace(forecaster.request, parameters=True)
        made.append(replace(forecaster, request=request).run(rows, origins))
    return pd.DataFrame(np.concatenate(made, 2).reshape(-1, len(names)), columns=names)
