"""Choosing the estimator's settings by multi-step error on the end of the training data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from darts_cnc._estimator.holdout import Scores, holdouts
from darts_cnc._estimator.settings import LEADS_ONLY, FixedSettings, Settings
from darts_cnc._linear.batch import Batch
from darts_cnc._runtime.batches import Runner

_CROSS_PENALTIES = (LEADS_ONLY, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-6)
_POOL_PENALTIES = (100.0, 2000.0, 5.0)
_LEVEL_PENALTIES = (0.3, 0.0)
_SAMPLE_SERIES, _SAMPLE_VALUES, _SAMPLE_CLUSTERS = 300, 300_000, 4
# On less, the work is mostly Python, and threads only wait for each other.
_VALUES_WORTH_THREADS = 50_000


def tuning_sample(sizes: np.ndarray, values: np.ndarray, seed: int) -> np.ndarray:
    """Random clusters, given the series and the values in each, up to a fixed amount of work."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(sizes))
    series, cells = (np.cumsum(a[order]) - a[order] for a in (sizes, values))
    small = (cells < _SAMPLE_VALUES) | (np.arange(len(order)) < _SAMPLE_CLUSTERS)
    return np.sort(order[(series < _SAMPLE_SERIES) & small])


def tune(batches: Sequence[Batch], given: FixedSettings, runner: Runner) -> Settings:
    """Choose the settings that are not given, one at a time.

    Each list of candidates starts with the safest, and the first one that the hold-outs cannot
    tell from the best is taken. So thin evidence leaves the defaults, and strong shrinkage.
    """
    seasons, fixed = tuple(given.seasons or ()), given.given()
    mixes = _mixes(len(seasons))
    safe = Settings(
        sqrt=False,
        seasons=seasons,
        profile_weights=mixes[0],
        pool_penalty=_POOL_PENALTIES[0],
        level_penalty=_LEVEL_PENALTIES[0],
        robust=True,
        cross_penalty=LEADS_ONLY,
    )
    settings = replace(safe, **fixed)
    if not (folds := holdouts(batches, seasons)):
        return settings
    small = sum(batch.values.size for batch in batches) < _VALUES_WORTH_THREADS
    scores = Scores(folds, Runner() if small else runner)

    def options(name: str, values: Sequence) -> list[Settings]:
        return [replace(settings, **{name: value}) for value in values]

    def choose(name: str, values: Sequence, tolerance: float = 0.5) -> Settings:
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
