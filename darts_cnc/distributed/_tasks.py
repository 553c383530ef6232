"""The pipeline's stages on one piece of a table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from darts_cnc import _pipeline
from darts_cnc._clustering.features import Features
from darts_cnc._clustering.labels import Clustering, compact
from darts_cnc._configuration.configuration import Configuration
from darts_cnc._panel.layout import read
from darts_cnc._pipeline import FitInput, Plan
from darts_cnc._pipeline.forecasting import Forecaster, check_size
from darts_cnc._pipeline.given import read_given
from darts_cnc._runtime.call import Call
from darts_cnc._saving.documents import Part
from darts_cnc._stages.deep import Carried
from darts_cnc._stages.exogenous import FUTURE
from darts_cnc._stages.protocol import Clusters, Request
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.training import Training
from darts_cnc.distributed._rows import plain_ids
from darts_cnc.distributed._series import Cells, Frame, continued, remembered, to_series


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
    frame: Frame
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


def merged(
    call: Call, piece: pd.DataFrame, frame: Frame, plan: Plan, labels: np.ndarray
) -> np.ndarray:
    """Merge the clusters if that helps. The panel is small, and all of it is in the piece."""
    return _pipeline.merged(_prepare(plan, _read(piece, frame), Call()).history, labels)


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


def forecast(
    call: Call, part: Part, order: Order, history: pd.DataFrame | None, future: pd.DataFrame | None
) -> pd.DataFrame:
    """Forecast a part. ``history`` is a newer one of the part's series, if there is one."""
    if history is not None and history.empty:
        return order.like
    fitted, request, ids = part.fitted, order.request, plain_ids(part.ids)
    frame = replace(order.frame, clock=fitted.layout.clock)
    check_size(len(ids), request, int(request.n) * 2 * len(order.like.columns))
    series = known = past = covariates = None
    if history is not None:
        past = Cells.of(history, frame)
        series, known, ids = (
            to_series(past, replace(frame, covariates=[]))[0],
            ids.get_indexer(past.ids),
            past.ids,
        )
    if FUTURE in fitted.covariate_names:
        past = past or remembered(ids, fitted.tail_covariates[FUTURE], frame.clock)
        later = None if future is None else Cells.of(future, replace(frame, clock=past.clock))
        reach = max((fitted.traits.reach(FUTURE, request.n) or (0, -1))[1] + 1, 0)
        covariates = continued(past, later, reach, 1 + fitted.traits.context, frame)
    given = read_given(fitted, series, {FUTURE: covariates}, call.caveats, known)

    ends, n = given.history.ends, request.n
    requests = [request, replace(request, parameters=True)][: 1 + bool(fitted.traits.quantiles)]
    values = [
        Forecaster(fitted, given, one, call).run(np.arange(len(ids)), ends) for one in requests
    ]
    times = given.layout.clock.labels((ends[:, None] + fitted.traits.shift + np.arange(n)).ravel())
    columns = ids.repeat(n), times, *np.concatenate(values, 2).reshape(len(times), -1).T
    return pd.DataFrame(dict(zip(order.like.columns, columns))).astype(order.like.dtypes.to_dict())


def _read(piece: pd.DataFrame, frame: Frame) -> FitInput:
    """Read a piece on the clock of the whole table, so that all pieces count their phases alike."""
    series, covariates = to_series(Cells.of(piece, frame), frame)
    return FitInput(series, *read(series, frame.clock), {FUTURE: covariates})


def _prepare(plan: Plan, given: FitInput, call: Call) -> Training:
    """Prepare a piece.

    The count or the labels that the user gave are for the whole table, not for a piece.
    """
    return _pipeline.prepare(replace(plan, clustering=Clustering()), given, call)
