"""What a saved file holds, in memory."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._panel.tables.columns import Columns
from darts_cnc._panel.tables.native import Ids
from darts_cnc._panel.tables.words import Categories
from darts_cnc._pipeline import FittedPanel
from darts_cnc._runtime.call import Options
from darts_cnc._stages.deep import Carried


@dataclass(frozen=True)
class SavedModel:
    parameters: Options  # of the constructor
    fitted: FittedPanel | None
    draws: int
    series: list[TimeSeries | None]  # those that Darts keeps; a pickle has them, but no saved file


@dataclass(frozen=True)
class TableFit:
    """A fit on a table in memory, with what it takes to read and to write such tables."""

    model: ForecastingModel
    ids: pd.Index  # sorted
    came: Ids  # the same, as they came
    zone: str | None  # whose wall clock the times were read on
    categories: Categories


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
class Routing:
    """What the driver of a distributed model knows of the table, by sorted id."""

    ids: pd.Index
    labels: np.ndarray
    routes: np.ndarray  # the part that holds each series
    freq: pd.offsets.BaseOffset | str | int
    dtypes: list[str]  # of each id column, and of the times
    zone: str | None  # whose wall clock the times were read on
    categories: Categories


@dataclass(frozen=True)
class SavedDriver:
    model: ForecastingModel  # unfitted
    columns: Columns
    freq: pd.offsets.BaseOffset | str | int | None  # as it was given
    routing: Routing
    shared: Carried | None  # a fitted model that all parts run
