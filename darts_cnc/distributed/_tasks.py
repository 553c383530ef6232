"""The pipeline's stages on one partition."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from darts_cnc import _pipeline
from darts_cnc._clustering.labels import Clustering, compact
from darts_cnc._clustering.portraits import Portraits
from darts_cnc._configuration.configuration import Configuration
from darts_cnc._pipeline import FitInput, Plan
from darts_cnc._pipeline.given import read_given
from darts_cnc._runtime.call import Call
from darts_cnc._runtime.caveats import Caveats
from darts_cnc._saving.documents import Part
from darts_cnc._stages.protocol import Clusters, Request
from darts_cnc._stages.training import Training
from darts_cnc.distributed._tables import Frequency, to_series, to_table


@dataclass(frozen=True)
class LocalResult:
    """Stage 1 of one partition, by sorted id."""

    ids: pd.Index
    coefs: np.ndarray
    portraits: Portraits  # empty where they are not wanted, or all series are too short
    usable: np.ndarray
    caveats: Caveats


def select(table: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    return table[table["id"].isin(ids)]


def route(table: pd.DataFrame, routes: pd.Series) -> pd.DataFrame:
    """Add the column that says which partition each row must go to."""
    return table.assign(part=routes.to_numpy()[routes.index.get_indexer(table["id"])])


def plan(
    sample: list[pd.DataFrame], freq: Frequency, configuration: Configuration, lengths: np.ndarray
) -> Plan:
    """Where the calendar has to be read from a sample of the series."""
    calendar = _read(pd.concat(sample), freq)[1].calendar
    return configuration.plan(calendar, lengths).for_panel(calendar, lengths)


def fit_local(
    table: pd.DataFrame, freq: Frequency, plan: Plan, portrays: bool
) -> LocalResult | None:
    if table.empty:
        return None
    (ids, given), call = _read(table, freq), Call()
    try:
        training = _prepare(plan, given, call)
    except _pipeline.TooShortError:  # Other partitions may have longer series.
        call.caveats.add(
            "Too short for the cluster model", range(len(ids)), lambda k: f"'{ids[k]}'"
        )
        coefs = plan.local.coefs_of_short(given.panel)
        return LocalResult(ids, coefs, {}, np.zeros(len(ids), bool), call.caveats)
    portraits = _pipeline.portray(plan, training) if portrays else {}
    coefs = _pipeline.fit_local(plan, training).coefs
    return LocalResult(ids, coefs, portraits, training.usable, call.caveats)


def merged(
    tables: list[pd.DataFrame], freq: Frequency, plan: Plan, labels: np.ndarray
) -> np.ndarray:
    """For a panel of a few series, all of which are in the tables."""
    history = _prepare(plan, _read(pd.concat(tables), freq)[1], Call()).history
    return _pipeline.merged(history, labels)


def tune(sample: list[pd.DataFrame], freq: Frequency, plan: Plan, labels: np.ndarray) -> Plan:
    """With the settings that the series of the sampled clusters choose."""
    training = _prepare(plan, _read(pd.concat(sample), freq)[1], Call())
    clusters = Clusters.of(labels, training.usable)
    stage = plan.cluster.tuned(training, clusters, np.flatnonzero(clusters.sizes))
    return replace(plan, cluster=stage)


def fit_clusters(table: pd.DataFrame, freq: Frequency, plan: Plan, labels: np.ndarray) -> Part:
    ids, given = _read(table, freq)
    training = _prepare(plan, given, Call())
    return Part(ids.tolist(), _pipeline.fit_clusters(plan, training, compact(labels)))


def forecast(
    part: Part, request: Request, like: pd.DataFrame, freq: Frequency, table: pd.DataFrame | None
) -> pd.DataFrame:
    """``table`` is a newer history of the part's series, if there is one."""
    if table is not None and table.empty:
        return like
    ids, series = (pd.Index(part.ids), None) if table is None else to_series(table, freq)
    call = Call()
    given = read_given(part.fitted, series, {}, call.caveats)
    forecasts = _pipeline.predict(part.fitted, given, request, call)
    call.caveats.warn(table is not None)
    return to_table(ids, forecasts, like)


def _read(table: pd.DataFrame, freq: Frequency) -> tuple[pd.Index, FitInput]:
    ids, series = to_series(table, freq)
    return ids, FitInput.of(series)


def _prepare(plan: Plan, given: FitInput, call: Call) -> Training:
    """The count or the labels that the user gave are for the whole table, not for a partition."""
    return _pipeline.prepare(replace(plan, clustering=Clustering()), given, call)
