"""Scoring settings by their multi-step error on the end of the training data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from darts_cnc._estimator.fitting import Estimator
from darts_cnc._estimator.scaling import ScaledBatch
from darts_cnc._estimator.settings import Settings
from darts_cnc._estimator.term import Steps
from darts_cnc._linear import recursion
from darts_cnc._linear.batch import Batch, mean_and_scale
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, ranges
from darts_cnc._linear.recursion import Starts, chunk_starts
from darts_cnc._runtime.batches import Runner

_FOLDS, _LONGEST_FOLD = 2, 336


def holdout_horizon(lags: np.ndarray, ahead: np.ndarray, seasons: Sequence[int] = ()) -> int:
    """How far tuning forecasts: one short season, but no further than the unbroken lags reach."""
    if ahead[0]:
        return len(ahead)
    unbroken = int((lags == np.arange(-len(lags), 0)).sum())
    return max(min(unbroken, 24, *seasons[:1]), len(ahead))


class Holdout:
    """One batch with its last steps held out, and the forecasts that score a model on them."""

    def __init__(self, batch: Batch, held_out: int, ahead: np.ndarray, horizon: int) -> None:
        """``ahead`` holds the origins, in steps after the end of what is fitted."""
        self.batch, self.held_out = batch, held_out
        self._by_link: dict[bool, tuple[Estimator, Starts]] = {}
        n, steps = batch.values.shape
        labels = np.repeat(np.arange(len(batch.sizes)), batch.sizes)
        origins = batch.ends[:, None] - held_out + ahead
        clusters, origins, job = distinct_pairs(labels.repeat(len(ahead)), origins.ravel())
        first, sizes = bounds_of(batch.sizes)[:-1], batch.sizes[clusters]
        rows, origins = ranges(first[clusters], sizes)[:, None], origins.repeat(sizes)
        self.slots = bounds_of(sizes)[job].reshape(n, -1) + (np.arange(n) - first[labels])[:, None]
        wanted = np.bincount(self.slots.ravel(), minlength=len(rows)) > 0
        columns = origins[:, None] - batch.ends[rows] + steps

        mean, scale = mean_and_scale(batch.values, batch.weights)
        past = columns + np.arange(batch.lags[0], 0)
        inside = (past >= steps - batch.lengths[rows]) & (past < steps)
        windows = np.where(inside, batch.values[rows, past.clip(0, steps - 1)], mean[rows])
        self.starts = Starts(clusters, windows, horizon, wanted)
        chunks = chunk_starts(horizon, len(batch.ahead))
        features = batch.exog[rows, :, (columns + chunks).clip(0, steps - 1)]
        self.steps = Steps(rows[:, 0], origins, chunks, features)

        own = steps - held_out + ahead
        future = own[:, None] + batch.ahead[0] + np.arange(horizon)
        self.truth = batch.values[:, future]
        # Errors are in units of each series' spread, so that no series' unit sways the choice.
        # They grow with the horizon; the root keeps the far steps from drowning the near ones.
        scored = (own >= steps - batch.lengths[:, None] - batch.lags[0]) / scale[:, None]
        self.weights = (
            batch.weights[:, future] * scored[..., None] / np.arange(1, horizon + 1) ** 0.5
        )

    def errors(self, candidates: Sequence[Settings]) -> np.ndarray:
        """(candidates, series, origins)."""
        return np.array([self._error(settings) for settings in candidates])

    def _error(self, settings: Settings) -> np.ndarray:
        if settings.sqrt not in self._by_link:
            scaled = ScaledBatch.of(self.batch, settings.sqrt)
            windows = scaled.link.take(self.steps.rows).forward(self.starts.windows)
            estimator = Estimator(scaled, settings.seasons, self.held_out)
            self._by_link[settings.sqrt] = estimator, replace(self.starts, windows=windows)
        # As `Equation.forecast`, but the windows are linked once for all candidates.
        estimator, starts = self._by_link[settings.sqrt]
        equation = estimator.fit(settings)
        paths = recursion.forecast(equation.lags, starts, equation.known(self.steps))
        paths = equation.link.back(paths[self.slots, :, 0])
        return np.einsum("noh,noh->no", np.abs(paths - self.truth), self.weights)


class Scores:
    """Held-out errors of candidate settings, each computed once."""

    def __init__(self, folds: list[Holdout], runner: Runner) -> None:
        self.folds, self.runner = folds, runner
        self.errors: dict[Settings, np.ndarray] = {}

    def best(self, candidates: Sequence[Settings]) -> Settings:
        if new := [settings for settings in candidates if settings not in self.errors]:
            tasks = [(fold, new) for fold in self.folds]
            parts = self.runner.threads(Holdout.errors, tasks, len(tasks))
            by_fold = [np.concatenate(parts[k::_FOLDS], axis=1) for k in range(_FOLDS)]
            self.errors.update(zip(new, np.concatenate(by_fold, axis=2)))
        return min(candidates, key=lambda settings: self.errors[settings].mean())

    def near_best(self, candidates: Sequence[Settings], tolerance: float) -> list[Settings]:
        """The candidates within ``tolerance`` standard errors of the best, in their order."""
        best = self.errors[self.best(candidates)]
        near = []
        for settings in candidates:
            loss = self.errors[settings] - best
            # Series share shocks and origins share series: trust the less certain of the two.
            error = max(means.std() / np.sqrt(len(means)) for means in (loss.mean(0), loss.mean(1)))
            if loss.mean() <= tolerance * error + 1e-9:
                near.append(settings)
        return near


def holdouts(batches: Sequence[Batch], seasons: tuple[int, ...]) -> list[Holdout]:
    """Two hold-outs in a row for each batch. None where the history is too short to judge."""
    lags, ahead = batches[0].lags, batches[0].ahead
    lengths = np.concatenate([batch.lengths for batch in batches])
    length = min((int(np.median(lengths)) + lags[0]) // 6, _LONGEST_FOLD)
    horizon = max(min(holdout_horizon(lags, ahead, seasons), length // 2), len(ahead))
    last = length - horizon - ahead[0]
    if last < 1:
        return []
    count = min(last + 1, max(12, 10_000 // (len(lengths) * horizon)))
    origins = np.unique(np.linspace(0, last, count).round().astype(np.int64))
    return [
        Holdout(batch, (k + 1) * length, origins, horizon)
        for batch in batches
        if batch.values.shape[1] + lags[0] > _FOLDS * length + ahead[-1]
        for k in range(_FOLDS)
    ]
