"""The default estimator as a stage."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from darts_cnc._estimator import fitting
from darts_cnc._estimator.equation import Equation
from darts_cnc._estimator.errors import error_count, error_draws
from darts_cnc._estimator.settings import LEADS_ONLY, FixedSettings, Settings
from darts_cnc._estimator.term import Steps
from darts_cnc._estimator.tuning import tune, tuning_sample
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.recursion import Starts, chunk_starts
from darts_cnc._linear.scalar import ScalarAR, fit_scalar
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.panel import Panel, typical_length
from darts_cnc._runtime.call import Options
from darts_cnc._stages.batched import BatchedStage, refuse_options
from darts_cnc._stages.protocol import ClusterFit, Clusters, Jobs, LocalFit, Request
from darts_cnc._stages.training import Training


@dataclass(frozen=True)
class ShrinkageLocal(LocalFit):
    scalar: ScalarAR | None  # None where it is the one that fills the panel's gaps


@dataclass(frozen=True)
class ShrinkageClusters(ClusterFit):
    equation: Equation
    covariate_lags: dict[str, np.ndarray]
    settings: Settings | None  # None for a scalar autoregression of stage 1

    def chosen_settings(self) -> Options:
        return asdict(self.settings) if self.settings else {}

    def task(self, jobs: Jobs, request: Request) -> Callable[[], np.ndarray]:
        refuse_options(request)
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        equation, chunk = self.equation.take(needed), len(self.equation.lags.ahead)
        origins, chunks = (
            jobs.origins.repeat(equation.lags.sizes[clusters]),
            chunk_starts(request.n, chunk),
        )
        features = _features(
            jobs.covariates, self.covariate_lags, jobs.rows, origins[:, None] + chunks
        )
        steps = Steps(equation.lags.rows_of(clusters), origins, chunks, features)
        draws = None
        if request.num_samples > 1:
            draws = error_draws(request.seed, request.num_samples, len(chunks), chunk)
        return partial(equation.forecast, Starts(clusters, jobs.windows, request.n), steps, draws)


def _features(
    covariates: Mapping[str, Covariates],
    lags: Mapping[str, np.ndarray],
    rows: np.ndarray,
    origins: np.ndarray,
) -> np.ndarray:
    parts = [covariates[kind].features(rows, origins, lags[kind]) for kind in lags]
    return np.concatenate([np.empty((*origins.shape, 0)), *parts], axis=2)


@dataclass(frozen=True)
class ShrinkageStage(BatchedStage):
    fixed: FixedSettings

    def bytes_needed(self, size: int, length: int) -> float:
        if self.fixed.cross_penalty == np.inf:
            return size * super().bytes_needed(1, length)
        return super().bytes_needed(size, length)

    def fit_local(self, training: Training) -> LocalFit:
        """Scalar autoregressions. The edge has them already, unless rows are weighted."""
        scalar = training.history.scalar
        plain = training.weights is None and training.sampling.keeps_all
        if plain and np.array_equal(scalar.lags, self.lags):
            return ShrinkageLocal(scalar.coefs, None)
        n, raw = len(training.usable), training.history.raw
        runs = self._runs(training, Clusters(np.arange(n), np.ones(n, np.int64)), np.arange(n))

        def task(rows: np.ndarray) -> tuple:
            values = raw.padded(rows, np.nan)
            weights = 1.0 if training.weights is None else training.weights.padded(rows, 0.0)
            sampled = _sampled(training, rows, np.ones(values.shape, bool))
            return values, self.lags, _at_most_one(weights * sampled)

        fits = training.call.runner.numeric(fit_scalar, map(task, runs), len(runs), "Local models")
        scalar = ScalarAR.join(list(fits))
        return ShrinkageLocal(scalar.coefs, scalar)

    def coefs_of_short(self, panel: Panel) -> np.ndarray:
        return fit_scalar(panel.padded(np.arange(len(panel)), np.nan), self.lags).coefs

    def for_panel(self, calendar: Calendar, length: int) -> Self:
        return replace(self, fixed=self.fixed.for_panel(calendar, length))

    def tuning_sample(self, clusters: Clusters, lengths: np.ndarray, seed: int) -> np.ndarray:
        if self.fixed.complete():
            return np.arange(0)
        labels = np.arange(len(clusters.sizes)).repeat(clusters.sizes)
        values = np.bincount(labels, lengths[clusters.order], len(clusters.sizes))
        return tuning_sample(clusters.sizes, values, seed)

    def tuned(self, training: Training, clusters: Clusters, sample: np.ndarray) -> Self:
        span, runs = training.row_span(self.traits), self._runs(training, clusters, sample)
        batches = [self._batch(training, span, clusters, run) for run in runs]
        settings = tune(batches, self.fixed, training.call.runner)
        return replace(self, fixed=FixedSettings(**vars(settings)))

    def fit_clusters(self, training: Training, clusters: Clusters) -> ShrinkageClusters:
        settings, span = self.fixed.complete(), training.row_span(self.traits)
        assert settings is not None, "The stage is tuned before it is fitted."
        lengths = training.history.raw.lengths[clusters.order]
        n_errors = error_count(typical_length(lengths) + self.lags[0])
        runs = self._runs(training, clusters, np.flatnonzero(clusters.sizes))
        tasks = ((self._batch(training, span, clusters, run), settings, n_errors) for run in runs)
        parts = training.call.runner.numeric(fitting.fit, tasks, len(runs), "Cluster models")
        equation = Equation.join(list(parts))
        equation = replace(equation, lags=replace(equation.lags, sizes=clusters.sizes))
        if settings.cross_penalty == LEADS_ONLY and equation.lags.n_links.max() == 1:
            settings = replace(settings, cross_penalty=np.inf)
        return ShrinkageClusters(equation, self.covariate_lags, settings)

    def _batch(
        self,
        training: Training,
        span: tuple[np.ndarray, np.ndarray],
        clusters: Clusters,
        which: np.ndarray,
    ) -> Batch:
        rows, history = clusters.members(which), training.history
        values = history.filled.padded(rows, 0.0)
        seen = ~np.isnan(history.raw.padded(rows, np.nan))
        weights = None if training.weights is None else training.weights.padded(rows, 0.0)
        ticks = history.ends[rows, None] + np.arange(-values.shape[1], 0)

        # A row counts by the share of its targets that were seen, and by their least weight.
        whole = (ticks >= span[0][rows, None]) & (ticks <= span[1][rows, None])
        row_weights = np.mean([np.roll(seen, -h, 1) for h in self.ahead], axis=0)
        row_weights *= _sampled(training, rows, whole)
        if weights is not None:
            row_weights *= np.min([np.roll(weights, -h, 1) for h in self.ahead], axis=0)
        exog = _features(training.covariates, self.covariate_lags, rows, ticks)
        return Batch(
            lags=self.lags,
            ahead=self.ahead,
            sizes=clusters.sizes[which],
            ends=history.ends[rows],
            lengths=history.raw.lengths[rows],
            values=values,
            weights=1.0 * seen if weights is None else _at_most_one(weights * seen),
            row_weights=_at_most_one(row_weights),
            exog=np.ascontiguousarray(exog.transpose(0, 2, 1)),
        )


def _sampled(training: Training, rows: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Those of the whole rows (rows, T) that the sampling keeps."""
    sampling = training.sampling
    if sampling.stride > 1:
        ticks = training.history.ends[rows, None] + np.arange(-whole.shape[1], 0)
        whole = whole & ((ticks - sampling.anchor) % sampling.stride == 0)
    if sampling.most is not None:
        whole = whole & (np.cumsum(whole[:, ::-1], 1)[:, ::-1] <= sampling.most)
    return whole


def _at_most_one(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(weights.max(1, keepdims=True), 1e-300)
