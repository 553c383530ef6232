"""A stock ``LinearRegressionModel`` as a stage, fitted in batches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
from darts import TimeSeries
from darts.models import LinearRegressionModel
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._driver.linear import LinearStage, lag_norms, refuse_options
from darts_cnc._driver.stage import ClusterFit, Clusters, FittedPanel, Jobs, LocalFit, Request
from darts_cnc._driver.training import Training
from darts_cnc._numerics.arrays import bounds_of, ranges
from darts_cnc._numerics.records import Floats
from darts_cnc._numerics.regression import LagBatch, fit_each, fit_joint
from darts_cnc._numerics.var import Var, VarStarts, run_var
from darts_cnc._panel.panel import History


@dataclass(frozen=True)
class LeastSquaresLocal(LocalFit):
    all_coefs: Annotated[Floats, "n chunk lags"]
    intercepts: Annotated[Floats, "n chunk"]
    scaled: bool

    def darts_model(
        self, fitted: FittedPanel, pattern: ForecastingModel, row: int
    ) -> ForecastingModel | None:
        if not fitted.usable()[row]:
            return None
        rows = np.array([row])
        var = fitted.scalar.take(rows).as_var()
        var = replace(var, coefs=self.all_coefs[rows], intercepts=self.intercepts[rows])
        if not self.scaled:
            var = replace(var, mean=np.zeros(1), scale=np.ones(1))
        return _stock(fitted, pattern, rows, var)


@dataclass(frozen=True)
class LeastSquaresClusters(ClusterFit):
    var: Var

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        refuse_options(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        starts = VarStarts(clusters, jobs.windows, request.n)
        return partial(run_var, self.var.take(needed), starts)

    def darts_model(
        self, fitted: FittedPanel, pattern: ForecastingModel, cluster: int
    ) -> ForecastingModel:
        which = np.array([cluster])
        return _stock(fitted, pattern, fitted.clusters.members(which), self.var.take(which))

    def coefficients(self) -> tuple[Var, np.ndarray]:
        return self.var, np.zeros((*self.var.intercepts.shape, 0))

    def influence(self, fitted: FittedPanel, cluster: int) -> np.ndarray:
        var = self.var.take(np.array([cluster]))
        return lag_norms(var, fitted.scalar.scale[fitted.clusters.members([cluster])] / var.scale)


@dataclass(frozen=True)
class LeastSquaresStage(LinearStage):
    """A stock ``LinearRegressionModel`` on target lags alone, with every row weighing the same."""

    scaled: bool

    def fit_local(self, training: Training) -> LocalFit:
        training.note_filled_gaps()
        panel = training.history.filled
        n = len(training.usable)
        alone = Clusters.of(np.arange(n), training.usable)
        runs = [one.order for one in self.batches(training, alone)]

        def lagged(rows: np.ndarray) -> LagBatch:
            values = panel.padded(rows, 0.0)
            lengths = panel.lengths[rows]
            left = np.arange(values.shape[1], 0, -1)
            whole = 1.0 * ((left <= lengths[:, None] + self.lags[0]) & (left > self.ahead[-1]))
            return LagBatch(
                lags=self.lags,
                ahead=self.ahead,
                sizes=np.ones(len(rows), np.int64),
                ends=panel.ends[rows],
                lengths=lengths,
                values=values,
                weights=whole,
                row_weights=whole,
            )

        coefs = np.zeros((n, len(self.ahead), len(self.lags)))
        intercepts = np.zeros((n, len(self.ahead)))
        tasks = ((lagged(rows),) for rows in runs)
        fits = training.call.runner.numeric(fit_each, tasks, len(runs), "Local models")
        for fit, rows in zip(fits, runs):
            coefs[rows], intercepts[rows] = fit
        if self.scaled:
            scalar = training.history.scalar
            intercepts -= scalar.mean[:, None] * (1 - coefs.sum(2))
            intercepts /= scalar.scale[:, None]
        return LeastSquaresLocal(coefs[:, 0], coefs, intercepts, self.scaled)

    def fit_clusters(self, training: Training, clusters: Clusters) -> LeastSquaresClusters:
        training.note_filled_gaps()
        runs = self.batches(training, clusters)
        tasks = ((training.history.take(run.order), run.sizes) for run in runs)
        parts = list(
            training.call.runner.numeric(self._fit_batch, tasks, len(runs), "Cluster models")
        )
        return LeastSquaresClusters(replace(Var.join(parts), sizes=clusters.sizes))

    def _fit_batch(self, history: History, sizes: np.ndarray) -> Var:
        var = Var.without_edges(self.lags, self.ahead, sizes)
        bounds = bounds_of(sizes)
        ahead = self.ahead
        if self.scaled:
            var = replace(var, mean=history.scalar.mean, scale=history.scalar.scale)
        spans = list(zip(history.ends.tolist(), history.raw.lengths.tolist()))
        blocks = []
        for lo, hi in zip(bounds, bounds[1:]):
            members = np.arange(lo, hi)
            coefs = np.empty((hi - lo, hi - lo, len(ahead), len(self.lags)))
            for end, length in set(spans[lo:hi]):
                targets = np.flatnonzero([span == (end, length) for span in spans[lo:hi]])
                x = history.windows(members, np.full(hi - lo, end), length)
                x -= var.mean[lo:hi, None]
                x /= var.scale[lo:hi, None]
                coefs[targets], intercepts = fit_joint(x, self.lags, ahead, targets)
                var.intercepts[lo + targets] = intercepts
            blocks.append(coefs.reshape(-1, *coefs.shape[2:]))
        n_links = sizes.repeat(sizes)
        partners = ranges(0 * n_links, n_links)
        return replace(var, n_edges=n_links, partners=partners, coefs=np.concatenate(blocks))


def _stock(
    fitted: FittedPanel,
    pattern: LinearRegressionModel,
    rows: np.ndarray,
    var: Var,
) -> LinearRegressionModel:
    """Build a stock model.

    Darts fits a few zeros, to set itself up, and then gets the stage's coefficients.
    """
    model = pattern.untrained_model()
    clock = fitted.layout.clock
    end = fitted.identity.ends[rows].max()

    def series(values: np.ndarray) -> TimeSeries:
        index = clock.index(end - len(values), len(values))
        return TimeSeries(index, values, components=fitted.names(rows))

    model.fit(series(np.zeros((model.min_train_series_length, len(rows)))))
    estimator = model.model
    estimator.coef_ = var.dense().transpose(2, 0, 3, 1).reshape(estimator.coef_.shape).copy()
    estimator.intercept_ = var.intercepts.T.reshape(np.shape(estimator.intercept_)).copy()[()]
    model.training_series = None
    back = -model.lags["target"][0]
    if fitted.tail is not None and back <= fitted.tail.values.shape[1]:
        last = fitted.tail.windows(rows, np.full(len(rows), end), back).T
        model.training_series = series((last - var.mean) / var.scale)
    return model
