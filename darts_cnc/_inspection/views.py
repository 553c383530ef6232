"""Fitted Darts models for single series and clusters, built from the engine's arrays on access."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models import LinearRegressionModel

from darts_cnc._linear.var import Var
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout, Member
from darts_cnc._pipeline.training import Fitted
from darts_cnc._stages import deep
from darts_cnc._stages.batched import LinearClusters
from darts_cnc._stages.delegated import DelegatedClusters
from darts_cnc._stages.protocol import Clusters
from darts_cnc._stages.traits import Traits
from darts_cnc.shrinkage import ShrinkageRegressionModel

_NO_ATTRS = {"static_covariates": None, "hierarchy": None, "metadata": None}


class OnAccess(Sequence):
    def __init__(self, length: int, build: Callable[[int], Any]) -> None:
        self._positions, self._build = range(length), build

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        found = self._positions[index]
        return [self._build(k) for k in found] if isinstance(index, slice) else self._build(found)


def cluster_model(fitted: Fitted, pattern: Any, cluster: int) -> Any:
    """``pattern`` is the unfitted cluster model."""
    stage, rows = fitted.stage, fitted.clusters.members([cluster])
    if isinstance(stage, DelegatedClusters):
        return deep.unpacked(stage.models[cluster])
    assert isinstance(stage, LinearClusters)
    if not len(rows):
        return None
    var = stage.var.take(np.array([cluster]))
    if stage.settings is None:
        return _stock(fitted, pattern, rows, var.dense(), var.intercepts[..., 0], var)
    encoders = fitted.encoding.add_encoders if fitted.encoding else None
    parameters = pattern.model_params | asdict(stage.settings) | {"add_encoders": encoders}
    model = ShrinkageRegressionModel(**parameters)
    model._adopt(_part(fitted, rows, replace(stage, var=var)))
    return model


def local_model(fitted: Fitted, pattern: Any, row: int) -> Any:
    assert fitted.local is not None
    state, rows = fitted.local.state, np.array([row])
    if "models" in state:
        return state["models"][row]
    scalar = state.get("scalar", fitted.scalar).take(rows)
    if "coefs" in state:
        coefs, intercepts = state["coefs"][rows][None], state["intercepts"][rows]
        scaling = scalar.as_var() if state["scaled"] else None
        return (
            _stock(fitted, pattern, rows, coefs, intercepts, scaling)
            if fitted.usable()[row]
            else None
        )
    model = ShrinkageRegressionModel(scalar.lags.tolist())
    shocks = np.random.default_rng(row).standard_normal((1, 256))
    part = _part(fitted, rows, LinearClusters(scalar.as_var(shocks), {}, None))
    model._adopt(
        replace(part, traits=Traits.of(model), widths={}, encoding=None, tail_covariates={})
    )
    return model


def _names(fitted: Fitted, rows: np.ndarray) -> list[str]:
    return [fitted.identity.label(row) for row in rows]


def _part(fitted: Fitted, rows: np.ndarray, stage: LinearClusters) -> Fitted:
    """These series as a panel of one cluster: one wide series if they end together."""
    names, ends, layout = _names(fitted, rows), fitted.identity.ends[rows], fitted.layout
    like = layout.members[np.searchsorted(layout.bounds, rows[0], "right") - 1]
    parts = [[name] for name in names] if np.ptp(ends) else [names]
    members = [Member(pd.Index(part), _NO_ATTRS, *like[2:]) for part in parts]
    return replace(
        fitted,
        layout=Layout(layout.clock, members, len(members) == 1),
        identity=Identity.by_component(names, ends),
        starts=fitted.starts[rows],
        gaps=fitted.gaps[rows],
        scalar=fitted.scalar.take(rows),
        labels=np.zeros(len(rows), np.int64),
        clusters=Clusters(np.arange(len(rows)), np.array([len(rows)])),
        stage=stage,
        tail=fitted.tail and fitted.tail.take(rows),
        tail_covariates={kind: kept.take(rows) for kind, kept in fitted.tail_covariates.items()},
        local=None,
    )


def _stock(
    fitted: Fitted,
    pattern: LinearRegressionModel,
    rows: np.ndarray,
    coefs: np.ndarray,
    intercepts: np.ndarray,
    scaling: Var | None,
) -> LinearRegressionModel:
    """Darts fits a few zeros, to set itself up, and then gets the engine's coefficients."""
    model, clock, end = (
        pattern.untrained_model(),
        fitted.layout.clock,
        fitted.identity.ends[rows].max(),
    )

    def series(values: np.ndarray) -> TimeSeries:
        index = clock.index(end - len(values), len(values))
        return TimeSeries(index, values, components=_names(fitted, rows))

    model.fit(series(np.zeros((model.min_train_series_length, len(rows)))))
    estimator = model.model
    estimator.coef_ = coefs.transpose(2, 0, 3, 1).reshape(estimator.coef_.shape).copy()
    estimator.intercept_ = intercepts.T.reshape(np.shape(estimator.intercept_)).copy()[()]
    model.training_series, back = None, -model.lags["target"][0]
    if fitted.tail is not None and back <= fitted.tail.values.shape[1]:
        last = fitted.tail.windows(rows, np.full(len(rows), end), back).T
        model.training_series = series(
            last if scaling is None else (last - scaling.mean) / scaling.scale
        )
    return model
