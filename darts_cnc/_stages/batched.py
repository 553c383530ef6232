"""The stages on the batched engine: the default estimator, and plain least squares."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from darts_cnc._estimator.fitting import Settings, fit_shrinkage, residual_count
from darts_cnc._estimator.lags import usable_seasons
from darts_cnc._estimator.tuning import LEADS_ONLY, tune, tuning_sample
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.least_squares import fit_each, fit_joint
from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._linear.scalar import ScalarAR, fit_scalar
from darts_cnc._linear.var import Var, chunk_starts, unlinked
from darts_cnc._panel.calendar import panel_seasons, typical_length
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.history import BATCH_VALUES, History
from darts_cnc._runtime.batches import Runner, split
from darts_cnc._stages.protocol import Clusters, Jobs, LocalFit, Request, Training
from darts_cnc._stages.traits import Traits

_MEAN_RUN = 4


@dataclass(frozen=True)
class LinearClusters:
    """The fitted linear models of all clusters."""

    var: Var
    covariate_lags: dict[str, np.ndarray]
    settings: Settings | None  # None for plain least squares

    def task(self, jobs: Jobs, request: Request) -> tuple:
        if request.options:
            raise TypeError(f"A linear model's `predict` does not take {sorted(request.options)}.")
        needed, clusters = np.unique(jobs.clusters, return_inverse=True)
        starts, exog = chunk_starts(request.n, len(self.var.ahead)), None
        if self.covariate_lags:
            origins = jobs.origins.repeat(self.var.sizes[jobs.clusters])[:, None] + starts
            exog = _features(jobs.covariates, self.covariate_lags, jobs.rows, origins)
        draws = residual_draws(request, len(starts), len(self.var.ahead))
        arguments = (clusters, jobs.origins, jobs.windows, request.n, exog, draws)
        return (Var.forecast, self.var.take(needed), *arguments)

    def mapper(self, runner: Runner) -> Callable[..., Iterator[np.ndarray]]:
        return runner.numeric


def residual_draws(request: Request, chunks: int, chunk: int = 1) -> np.ndarray | None:
    """The time steps whose residuals each sample path takes. All clusters draw the same.

    Steps come in runs of random length, which keeps what autocorrelation the errors have.
    """
    if request.num_samples == 1:
        return None
    rng, shape = np.random.default_rng(request.seed), (chunks, request.num_samples)
    fresh, steps = rng.integers(1 << 40, size=shape), np.arange(chunks)[:, None]
    began = np.maximum.accumulate(steps * (rng.random(shape) < chunk / _MEAN_RUN))
    return np.ascontiguousarray((np.take_along_axis(fresh, began, 0) + chunk * (steps - began)).T)


def _features(
    covariates: Mapping[str, Covariates],
    lags: Mapping[str, np.ndarray],
    rows: np.ndarray,
    origins: np.ndarray,
) -> np.ndarray:
    parts = [covariates[kind].features(rows, origins, lags[kind]) for kind in lags]
    return np.concatenate([np.empty((*origins.shape, 0)), *parts], axis=2)


@dataclass(frozen=True)
class _LinearStage:
    traits: Traits
    lags: np.ndarray
    covariate_lags: dict[str, np.ndarray]

    @property
    def ahead(self) -> np.ndarray:
        return self.traits.shift + np.arange(self.traits.chunk or 1)

    def bytes_needed(self, size: int, length: int) -> float:
        columns = size * (len(self.lags) + len(self.ahead))
        return 8.0 * (4 * columns**2 + 12 * size * length * len(self.ahead))

    def check_options(self, options: dict[str, Any]) -> None:
        if unknown := options.keys() - {"n_jobs_multioutput_wrapper"}:
            raise TypeError(
                f"`fit` got arguments that a linear model does not take: {sorted(unknown)}."
            )

    def _runs(self, training: Training, clusters: Clusters, which: np.ndarray) -> list[np.ndarray]:
        """The clusters ``which``, none of them empty, in batches of about equal work."""
        lengths = training.history.raw.lengths[clusters.members(which)]
        longest = np.maximum.reduceat(lengths, bounds_of(clusters.sizes[which])[:-1])
        q = sum(len(v) * len(training.covariates[k].names) for k, v in self.covariate_lags.items())
        cells = longest * (1 + (q + len(self.ahead)) // 4) + (len(self.lags) + q) ** 2
        # Series are padded to the longest in their batch, so a much longer cluster goes alone.
        alone = BATCH_VALUES * (longest > 8 * np.median(longest))
        costs = clusters.sizes[which] * cells + alone + np.roll(alone, -1)
        return [which[run] for run in split(costs, BATCH_VALUES)]


@dataclass(frozen=True)
class LeastSquaresStage(_LinearStage):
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
            ones, no_exog = np.ones(len(rows), np.int64), np.empty((len(rows), 0, len(left)))
            arrays = (ones, panel.ends[rows], lengths, values, whole, whole, no_exog)
            return Batch(self.lags, self.ahead, *arrays)

        coefs = np.zeros((n, len(self.ahead), len(self.lags)))
        intercepts = np.zeros((n, len(self.ahead)))
        tasks = ((batch(rows),) for rows in runs)
        fits = training.runner.numeric(fit_each, tasks, len(runs), "Local models")
        for fit, rows in zip(fits, runs):
            coefs[rows], intercepts[rows] = fit
        if self.scaled:
            scalar = training.history.scalar
            intercepts -= scalar.mean[:, None] * (1 - coefs.sum(2))
            intercepts /= scalar.scale[:, None]
        state = {"coefs": coefs, "intercepts": intercepts, "scaled": self.scaled}
        return LocalFit(coefs[:, 0], state)

    def fit_clusters(self, training: Training, clusters: Clusters) -> LinearClusters:
        training.note_filled_gaps()
        runs = self._runs(training, clusters, np.flatnonzero(clusters.sizes))
        tasks = ((training.history.take(clusters.members(r)), clusters.sizes[r]) for r in runs)
        parts = list(training.runner.numeric(self._fit_batch, tasks, len(runs), "Cluster models"))
        return LinearClusters(replace(Var.join(parts), sizes=clusters.sizes), {}, None)

    def _fit_batch(self, history: History, sizes: np.ndarray) -> Var:
        var, bounds, ahead = unlinked(self.lags, self.ahead, sizes), bounds_of(sizes), self.ahead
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
                var.intercepts[lo + targets, :, 0] = intercepts
            blocks.append(coefs.reshape(-1, *coefs.shape[2:]))
        n_links = sizes.repeat(sizes)
        partners = ranges(0 * n_links, n_links)
        return replace(var, n_links=n_links, partners=partners, coefs=np.concatenate(blocks))


@dataclass(frozen=True)
class ShrinkageStage(_LinearStage):
    """The default estimator. ``fixed`` holds the settings that the user gave."""

    fixed: dict[str, Any]

    def bytes_needed(self, size: int, length: int) -> float:
        if self.fixed.get("cross_penalty") == np.inf:
            return size * super().bytes_needed(1, length)
        return super().bytes_needed(size, length)

    def fit_local(self, training: Training) -> LocalFit:
        """Scalar autoregressions. The edge has them already, unless rows are weighted."""
        scalar = training.history.scalar
        plain = training.weights is None and training.sampling.keeps_all
        if plain and np.array_equal(scalar.lags, self.lags):
            return LocalFit(scalar.coefs, {})
        n, raw = len(training.usable), training.history.raw
        runs = self._runs(training, Clusters(np.arange(n), np.ones(n, np.int64)), np.arange(n))

        def task(rows: np.ndarray) -> tuple:
            values = raw.padded(rows, np.nan)
            weights = 1.0 if training.weights is None else training.weights.padded(rows, 0.0)
            sampled = _sampled(training, rows, np.ones(values.shape, bool))
            return values, self.lags, _at_most_one(weights * sampled)

        fits = training.runner.numeric(fit_scalar, map(task, runs), len(runs), "Local models")
        scalar = ScalarAR.join(list(fits))
        return LocalFit(scalar.coefs, {"scalar": scalar})

    def fit_clusters(self, training: Training, clusters: Clusters) -> LinearClusters:
        raw, span = training.history.raw, training.row_span(self.traits)
        seasons = self.seasons(panel_seasons(training.layout.clock, raw), raw.lengths)
        sample = sample_clusters(clusters, raw.lengths, training.seed)
        settings = self.tuned(training, clusters, sample, seasons)
        n_residuals = residual_count(typical_length(raw.lengths[clusters.order]) + self.lags[0])
        runs = self._runs(training, clusters, np.flatnonzero(clusters.sizes))
        tasks = ((self._batch(training, span, clusters, r), settings, n_residuals) for r in runs)
        parts = list(training.runner.numeric(fit_shrinkage, tasks, len(runs), "Cluster models"))
        var = replace(Var.join(parts), sizes=clusters.sizes)
        if settings.cross_penalty == LEADS_ONLY and var.n_links.max() == 1:
            settings = replace(settings, cross_penalty=np.inf)
        return LinearClusters(var, self.covariate_lags, settings)

    def seasons(self, found: tuple[int, ...], lengths: np.ndarray) -> tuple[int, ...]:
        return self.fixed.get("seasons", usable_seasons(found, typical_length(lengths)))

    def tuned(
        self, training: Training, clusters: Clusters, sample: np.ndarray, seasons: tuple[int, ...]
    ) -> Settings:
        span = training.row_span(self.traits)
        runs = self._runs(training, clusters, sample)
        batches = [self._batch(training, span, clusters, run) for run in runs]
        return tune(batches, seasons, self.fixed, training.runner)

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


def sample_clusters(clusters: Clusters, lengths: np.ndarray, seed: int) -> np.ndarray:
    """The clusters on which settings are tuned."""
    labels = np.arange(len(clusters.sizes)).repeat(clusters.sizes)
    values = np.bincount(labels, lengths[clusters.order], len(clusters.sizes))
    return tuning_sample(clusters.sizes, values, seed)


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
