"""Choosing the estimator's settings by multi-step error on the end of the training data."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from darts_cnc._estimator.fitting import Estimator, Scaled, Settings
from darts_cnc._linear.batch import Batch, mean_and_scale
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, ranges
from darts_cnc._linear.var import chunk_starts
from darts_cnc._runtime.batches import Runner

# At this penalty no ridge term survives, and only clear leads remain.
LEADS_ONLY = 100.0
_CROSS_PENALTIES = (LEADS_ONLY, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-6)
_POOL_PENALTIES = (100.0, 2000.0, 5.0)
_LEVEL_PENALTIES = (0.3, 0.0)
_SAMPLE_SERIES, _SAMPLE_VALUES, _SAMPLE_CLUSTERS = 300, 300_000, 4
_FOLDS, _LONGEST_FOLD = 2, 336
# On less, the work is mostly Python, and threads only wait for each other.
_VALUES_WORTH_THREADS = 50_000


def tuning_sample(sizes: np.ndarray, values: np.ndarray, seed: int) -> np.ndarray:
    """Random clusters, given the series and the values in each, up to a fixed amount of work."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(sizes))
    series, cells = (np.cumsum(a[order]) - a[order] for a in (sizes, values))
    small = (cells < _SAMPLE_VALUES) | (np.arange(len(order)) < _SAMPLE_CLUSTERS)
    return np.sort(order[(series < _SAMPLE_SERIES) & small])


def holdout_horizon(lags: np.ndarray, ahead: np.ndarray, seasons: Sequence[int]) -> int:
    """How far tuning forecasts: one short season, but no further than the unbroken lags reach."""
    if ahead[0]:
        return len(ahead)
    unbroken = int((lags == np.arange(-len(lags), 0)).sum())
    return max(min(unbroken, 24, *seasons[:1]), len(ahead))


class _Fold:
    """One batch with its last steps held out, and the forecasts that score a model on them."""

    def __init__(
        self, batch: Batch, seasons: Sequence[int], held_out: int, ahead: np.ndarray, horizon: int
    ) -> None:
        """``ahead`` holds the origins, in steps after the end of what is fitted."""
        self.batch, self.seasons, self.held_out, self.horizon = batch, seasons, held_out, horizon
        self.estimators: dict[bool, Estimator] = {}
        n, steps = batch.values.shape
        labels = np.repeat(np.arange(len(batch.sizes)), batch.sizes)
        origins = batch.ends[:, None] - held_out + ahead
        self.clusters, self.origins, job = distinct_pairs(
            labels.repeat(len(ahead)), origins.ravel()
        )
        first, sizes = bounds_of(batch.sizes)[:-1], batch.sizes[self.clusters]
        rows = ranges(first[self.clusters], sizes)[:, None]
        self.slots = bounds_of(sizes)[job].reshape(n, -1) + (np.arange(n) - first[labels])[:, None]
        self.wanted = np.bincount(self.slots.ravel(), minlength=len(rows)) > 0
        columns = self.origins.repeat(sizes)[:, None] - batch.ends[rows] + steps

        mean, scale = mean_and_scale(batch.values, batch.weights)
        past = columns + np.arange(batch.lags[0], 0)
        inside = (past >= steps - batch.lengths[rows]) & (past < steps)
        self.windows = np.where(inside, batch.values[rows, past.clip(0, steps - 1)], mean[rows])
        chunks = (columns + chunk_starts(horizon, len(batch.ahead))).clip(0, steps - 1)
        self.exog = batch.exog[rows, :, chunks] if batch.exog.size else None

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
        if settings.sqrt not in self.estimators:
            scaled = Scaled.of(self.batch, settings.sqrt, self.seasons)
            self.estimators[settings.sqrt] = Estimator(scaled, self.held_out)
        var = self.estimators[settings.sqrt].fit(settings)
        paths = var.forecast(
            self.clusters, self.origins, self.windows, self.horizon, self.exog, wanted=self.wanted
        )
        return np.einsum("noh,noh->no", np.abs(paths[self.slots, :, 0] - self.truth), self.weights)


