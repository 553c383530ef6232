"""The forecast of one part, as a worker runs it."""

from dataclasses import dataclass

import pandas as pd

from darts_cnc._driver.stage import Request
from darts_cnc._numerics.records import PerSeries
from darts_cnc._runtime.call import Call
from darts_cnc._tables.frame import Frame
from darts_cnc._tables.ids import levels
from darts_cnc._tables.parts import Long, Part
from darts_cnc._tables.rows import Columns
from darts_cnc.distributed._table import as_piece


@dataclass(frozen=True)
class Order:
    """A forecast, as each worker is asked for it."""

    request: Request
    columns: Columns
    zone: str | None
    history: Frame | None  # of a newer table
    launches: Frame | None
    ids: pd.Index  # of all series, and then of the launches
    peers: PerSeries | None  # of all parts, if a launch needs them
    like: pd.DataFrame  # the columns of the result, and their types


def may_launch(call: Call, part: Part) -> bool:
    return bool((part.fitted.identity.ends - part.fitted.starts < 2).any())


def part_peers(call: Call, part: Part) -> PerSeries | None:
    return part.fitted.stage.peers(part.fitted)


def forecast_part(
    call: Call, part: Part, order: Order, history: pd.DataFrame | None, future: pd.DataFrame | None
) -> pd.DataFrame:
    """Forecast a part. ``history`` is a newer one of the part's series, if there is one."""
    n = order.request.n
    asked = []
    plans = None if future is None else as_piece(future, order.ids)[1]
    frame = order.history or part.frame(order.columns, order.zone)
    if history is None:
        asked.append(part.asked(frame, None, plans, n, call.caveats))
    elif len(history):
        rows, piece = as_piece(history, frame.ids)
        asked.append(part.asked(frame.take(rows), piece, plans, n, call.caveats))
    if plans and order.launches:
        asked += part.launched(order.launches, plans, frame, n)
    tables = [_table(part.forecast(one, order.request, call, order.peers), order) for one in asked]
    return pd.concat(tables, ignore_index=True) if tables else order.like


def _table(found: Long, order: Order) -> pd.DataFrame:
    ids = zip(order.columns.ids, levels(found.ids))
    table = pd.DataFrame({name: level[found.series] for name, level in ids})
    table = pd.concat([table, found.columns.reset_index(drop=True)], axis=1)
    return table.astype(order.like.dtypes.to_dict())
