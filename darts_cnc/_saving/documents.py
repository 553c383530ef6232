"""What a saved file holds, in memory."""

from dataclasses import dataclass
from typing import Annotated

import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._driver.stage import FittedPanel
from darts_cnc._numerics.records import Ints
from darts_cnc._runtime.call import Options
from darts_cnc._tables.native import Ids
from darts_cnc._tables.reader import TableFacts
from darts_cnc._tables.rows import Columns
from darts_cnc._wrapped.deep import Carried


@dataclass(frozen=True)
class SavedModel:
    parameters: Options  # of the constructor
    fitted: FittedPanel | None
    draws: int
    series: list[TimeSeries | None]  # those that Darts keeps; a pickle has them, but no saved file


@dataclass(frozen=True)
class TableFit(TableFacts):
    """A fit on a table in memory, with what it takes to read and to write such tables."""

    model: ForecastingModel
    came: Annotated[Ids, "n"]  # the same, as they came


@dataclass(frozen=True)
class SavedTableModel:
    settings: ForecastingModel  # unfitted
    columns: Columns
    freq: pd.offsets.BaseOffset | int | None  # as it was given
    state: TableFit | None


@dataclass(frozen=True)
class Manifest:
    """Names the subfolder that holds a distributed model."""

    folder: str
    count: int  # of its parts


@dataclass(frozen=True)
class Routing(TableFacts):
    """What the driver of a distributed model knows of the table, by sorted id."""

    labels: Annotated[Ints, "n"]
    routes: Annotated[Ints, "n"]  # the part that holds each series
    freq: pd.offsets.BaseOffset | str | int
    dtypes: list[str]  # of each id column, and of the times


@dataclass(frozen=True)
class SavedDriver:
    model: ForecastingModel  # unfitted
    columns: Columns
    freq: pd.offsets.BaseOffset | str | int | None  # as it was given
    routing: Routing
    shared: Carried | None  # a fitted model that all parts run
