"""The paper's real-data protocol, with our figures beside the published ones."""

from dataclasses import dataclass, field
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from darts import TimeSeries, concatenate, datasets
from sklearn.base import clone

from benchmarks import panels, suite
from benchmarks.panels import Protocol
from benchmarks.report import show
from darts_cnc import CnCModel, metrics, paper

HOURLY, FIVE_MINUTES = (
    [-lag for lag in lags] for lags in (paper.HOURLY_LAGS, paper.FIVE_MINUTE_LAGS)
)
PERCENT, ABSOLUTE = ("wape", "mape", "smape"), ("mae", "rmse", "mape")


@dataclass(frozen=True)
class Study:
    protocol: Protocol
    metrics: tuple[str, ...]
    shape: tuple[int, int] | None = None  # the paper's series and training steps
    published: dict[str, tuple] = field(default_factory=dict)


def published(scalar: tuple, clustered: tuple) -> dict[str, tuple]:
    return {"Scalar AR, published": scalar, "Cluster-and-Conquer, published": clustered}


STUDIES = {
    "Electricity": Study(
        Protocol(HOURLY, 24, 7, 24),
        PERCENT,
        (370, 25_968),
        published((8.11, 24.7, 11.2), (7.97, 20.48, 10.8)),
    ),
    "Traffic": Study(
        Protocol(HOURLY, 24, 7, 24),
        PERCENT,
        (963, 10_392),
        published((15.9, 20.0, 15.72), (14.0, 17.18, 13.68)),
    ),
    "PEMS07": Study(
        Protocol(FIVE_MINUTES, 3, 480, 1),
        ABSOLUTE,
        (208, 11_232),
        published((2.13, 3.95, 4.88), (1.99, 3.68, 4.52)),
    ),
    "ECG": Study(
        Protocol(FIVE_MINUTES, 3, 167, 1),
        ABSOLUTE,
        (140, 4_999),
        published((0.024, 0.041, 5.67), (0.023, 0.040, 5.39)),
    ),
    "electricity": Study(panels.PROTOCOLS["electricity"], PERCENT),
    "la_speed": Study(panels.PROTOCOLS["la_speed"], PERCENT),
    "danube": Study(Protocol(list(range(1, 15)), 3, 243, 1), PERCENT),
    "chicago_l": Study(Protocol([*range(1, 15), 21, 28], 7, 52, 7), PERCENT),
    "gefcom_load": Study(Protocol(HOURLY, 24, 42, 24), PERCENT),
}
OUR_PANELS = ("la_speed", "electricity", "danube", "chicago_l", "gefcom_load")


def from_darts(name: str) -> TimeSeries:
    """Downloads the set the first time. Electricity's quarter-hours are averaged to hours."""
    wide = getattr(datasets, f"{name}Dataset")().load()
    if wide.freq != pd.offsets.Hour():
        print(f"Darts' {name} has frequency {wide.freq_str}; the paper's is hourly.")
        # Each reading is stamped with the end of its quarter-hour.
        wide = TimeSeries.from_dataframe(wide.to_dataframe().resample("h", closed="right").mean())
    return wide


def from_file(path: Path) -> TimeSeries:
    """Comma-separated numbers without a header: a row per step, a column per series."""
    try:
        values = np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"{path} must hold comma-separated numbers and no header: {error}"
        ) from error
    return TimeSeries(pd.date_range("2000-01-03", periods=len(values), freq="5min"), values)


def from_panel(name: str) -> TimeSeries:
    """A task of the suite comes without its covariates and holidays."""
    if name in suite.TASKS:
        table = suite.table(name)
        return TimeSeries(table.index, table.values.T, components=table.names)
    return concatenate(panels.load(name), axis=1)


def as_in_the_paper(name: str, wide: TimeSeries) -> TimeSeries:
    """Say where the shape differs from the paper's, and drop any older history."""
    study = STUDIES[name]
    found = wide.width, len(wide) - study.protocol.held_out
    if study.shape and found != study.shape:
        print(
            f"{name} here has {found[0]} series and {found[1]} training steps; the paper's has",
            end=" ",
        )
        print(f"{study.shape[0]} and {study.shape[1]}.")
        return wide[-(study.shape[1] + study.protocol.held_out) :]
    return wide


def run(name: str, wide: TimeSeries) -> None:
    study, wide = STUDIES[name], as_in_the_paper(name, wide)
    protocol, rows = study.protocol, [[label, *values] for label, values in study.published.items()]
    train = wide[: -protocol.held_out]
    with joblib.parallel_config(n_jobs=-1):  # The grid search, on all cores.
        recipe = paper.recipe(protocol.lags).fit(train)
    # Random clusters take the recipe's C and epsilon, so that only the clusters differ.
    chosen = clone(recipe.cluster_models_[0].model.estimators_[0])
    for label, model in {
        "Scalar AR (`LinearSVR`)": paper.recipe(protocol.lags, n_clusters=wide.width).fit(train),
        "Random clusters": CnCModel(protocol.lags, cluster_model=chosen, clusterer="random").fit(
            train
        ),
        "The paper's recipe": recipe,
        "CnCModel, median": CnCModel(protocol.lags, point="median").fit(train),
    }.items():
        forecasts = protocol.backtest(model, wide)
        rows.append(
            [label, *(f"{getattr(metrics, m)(wide, forecasts):.4g}" for m in study.metrics)]
        )
    show(f"{name}, {wide.width} series", ["Model", *map(str.upper, study.metrics)], rows)
