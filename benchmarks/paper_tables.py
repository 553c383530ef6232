"""The paper's real-data protocol, with our figures beside the published ones.

The rows that use ``LinearSVR`` take hours, so their scores are kept in ``paper_scores.json``, under
a checksum of the data. ``--rerun`` fits them again. The default's row is always run.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from darts import TimeSeries, concatenate, datasets
from sklearn.svm import LinearSVR

from benchmarks import panels, suite
from benchmarks.panels import Protocol
from benchmarks.report import show
from darts_cnc import CnCModel, metrics, paper

HOURLY, FIVE_MINUTES = (
    [-lag for lag in lags] for lags in (paper.HOURLY_LAGS, paper.FIVE_MINUTE_LAGS)
)
PERCENT, ABSOLUTE = ("wape", "mape", "smape"), ("mae", "rmse", "mape")
SCORES = Path(__file__).with_name("paper_scores.json")
SCALAR, RANDOM, RECIPE = "Scalar AR (`LinearSVR`)", "Random clusters", "The paper's recipe"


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
    "traffic_20": Study(Protocol(HOURLY, 24, 7, 24), PERCENT),
    "electricity": Study(panels.PROTOCOLS["electricity"], PERCENT),
    "la_speed": Study(panels.PROTOCOLS["la_speed"], PERCENT),
    "danube": Study(Protocol(list(range(1, 15)), 3, 243, 1), PERCENT),
    "chicago_l": Study(Protocol([*range(1, 15), 21, 28], 7, 52, 7), PERCENT),
    "gefcom_load": Study(Protocol(HOURLY, 24, 42, 24), PERCENT),
}
FILES = {"ECG": "ecg", "PEMS07": "pems07_34_days", "traffic_20": "traffic_20"}
FURTHER = ("la_speed", "electricity", "danube", "chicago_l", "gefcom_load")


def from_darts(name: str) -> TimeSeries:
    """Downloads the set the first time. Electricity's quarter-hours are averaged to hours."""
    wide = getattr(datasets, f"{name}Dataset")().load()
    if wide.freq != pd.offsets.Hour():
        print(f"Darts' {name} has frequency {wide.freq_str}; the paper's is hourly.")
        # Each reading is stamped with the end of its quarter-hour.
        wide = TimeSeries.from_dataframe(wide.to_dataframe().resample("h", closed="right").mean())
    return wide


def from_file(path: Path, step: str = "5min") -> TimeSeries:
    """Comma-separated numbers without a header: a row per step, a column per series."""
    try:
        values = np.loadtxt(path, delimiter=",", comments=None, ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"{path} must hold comma-separated numbers and no header: {error}"
        ) from error
    if not values.size:
        raise SystemExit(f"{path} is empty.")
    return TimeSeries(pd.date_range("2000-01-03", periods=len(values), freq=step), values)


def from_panel(name: str) -> TimeSeries:
    """A task of the suite comes without its covariates and holidays."""
    if name in FILES:
        step = "h" if name == "traffic_20" else "5min"
        return from_file(panels.DATA / f"{FILES[name]}.csv.gz", step)
    if name in suite.TASKS:
        table = suite.table(name)
        return TimeSeries(table.index, table.values.T, components=table.names)
    return concatenate(panels.load(name), axis=1)


def scaled(name: str, wide: TimeSeries) -> TimeSeries:
    """The paper does not give ECG's scale. Its errors fit a table scaled to 0-1 as a whole."""
    if name != "ECG":
        return wide
    values = wide.values()
    return wide.with_values((values - values.min()) / np.ptp(values))


def as_in_the_paper(name: str, wide: TimeSeries) -> TimeSeries:
    """Say where the shape differs from the paper's, and drop any older history."""
    study, wide = STUDIES[name], scaled(name, wide)
    found = wide.width, len(wide) - study.protocol.held_out
    if study.shape and found != study.shape:
        print(
            f"{name} here has {found[0]} series and {found[1]} training steps; the paper's has",
            end=" ",
        )
        print(f"{study.shape[0]} and {study.shape[1]}.")
        return wide[-(study.shape[1] + study.protocol.held_out) :]
    return wide


def scores(study: Study, model: CnCModel, wide: TimeSeries) -> list[float]:
    forecasts = study.protocol.backtest(model, wide)
    return [getattr(metrics, name)(wide, forecasts) for name in study.metrics]


def svr_rows(study: Study, wide: TimeSeries, known: dict) -> Iterator[dict]:
    """Yield each row that is not yet ``known``, as soon as it is fitted."""
    lags, train = study.protocol.lags, wide[: -study.protocol.held_out]
    if RECIPE not in known:
        with joblib.parallel_config(n_jobs=-1):  # The grid search, on all cores.
            recipe = paper.recipe(lags).fit(train)
        chosen = recipe.cluster_models_[0].model.estimators_[0]
        settings = {"C": chosen.C, "epsilon": chosen.epsilon}
        yield {RECIPE: scores(study, recipe, wide), "settings": settings}
    if SCALAR not in known:
        yield {SCALAR: scores(study, paper.recipe(lags, n_clusters=wide.width).fit(train), wide)}
    if RANDOM not in known:  # They take the recipe's settings, so that only the clusters differ.
        svr = LinearSVR(max_iter=1000, **known["settings"])
        model = CnCModel(lags, cluster_model=svr, clusterer="random")
        yield {RANDOM: scores(study, model.fit(train), wide)}


def run(name: str, wide: TimeSeries, kept: Path | None = None, rerun: bool = False) -> None:
    """Print one table. The slow rows are read from the file ``kept``, and added to it."""
    study, wide = STUDIES[name], as_in_the_paper(name, wide)
    key = f"{name} {hashlib.sha256(wide.values().round(6).tobytes()).hexdigest()[:12]}"

    def stored() -> dict:
        return json.loads(kept.read_text()) if kept and kept.exists() else {}

    known = {} if rerun else stored().get(key, {})
    for row in svr_rows(study, wide, known):
        known |= row
        if kept:
            kept.write_text(json.dumps(stored() | {key: known}, indent=1, sort_keys=True) + "\n")
    found = {label: known[label] for label in (SCALAR, RANDOM, RECIPE)}
    train = wide[: -study.protocol.held_out]
    for label, clusterer in (("The default, random clusters", "random"), ("The default", "metis")):
        model = CnCModel(study.protocol.lags, clusterer=clusterer, point="median")
        found[label] = scores(study, model.fit(train), wide)
    rows = [[label, *values] for label, values in study.published.items()]
    rows += [[label, *(f"{one:.4g}" for one in values)] for label, values in found.items()]
    show(f"{name}, {wide.width} series", ["Model", *map(str.upper, study.metrics)], rows)