class _Scores:
    """Held-out errors of candidate settings, each computed once."""

    def __init__(self, folds: list[_Fold], runner: Runner) -> None:
        self.folds, self.runner = folds, runner
        self.errors: dict[Settings, np.ndarray] = {}

    def best(self, candidates: Sequence[Settings]) -> Settings:
        if new := [settings for settings in candidates if settings not in self.errors]:
            tasks = [(fold, new) for fold in self.folds]
            parts = self.runner.threads(_Fold.errors, tasks, len(tasks))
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


def tune(
    batches: Sequence[Batch], seasons: tuple[int, ...], fixed: Mapping[str, Any], runner: Runner
) -> Settings:
    """Choose the settings that ``fixed`` leaves open, one at a time.

    Each list of candidates starts with the safest, and the first one that the hold-outs cannot
    tell from the best is taken. So thin evidence leaves the defaults, and strong shrinkage.
    """
    mixes = _mixes(len(seasons))
    safe = Settings(
        False, seasons, mixes[0], _POOL_PENALTIES[0], _LEVEL_PENALTIES[0], True, LEADS_ONLY
    )
    settings = replace(safe, **fixed)
    if asdict(safe).keys() <= {"seasons", *fixed} or not (folds := _folds(batches, seasons)):
        return settings
    small = sum(batch.values.size for batch in batches) < _VALUES_WORTH_THREADS
    scores = _Scores(folds, Runner() if small else runner)

    def options(name: str, values: Sequence[Any]) -> list[Settings]:
        return [replace(settings, **{name: value}) for value in values]

    def choose(name: str, values: Sequence[Any], tolerance: float = 0.5) -> Settings:
        if name in fixed or len(values) == 1:
            return settings
        return scores.near_best(options(name, values), tolerance)[0]

    def blend() -> Settings:
        if "profile_weights" in fixed or not seasons:
            return settings
        near = scores.near_best(options("profile_weights", mixes), 1.0)
        mix = np.mean([candidate.profile_weights for candidate in near], axis=0)
        return replace(settings, profile_weights=tuple(mix.tolist()))

    cross_penalty = settings.cross_penalty
    settings = replace(settings, cross_penalty=np.inf)
    if any((batch.values.min(1) >= 0).any() for batch in batches):
        settings = choose("sqrt", (False, True), 0.0)
    settings = choose("level_penalty", _LEVEL_PENALTIES)
    settings = choose("robust", (True, False))
    settings = choose("pool_penalty", _POOL_PENALTIES)
    settings = replace(settings, cross_penalty=cross_penalty)
    settings = blend()
    if "cross_penalty" not in fixed and any(batch.sizes.max() > 1 for batch in batches):
        # Lighter penalties cost more to fit, so they are tried only while they keep winning.
        # A history with rows to spare can also pay for a distant lead, which starts a step lower.
        coefficients = np.median(np.concatenate([b.sizes for b in batches])) * len(batches[0].lags)
        tried = 4 if batches[0].values.shape[1] > 4 * coefficients else 3
        while tried < len(_CROSS_PENALTIES):
            best = scores.best(options("cross_penalty", _CROSS_PENALTIES[:tried]))
            if best.cross_penalty != _CROSS_PENALTIES[tried - 1]:
                break
            tried += 1
        settings = choose("cross_penalty", _CROSS_PENALTIES[:tried], 1.0)
        if settings.cross_penalty <= 1e-2:  # Strong cross terms can make the profiles redundant.
            settings = blend()
    return settings


def _mixes(n_seasons: int) -> list[tuple[float, ...]]:
    """Weights of the variants to try: equal, each alone, and the first with the last."""
    if not n_seasons:
        return [(1.0,)]
    alone = np.eye(n_seasons + 1)
    pairs = [share * alone[0] + (1 - share) * alone[-1] for share in (0.25, 0.5, 0.75)]
    return list(dict.fromkeys(tuple(mix.tolist()) for mix in [alone.mean(0), *alone, *pairs]))


def _folds(batches: Sequence[Batch], seasons: tuple[int, ...]) -> list[_Fold]:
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
        _Fold(batch, seasons, (k + 1) * length, origins, horizon)
        for batch in batches
        if batch.values.shape[1] + lags[0] > _FOLDS * length + ahead[-1]
        for k in range(_FOLDS)
    ]
