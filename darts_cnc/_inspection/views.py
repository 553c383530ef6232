"""Fitted Darts models for single series and clusters, built from the engine's arrays on access."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models import LinearRegressionModel
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc import _darts
from darts_cnc._linear.var import Var
from darts_cnc._panel.bounds import Bounds
from darts_cnc._panel.identity import Identity
from darts_cnc._panel.layout import Layout
from darts_cnc._pipeline import FittedPanel
from darts_cnc._stages import deep
from darts_cnc._stages.autoregressions import AutoregressionClusters
from darts_cnc._stages.delegated import DelegatedClusters, DelegatedLocal
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.least_squares import LeastSquaresClusters, LeastSquaresLocal
from darts_cnc._stages.protocol import ClusterFit, Clusters
from darts_cnc._stages.shrinkage import ShrinkageLocal
from darts_cnc._stages.traits import Traits
from darts_cnc.shrinkage import ShrinkageRegressionModel

_NO_ATTRS = _darts.Attributes(static_covariates=None, hierarchy=None, metadata=None)


class OnAccess(Sequence):
    def __init__(self, length: int, build: Callable[[int], ForecastingModel | None]) -> None:
        self._positions, self._build = range(length), build

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: int | slice) -> ForecastingModel:
        found = self._positions[index]
        return [self._build(k) for k in found] if isinstance(found, range) else self._build(found)


def cluster_model(
    fitted: FittedPanel, pattern: ForecastingModel, cluster: int
) -> ForecastingModel | None:
    """Return one cluster's fitted Darts model. ``pattern`` is the unfitted cluster model."""
    stage, which = fitted.stage, np.array([cluster])
    if not len(rows := fitted.clusters.members(which)):
        return None
    if isinstance(stage, DelegatedClusters):
        model = stage.model(cluster)
        return deep.with_trainer(model) if deep.is_torch(model) else model
    if isinstance(stage, LeastSquaresClusters):
        return _stock(fitted, pattern, rows, stage.var.take(which))
    assert isinstance(stage, ShrinkageClusters | AutoregressionClusters)
    encoders = fitted.encoding.add_encoders if fitted.encoding else None
    parameters = pattern.model_params | stage.chosen_settings() | {"add_encoders": encoders}
    parameters.pop("blend", None)
    model = ShrinkageRegressionModel(**parameters)
    model._adopt(_part(fitted, rows, stage.take(which)))
    return model


def local_model(
    fitted: FittedPanel, pattern: ForecastingModel, row: int
) -> ForecastingModel | None:
    local, rows = fitted.local, np.array([row])
    if isinstance(local, DelegatedLocal):
        return local.models[row]
    if isinstance(local, LeastSquaresLocal):
        var = fitted.scalar.take(rows).as_var()
        var = replace(var, coefs=local.all_coefs[rows], intercepts=local.intercepts[rows])
        var = var if local.scaled else replace(var, mean=np.zeros(1), scale=np.ones(1))
        return _stock(fitted, pattern, rows, var) if fitted.usable()[row] else None
    assert isinstance(local, ShrinkageLocal)
    scalar = (local.scalar or fitted.scalar).take(rows)
    model = ShrinkageRegressionModel(scalar.lags.tolist())
    errors = scalar.normal_errors(np.random.default_rng(row))
    part = _part(fitted, rows, AutoregressionClusters.of(scalar.as_var(), errors))
    traits = replace(Traits.of(model), covariates=())
    part = replace(part, covariate_names={}, encoding=None, tail_covariates={}, bounds=Bounds())
    model._adopt(replace(part, traits=traits))
    return model


def _names(fitted: FittedPanel, rows: np.ndarray) -> list[str]:
    return [fitted.identity.label(row) for row in rows]


def _part(fitted: FittedPanel, rows: np.ndarray, stage: ClusterFit) -> FittedPanel:
    """Return these series as a panel of one cluster: one wide series if they end together.

    The stage has them in the order of ``rows``, and the panel in that of the user's input.
    """
    order, rows = np.argsort(np.argsort(rows)), np.sort(rows)
    names, ends, layout = _names(fitted, rows), fitted.identity.ends[rows], fitted.layout
    like = layout.members[np.searchsorted(layout.bounds, rows[0], "right") - 1]
    parts = [[name] for name in names] if np.ptp(ends) else [names]
    members = [like._replace(components=pd.Index(part), attrs=_NO_ATTRS) for part in parts]
    return replace(
        fitted,
        layout=Layout(layout.clock, members, len(members) == 1),
        identity=Identity.by_component(names, ends),
        starts=fitted.starts[rows],
        gaps=fitted.gaps[rows],
        scalar=fitted.scalar.take(rows),
        labels=np.zeros(len(rows), np.int64),
        clusters=Clusters(order, np.array([len(rows)])),
        stage=stage,
        tail=fitted.tail and fitted.tail.take(rows),
        tail_covariates={kind: kept.take(rows) for kind, kept in fitted.tail_covariates.items()},
        short=None,
        local=None,
    )


def _stock(
    fitted: FittedPanel,
    pattern: LinearRegressionModel,
    rows: np.ndarray,
    var: Var,
) -> LinearRegressionModel:
    """Build a stock model.

    Darts fits a few zeros, to set itself up, and then gets the engine's coefficients.
    """
    model, clock = pattern.untrained_model(), fitted.layout.clock
    end = fitted.identity.ends[rows].max()

    def series(values: np.ndarray) -> TimeSeries:
        index = clock.index(end - len(values), len(values))
        return TimeSeries(index, values, components=_names(fitted, rows))

    model.fit(series(np.zeros((model.min_train_series_length, len(rows)))))
    estimator = model.model
    estimator.coef_ = var.dense().transpose(2, 0, 3, 1).reshape(estimator.coef_.shape).copy()
    estimator.intercept_ = var.intercepts.T.reshape(np.shape(estimator.intercept_)).copy()[()]
    model.training_series, back = None, -model.lags["target"][0]
    if fitted.tail is not None and back <= fitted.tail.values.shape[1]:
        last = fitted.tail.windows(rows, np.full(len(rows), end), back).T
        model.training_series = series((last - var.mean) / var.scale)
    return model
