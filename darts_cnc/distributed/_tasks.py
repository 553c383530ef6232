"""The stages on one partition. Each hands its series to `CnCModel`, for the same numerics."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from darts_cnc._linear.scalar import fit_scalar
from darts_cnc._panel.calendar import panel_seasons
from darts_cnc._panel.layout import read
from darts_cnc._pipeline.training import TooShortError
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.protocol import Clusters
from darts_cnc.distributed._tables import to_series, to_table
from darts_cnc.model import CnCModel
from darts_cnc.shrinkage import ShrinkageRegressionModel

Part = tuple[pd.Index, CnCModel]


def select(table: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    return table[table["id"].isin(ids)]


def route(table: pd.DataFrame, routes: pd.Series) -> pd.DataFrame:
    """Add the column that says which partition each row must go to."""
    return table.assign(part=routes.to_numpy()[routes.index.get_indexer(table["id"])])


def seasons(tables: list[pd.DataFrame], freq: Any) -> tuple[int, ...]:
    layout, panel = read(to_series(pd.concat(tables), freq)[1])
    return panel_seasons(layout.clock, panel)


def fit_local(table: pd.DataFrame, freq: Any, model: CnCModel) -> tuple | None:
    """Ids, coefficients, which series are long enough, and what the user should know."""
    if table.empty:
        return None
    (ids, series), notes = to_series(table, freq), Notes()
    try:
        choice, prepared, _ = model._prepare(series, {}, False, notes)
    except TooShortError:  # Other partitions may have longer series.
        local, panel = model._choice.local, read(series)[1]
        values = panel.padded(np.arange(len(panel)), np.nan)
        coefs = fit_scalar(values, np.array(local.lags["target"])).coefs
        notes.add("Too short for the cluster model", range(len(ids)), lambda k: f"'{ids[k]}'")
        return (
            ids,
            coefs * isinstance(local, ShrinkageRegressionModel),
            np.zeros(len(ids), bool),
            notes,
        )
    training = prepared.training
    return (
        ids,
        choice.stage(choice.local, training).fit_local(training).coefs,
        training.usable,
        notes,
    )


def tune(
    tables: list[pd.DataFrame], freq: Any, model: CnCModel, labels: np.ndarray, seasons: tuple
) -> dict[str, Any]:
    """The default model's settings, from the series of the sampled clusters."""
    choice, prepared, _ = model._prepare(to_series(pd.concat(tables), freq)[1], {}, False, Notes())
    clusters = Clusters.of(labels, prepared.training.usable)
    sample = np.flatnonzero(clusters.sizes)
    return asdict(choice.cluster._stage().tuned(prepared.training, clusters, sample, seasons))


def fit_clusters(table: pd.DataFrame, freq: Any, model: CnCModel, labels: np.ndarray) -> Part:
    ids, series = to_series(table, freq)
    part = CnCModel(**model.model_params | {"clusterer": labels})
    part._adopt(part._learn(series, {}, False, Notes()))
    return ids, part


def forecast(
    part: Part, n: int, like: pd.DataFrame, freq: Any, table: pd.DataFrame | None = None
) -> pd.DataFrame:
    (ids, model), series = part, None
    if table is not None:
        if table.empty:
            return like
        ids, series = to_series(table, freq)
    return to_table(ids, model.predict(n, series, show_warnings=table is not None), like)
