"""The pipeline's stages on one piece of a table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from darts_cnc import _pipeline
from darts_cnc._clustering.features import Features
from darts_cnc._clustering.labels import Clustering, compact
from darts_cnc._configuration.configuration import Configuration
from darts_cnc._estimator.peers import Peers
from darts_cnc._panel.tables.frame import Frame
from darts_cnc._panel.tables.ids import levels
from darts_cnc._panel.tables.rows import Schema
from darts_cnc._pipeline import FitInput, Plan
from darts_cnc._pipeline.newcomers import peers_of
from darts_cnc._pipeline.regrouping import Regrouping, chosen
from darts_cnc._pipeline.tables import Long, Part, fit_input
from darts_cnc._pipeline.training import history_for
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.call import Call
from darts_cnc._stages.deep import Carried
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.protocol import Clusters, Request
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.training import Training
from darts_cnc.distributed._table import unpacked


@dataclass(frozen=True)
class LocalResult:
    """Stage 1 of one piece."""

    rows: np.ndarray  # of its series, among all ids
    coefs: np.ndarray
    effects: Features  # empty where they are not wanted, or all series are too short


@dataclass(frozen=True)
class Order:
    """A forecast, as each worker is asked for it."""

    request: Request
    schema: Schema
    history: Frame | None  # of a newer table
    launches: Frame | None
    ids: pd.Index  # of all series, and then of the launches
    peers: Peers | None  # of all parts, if a launch needs them
    like: pd.DataFrame  # the columns of the result, and their types


def plan(
    call: Call, piece: pd.DataFrame, frame: Frame, given: Configuration, lengths: np.ndarray
) -> Plan:
    """Make the plan, where the calendar has to be read from a sample of the series."""
    calendar = _read(piece, frame).calendar
    return given.plan(calendar, lengths).for_panel(calendar, lengths)


def codes(call: Call, piece: pd.DataFrame, columns: list[int]) -> list[np.ndarray]:
    """Return the distinct values of these covariates."""
    return [piece[str(1 + k)].unique() for k in columns]


def surveyed(call: Call, piece: pd.DataFrame, frame: Frame, plan: Plan) -> Plan:
    """Return the plan with the windows and the shocks that this sample of the series shows."""
    assert isinstance(stage := plan.cluster, ShrinkageStage)
    return replace(plan, cluster=stage.surveyed(_prepare(plan, _read(piece, frame), Call())))


def fit_local(call: Call, piece: pd.DataFrame, frame: Frame, plan: Plan) -> LocalResult | None:
    if piece.empty:
        return None
    given, rows = _read(piece, frame), np.sort(piece["series"].unique())
    try:
        training = _prepare(plan, given, call)
    except _pipeline.TooShortError:  # Other pieces have longer series.
        return LocalResult(rows, plan.local.coefs_of_short(given.panel), {})
    effects = (
        _pipeline.effect_features(plan, training)
        if plan.clusters_on_effects(len(frame.ids))
        else {}
    )
    return LocalResult(rows, _pipeline.fit_local(plan, training).coefs, effects)


def choose(
    call: Call, piece: pd.DataFrame, frame: Frame, plan: Plan, labels: np.ndarray
) -> int | None:
    """Try clusters by leads on a piece that is one block."""
    try:
        training = _prepare(plan, _read(piece, frame), Call())
    except _pipeline.TooShortError:
        return None
    return chosen(plan, training, training.order, labels[training.order])


def regroup(
    call: Call, piece: pd.DataFrame, frame: Frame, plan: Plan, wish: Regrouping
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of a piece that holds whole blocks, and their labels by leads."""
    given, rows = _read(piece, frame), np.sort(piece["series"].unique())
    history = history_for(plan, given.panel, Runner())
    return rows, wish.take(rows).apply(plan, history, given.order, Runner())


def tune(call: Call, piece: pd.DataFrame, frame: Frame, plan: Plan, labels: np.ndarray) -> Plan:
    """Return the plan with the settings that the series of the sampled clusters choose."""
    training = _prepare(plan, _read(piece, frame), Call())
    clusters = Clusters.of(labels, training.usable, training.order)
    stage = plan.cluster.tuned(training, clusters, np.flatnonzero(clusters.sizes))
    return replace(plan, cluster=stage)


def fit_clusters(
    call: Call, piece: pd.DataFrame, frame: Frame, plan: Plan, labels: np.ndarray
) -> Part:
    """Fit the clusters of one piece. ``labels`` are those of all ids."""
    given, rows = _read(piece, frame), np.sort(piece["series"].unique())
    fitted = _pipeline.fit_clusters(plan, _prepare(plan, given, call), compact(labels[rows]))
    return sharing(Part(frame.ids[rows], fitted), None)


def sharing(part: Part, model: Carried | None) -> Part:
    """Return the part with the model that all parts run. It is kept and saved without that."""
    return Part(part.ids, replace(part.fitted, stage=part.fitted.stage.with_shared(model)))


def may_launch(call: Call, part: Part) -> bool:
    return bool((part.fitted.identity.ends - part.fitted.starts < 2).any())


def peers(call: Call, part: Part) -> Peers | None:
    return peers_of(part.fitted) if isinstance(part.fitted.stage, ShrinkageClusters) else None


def forecast(
    call: Call, part: Part, order: Order, history: pd.DataFrame | None, future: pd.DataFrame | None
) -> pd.DataFrame:
    """Forecast a part. ``history`` is a newer one of the part's series, if there is one."""
    n, asked = order.request.n, []
    plans = None if future is None else unpacked(future, order.ids)[1]
    frame = order.history or part.frame(order.schema.columns, order.schema.zone)
    if history is None:
        asked.append(part.asked(frame, None, plans, n, call.caveats))
    elif len(history):
        rows, piece = unpacked(history, frame.ids)
        asked.append(part.asked(frame.take(rows), piece, plans, n, call.caveats))
    if plans and order.launches:
        asked += part.launched(order.launches, plans, frame, n)
    tables = [_table(part.forecast(one, order.request, call, order.peers), order) for one in asked]
    return pd.concat(tables, ignore_index=True) if tables else order.like


def _table(found: Long, order: Order) -> pd.DataFrame:
    ids = zip(order.schema.columns.ids, levels(found.ids))
    table = pd.DataFrame({name: level[found.series] for name, level in ids})
    table = pd.concat([table, found.columns.reset_index(drop=True)], axis=1)
    return table.astype(order.like.dtypes.to_dict())


def _read(piece: pd.DataFrame, frame: Frame) -> FitInput:
    """Read a piece on the clock of the whole table, so that all pieces count their phases alike."""
    rows, own = unpacked(piece, frame.ids)
    return fit_input(frame.take(rows), own)


def _prepare(plan: Plan, given: FitInput, call: Call) -> Training:
    """Prepare a piece.

    The count or the labels that the user gave are for the whole table, not for a piece.
    """
    return _pipeline.prepare(replace(plan, clustering=Clustering()), given, call)
