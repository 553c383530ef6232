"""A stock ``LinearRegressionModel`` as a stage, on the batched engine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from darts_cnc._linear import recursion
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.least_squares import fit_each, fit_joint
from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._linear.var import Var
from darts_cnc._panel.history import History
from darts_cnc._panel.panel import Panel
from darts_cnc._stages.batched import BatchedStage, refuse_options
from darts_cnc._stages.protocol import ClusterFit, Clusters, Jobs, LocalFit, Request
from darts_cnc._stages.training import Training


@dataclass(frozen=True)
class LeastSquaresLocal(LocalFit):
    all_coefs: np.ndarray  # (n, H, p)
    intercepts: np.ndarray  # (n, H)
    scaled: bool


@dataclass(frozen=True)
class LeastSquaresClusters(ClusterFit):
    var: Var

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        refuse_options(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        starts = recursion.Starts(clusters, jobs.windows, request.n)
        return partial(recursion.forecast, self.var.take(needed), starts)


@dataclass(frozen=True)
class LeastSquaresStage(BatchedStage):
    """A stock ``LinearRegressionModel`` on target lags alone, with every row weighing the same."""

    scaled: bool

    def fit_local(self, training: Training) -> LocalFit:
        training.note_filled_gaps()
        panel, n = training.history.filled, len(training.usable)
        alone = Clusters.of(np.arange(n), training.usable)
        runs = self._runs(training, alone, alone.order)

        def batch(rows: np.ndarray) -> Batch:
            values, lengths = panel.padded(rows, 0.0), panel.lengths[rows]
            left = np.arange(values.shape[1], 0, -1)
            whole = 1.0 * ((left <= lengths[:, None] + self.lags[0]) & (left > self.ahead[-1]))
            return Batch(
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
        tasks = ((batch(rows),) for rows in runs)
        fits = training.call.runner.numeric(fit_each, tasks, len(runs), "Local models")
        for fit, rows in zip(fits, runs):
            coefs[rows], intercepts[rows] = fit
        if self.scaled:
            scalar = training.history.scalar
            intercepts -= scalar.mean[:, None] * (1 - coefs.sum(2))
            intercepts /= scalar.scale[:, None]
        return LeastSquaresLocal(coefs[:, 0], coefs, intercepts, self.scaled)

    def coefs_of_short(self, panel: Panel) -> np.ndarray:
        return np.zeros((len(panel), len(self.lags)))

    def fit_clusters(self, training: Training, clusters: Clusters) -> LeastSquaresClusters:
        training.note_filled_gaps()
        runs = self._runs(training, clusters, np.flatnonzero(clusters.sizes))
        tasks = ((training.history.take(clusters.members(r)), clusters.sizes[r]) for r in runs)
        parts = list(
            training.call.runner.numeric(self._fit_batch, tasks, len(runs), "Cluster models")
        )
        return LeastSquaresClusters(replace(Var.join(parts), sizes=clusters.sizes))

    def _fit_batch(self, history: History, sizes: np.ndarray) -> Var:
        var, bounds, ahead = (
            Var.without_edges(self.lags, self.ahead, sizes),
            bounds_of(sizes),
            self.ahead,
        )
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
