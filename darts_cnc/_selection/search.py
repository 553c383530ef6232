"""Choosing the estimator's settings by multi-step error on the end of the training data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from darts_cnc._adjustment.effects import terms_for, usual_calendar
from darts_cnc._adjustment.sample import Sample
from darts_cnc._dynamics.autoregression.cross_terms import LIGHT_PENALTY
from darts_cnc._runtime.batches import Runner
from darts_cnc._selection.holdout import Window, planned_horizon
from darts_cnc._selection.scores import Scores
from darts_cnc._selection.settings import LEADS_ONLY, FixedSettings, Settings

_CROSS_PENALTIES = (LEADS_ONLY, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-6)
_POOL_PENALTIES = (100.0, 2000.0, 5.0)
_STEPS_PER_PARTNER = 4  # With fewer, cross terms can only win by chance.
_DAILY_HALF_LIFE = 22.0
_LEVEL_PENALTY = 0.3
_TREND_HORIZONS = (2, 8, 0.5)  # after how many of them growth has halved
_HELPED, _LED = 0.9, 0.6  # of the error without partners
_CYCLES = {"day", "week"}  # With these terms, profiles seldom add anything.
_PLAIN = {"sqrt": False, "log": False}
_LAGS_ALONE = _PLAIN | {
    "calendar": (),
    "half_life": np.inf,
    "level_penalty": 0.0,
    "drop_spikes": False,
    "trend": 0.0,
}
# A gain below this share of the error seldom carries over to the next period.
_MARGIN = 0.005


def searched(sample: Sample, given: FixedSettings, point: str, runner: Runner) -> Settings:
    """With a choice for each setting that is not given."""
    kinds = terms_for(sample.context, given.calendar)
    safe, fixed = _safe_settings(sample, given), given.given()
    if (window := Window.of(sample, safe.seasons)) is None:
        return replace(safe, **fixed)
    calendar = tuple(kind.name for kind in kinds if kind.optional)
    scores = Scores(sample, window, replace(safe, calendar=calendar).effects(point), runner)
    search = _Search(scores, replace(safe, **fixed), set(fixed))

    cross_penalty = search.settings.cross_penalty
    search.settings = replace(search.settings, cross_penalty=np.inf)
    inertia = (
        [{"inertia": False}, {"inertia": True}] if sample.context.exogenous.lingering.any() else []
    )
    search.expect(inertia)  # Their effects take long, and serve for any level.
    _choose_level(search, safe.half_life)
    search.choose(inertia, 1.0)
    with_log = len(calendar) < len(kinds) or bool(safe.calendar)
    _choose_link(search, sample, with_log)
    _prune_calendar(search)
    if not sample.context.dates.step_days < 1:
        search.choose_value("trend", (safe.trend, 0.0, *_dampings(sample, safe.seasons)), 2.0)
    _choose_level(search, safe.half_life)
    search.expect([{"drop_spikes": False}, {"pool_penalty": _POOL_PENALTIES[1]}])
    search.choose_value("drop_spikes", (True, False))
    search.expect([{"pool_penalty": penalty} for penalty in _POOL_PENALTIES])
    # More shrinkage is no risk, and needs no margin.
    search.choose([{"pool_penalty": penalty} for penalty in _POOL_PENALTIES[:2]], margin=0.0)
    search.choose([{}, {"pool_penalty": _POOL_PENALTIES[2]}], 1.0)
    search.settings = replace(search.settings, cross_penalty=cross_penalty)
    _blend_profiles(search)
    if not safe.calendar:
        _try_calendar(search, calendar)
    _choose_cross_terms(search, sample)
    if search.settings.cross_penalty <= LIGHT_PENALTY:  # What suits a series alone may hide a lead.
        _choose_link(search, sample, with_log)
        search.choose_value("drop_spikes", (True, False))
    _try_lags_alone(search, sample)
    return search.settings


def _safe_settings(sample: Sample, given: FixedSettings) -> Settings:
    """Those that stay where the hold-out has nothing clear to say."""
    days, seasons = sample.context.dates.step_days, tuple(given.seasons or ())
    # In steps: 8 weeks, 4 months, 1 year. The longer a step, the more of its noise averages out.
    half_life = round(_DAILY_HALF_LIFE / float(np.nan_to_num(days, nan=7)) ** 0.5, 1)
    calendar = usual_calendar(sample.context, given.calendar)
    covered = bool(seasons) and not _CYCLES.isdisjoint(calendar)
    return Settings(
        sqrt=not given.log,
        seasons=seasons,
        profile_weights=_unprofiled(seasons) if covered else _mixes(len(seasons))[0],
        pool_penalty=_POOL_PENALTIES[0],
        level_penalty=_LEVEL_PENALTY if days < 1 else 0.0,
        robust=True,
        cross_penalty=LEADS_ONLY,
        log=False,
        calendar=calendar,
        half_life=np.inf if days < 1 else half_life,
        drop_spikes=True,
        inertia=False,
        trend=_dampings(sample, seasons)[0] if days >= 7 else 0.0,
    )


def _unprofiled(seasons: tuple[int, ...]) -> tuple[float, ...]:
    return (1.0,) + (0.0,) * len(seasons)


def _dampings(sample: Sample, seasons: tuple[int, ...]) -> list[float]:
    return [0.5 ** (1 / (k * planned_horizon(sample, seasons))) for k in _TREND_HORIZONS]


class _Search:
    """Changes the settings one at a time.

    Each list of candidates starts with the safest, which stays unless another clearly
    beats it. So thin evidence leaves the defaults, and strong shrinkage.
    """

    def __init__(self, scores: Scores, settings: Settings, fixed: set[str]) -> None:
        self.scores, self.settings, self.fixed = scores, settings, fixed

    def candidates(self, changes: Sequence[dict]) -> list[Settings]:
        """Without the changes that contradict a fixed setting."""
        allowed = (
            change
            for change in changes
            if all(
                getattr(self.settings, name) == change[name] for name in self.fixed & set(change)
            )
        )
        return list(dict.fromkeys(replace(self.settings, **change) for change in allowed))

    def expect(self, changes: Sequence[dict]) -> None:
        """Most changes lose, so the one after the next is likely to be tried as it stands."""
        self.scores.expect(self.candidates(changes), 2)

    def free(self, change: dict) -> dict:
        return {name: value for name, value in change.items() if name not in self.fixed}

    def choose(
        self, changes: Sequence[dict], tolerance: float = 0.5, margin: float = _MARGIN
    ) -> None:
        safe, *others = self.candidates(changes) or [self.settings]
        if others:
            self.scores.expect([safe, *others])
        better = [other for other in others if self.scores.beats(other, safe, tolerance, margin)]
        self.settings = self.scores.best(better) if better else safe

    def choose_value(self, name: str, values: Sequence, tolerance: float = 0.5) -> None:
        self.choose([{name: value} for value in values], tolerance)


def _choose_level(search: _Search, half_life: float) -> None:
    """A level lasts either as a moving mean, or through the lags."""
    if "half_life" in search.fixed:
        search.choose_value("level_penalty", (search.settings.level_penalty, 0.0, _LEVEL_PENALTY))
        return
    half_lives = [k * half_life for k in (1, 3, 1 / 3) if half_life < np.inf]
    moving = [{"half_life": one, "level_penalty": 0.0} for one in half_lives]
    lasting = [{"half_life": np.inf, "level_penalty": one} for one in (_LEVEL_PENALTY, 0.0)]
    search.choose([{}, *lasting, *moving], 1.0)


def _choose_link(search: _Search, sample: Sample, with_log: bool) -> None:
    if (sample.values < 0).any(1).all():
        search.settings = replace(search.settings, **search.free(_PLAIN))
        return
    links = [{"sqrt": True, "log": False}, _PLAIN, {"sqrt": False, "log": True}]
    search.choose(links[: 2 + with_log])


def _try_calendar(search: _Search, calendar: tuple[str, ...]) -> None:
    """Where it is off by default, it must beat the profiles at their best."""
    search.choose_value("calendar", ((), calendar), 2.0)
    if search.settings.calendar:
        _prune_calendar(search)
        _blend_profiles(search)


def _prune_calendar(search: _Search) -> None:
    def without(name: str) -> tuple[str, ...]:
        return tuple(one for one in search.settings.calendar if one != name)

    for done, name in enumerate(names := search.settings.calendar[::-1]):
        search.expect([{"calendar": without(one)} for one in names[done:]])
        # The next peak is seldom in the hold-out, so only clear harm counts against peaks.
        tolerance = {"year": 0.0, "peaks": 3.0}.get(name, 1.0)
        search.choose_value("calendar", (search.settings.calendar, without(name)), tolerance)


def _blend_profiles(search: _Search) -> None:
    settings, scores = search.settings, search.scores
    if "profile_weights" in search.fixed or not settings.seasons:
        return
    mixes = search.candidates([{"profile_weights": mix} for mix in _mixes(len(settings.seasons))])
    unused = settings.profile_weights == _unprofiled(settings.seasons)
    covered = unused and not _CYCLES.isdisjoint(settings.calendar)
    if covered and not scores.beats(mixes[0], settings, 1.0, _MARGIN / 2):
        return
    best = scores.best(mixes)
    near = [one for one in mixes if not scores.beats(best, one, 1.0)]
    alone = [one for one in near if 1 in one.profile_weights]
    if alone and settings.cross_penalty <= LIGHT_PENALTY:  # Each variant would cost a dense fit.
        near = [scores.best(alone)]
    mix = np.mean([one.profile_weights for one in near], axis=0)
    search.settings = replace(settings, profile_weights=tuple(mix.tolist()))


def _choose_cross_terms(search: _Search, sample: Sample) -> None:
    """Lighter penalties cost more to fit, so they are tried only while they keep winning."""
    if "cross_penalty" in search.fixed or sample.context.sizes.max() == 1:
        return
    changes = [{"cross_penalty": penalty} for penalty in _CROSS_PENALTIES]
    # A history with rows to spare can also pay for a distant lead, which starts a step lower.
    coefficients = np.median(sample.context.sizes) * len(sample.lags)
    tried = 4 if sample.values.shape[1] > 4 * coefficients else 3
    if sample.context.length < _STEPS_PER_PARTNER * np.median(sample.context.sizes):
        return
    blend = search.settings.profile_weights
    heaviest = tuple(np.eye(len(blend))[np.argmax(blend)].tolist())
    search.settings = replace(search.settings, **search.free({"profile_weights": heaviest}))
    while tried < len(changes):
        best = search.scores.best(search.candidates(changes[:tried]))
        if best.cross_penalty != _CROSS_PENALTIES[tried - 1]:
            break
        search.expect(changes[tried:])
        tried += 1
    search.choose(changes[:tried])
    # Strong cross terms can make profiles redundant.
    if search.settings.cross_penalty <= LIGHT_PENALTY:
        _blend_profiles(search)
    else:
        search.settings = replace(search.settings, profile_weights=blend)


def _try_lags_alone(search: _Search, sample: Sample) -> None:
    """Where partners explain much, whatever is fitted to each series apart may only blur it."""
    before, first_step = search.settings, search.scores.first_step
    alone = first_step(replace(before, cross_penalty=np.inf))
    if (share := first_step(before) / (alone + 1e-300)) >= _HELPED or not alone:
        return
    unprofiled = {"profile_weights": _unprofiled(before.seasons)}
    changes = [{}, search.free(_LAGS_ALONE | unprofiled)]
    search.choose(changes[::-1] if share < _LED else changes)
    if search.settings != before:
        _choose_cross_terms(search, sample)


def _mixes(n_seasons: int) -> list[tuple[float, ...]]:
    """Weights of the variants to try: equal, each alone, and the first with the last."""
    if not n_seasons:
        return [(1.0,)]
    alone = np.eye(n_seasons + 1)
    pairs = [share * alone[0] + (1 - share) * alone[-1] for share in (0.25, 0.5, 0.75)]
    return list(dict.fromkeys(tuple(mix.tolist()) for mix in [alone.mean(0), *alone, *pairs]))
