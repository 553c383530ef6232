"""Choosing the settings by coordinate descent on the held-out loss.

The search starts from settings that suit most panels. A change is taken only where it clearly
wins, so thin evidence leaves them as they are.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from darts_cnc._adjustment.effects import calendar_for, terms_for
from darts_cnc._adjustment.sample import Sample
from darts_cnc._adjustment.seasonal import seasons_to_count
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.memo import Memo
from darts_cnc._selection.candidates import Candidates
from darts_cnc._selection.holdout import SHORTEST
from darts_cnc._selection.settings import LEADS_ONLY, FixedSettings, Settings

# The usual settings and these alternatives were measured on the benchmarks' development windows.
_DAILY_HALF_LIFE, _LEVEL_PENALTY, _POOL_PENALTY, _HEAVY_POOL_PENALTY = 22.0, 0.3, 100.0, 2000.0
_CROSS_PENALTIES = (LEADS_ONLY, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-6)
_LINKS = [{"sqrt": power == 0.5, "log": power == 0} for power in (0.5, 1, 0)]
_LAGS_ALONE = _LINKS[1] | {
    "calendar": (),
    "half_life": np.inf,
    "level_penalty": 0.0,
    "drop_spikes": False,
    "trend": 0.0,
}
# Where partners take this share off the first step's loss, the lags alone are tried. From that
# share on, they are taken unless they clearly lose. Both were set on planted leads.
_HELPED, _LED = 0.1, 0.4
_MARGIN = 0.005  # A gain below this share of the loss seldom carries over to the next period.
# After a gain of this share, the earlier choices were made on a misfit, and are made again.
_MISFIT, _SWEEPS = 0.2, 2
_STEPS_PER_PARTNER = 4  # With fewer, cross terms can only win by chance.
_LEAST_GROUPS = 10  # Fewer series or clusters are the whole panel, and no sample of it.
_LEAST_FOR_THREADS = 40_000  # values. With fewer, the threads mostly wait for each other.


def searched(candidates: Candidates, given: FixedSettings, runner: Runner) -> Settings:
    """Return the settings, with a choice for each that is not given."""
    usual, sample = _usual_settings(candidates, given), candidates.sample
    start = replace(usual, **given.given())
    if candidates.holdout is None or candidates.holdout.length <= SHORTEST:
        return start
    search = _Search(candidates, replace(start, cross_penalty=np.inf), {*given.given()}, runner)
    links = [] if (sample.values < 0).any(1).all() else _LINKS
    _choose_adjustment(search, candidates, links, usual.half_life)
    # More shrinkage is no risk, and needs no margin.
    search.choose([{"pool_penalty": _HEAVY_POOL_PENALTY}], errors=0.5, margin=0)
    search.settings = replace(search.settings, cross_penalty=start.cross_penalty)
    _choose_partners(search, sample, links)
    return search.settings


def _choose_adjustment(
    search: "_Search", candidates: Candidates, links: list[dict], half_life: float
) -> None:
    assert candidates.holdout is not None
    context, levels = candidates.sample.context, _levels(half_life, "half_life" in search.fixed)
    no_year = {"calendar": tuple(one for one in search.settings.calendar if one != "year")}
    # A hold-out far shorter than the horizon says little of how long a level lasts.
    level_errors = 2 if 2 * candidates.holdout.horizon < candidates.horizon else 1
    search.choose(levels, level_errors)
    for _ in range(_SWEEPS):
        before = search.settings
        if context.exogenous.lingering.any():
            search.choose([{"inertia": True}])
        search.choose(links, errors=0.5)
        search.choose([no_year], errors=0)  # It has been seen so seldom that losing is enough.
        search.choose([{"calendar": ()}])
        if not context.dates.step_days < 1:
            search.choose([{"trend": 0.0}, {"trend": _damping(candidates)}], errors=2)
        search.choose(levels, level_errors)
        if search.gain(before) < _MISFIT:
            break
    search.choose([{"drop_spikes": False}], errors=0.5)


def _choose_partners(search: "_Search", sample: Sample, links: list[dict]) -> None:
    """Choose the cross penalty. Whatever is fitted to each series apart may blur a lead."""
    if search.choose(_cross_penalties(search, sample), errors=0.5):
        search.choose(links, errors=0.5)
    if (gain := search.gain(replace(search.settings, cross_penalty=np.inf), row=1)) > _HELPED:
        plain = _LAGS_ALONE | {"profile_weights": (1.0,) + (0.0,) * len(search.settings.seasons)}
        plain = {name: value for name, value in plain.items() if name not in search.fixed}
        side = -1 if gain > _LED else 1
        if search.choose([plain], errors=side / 2, margin=side * _MARGIN):
            search.choose(_cross_penalties(search, sample), errors=0.5)


def _levels(half_life: float, is_fixed: bool) -> list[dict]:
    """List the ways in which a level may last: through the lags, or as a moving mean."""
    lasting = [{"level_penalty": one} for one in (_LEVEL_PENALTY, 0.0)]
    if is_fixed:
        return lasting
    moving = [{"half_life": k * half_life, "level_penalty": 0.0} for k in (3, 1 / 3)]
    return [one | {"half_life": np.inf} for one in lasting] + moving


def _cross_penalties(search: "_Search", sample: Sample) -> list[dict]:
    """List the penalties to try. Light ones cost more, so the list ends where they stop winning."""
    size = np.median(sizes := sample.context.sizes)
    too_short = sample.context.length < _STEPS_PER_PARTNER * size
    if "cross_penalty" in search.fixed or sizes.max() == 1 or too_short:
        return []

    def loss(penalty: float) -> float:
        return search.losses(replace(search.settings, cross_penalty=penalty))[0].mean()

    # A history with rows to spare can also pay for a distant lead, which starts a step lower.
    count = 3 + (sample.values.shape[1] > _STEPS_PER_PARTNER * size * len(sample.lags))
    while (
        count < len(_CROSS_PENALTIES)
        and min(tried := _CROSS_PENALTIES[:count], key=loss) == tried[-1]
    ):
        count += 1
    return [{"cross_penalty": penalty} for penalty in _CROSS_PENALTIES[:count]]


def _usual_settings(candidates: Candidates, given: FixedSettings) -> Settings:
    """Return the settings that stay where the hold-out has nothing clear to say."""
    context, seasons = candidates.sample.context, tuple(given.seasons or ())
    days, calendar = context.dates.step_days, calendar_for(context, given.calendar)
    # In steps: 8 weeks, 4 months, 1 year. The longer a step, the more of its noise averages out.
    half_life = round(_DAILY_HALF_LIFE / float(np.nan_to_num(days, nan=7)) ** 0.5, 1)
    plain = len(calendar) == len(terms_for(context)) and context.dates.locale.tz is None
    if days < 1 and plain and given.calendar is None:  # The lags then carry all that is slower.
        calendar = tuple(name for name in calendar if name in ("day", "week"))
    counted = seasons_to_count(seasons, calendar, context.dates.clock)
    return Settings(
        sqrt=not (given.log or (candidates.sample.values < 0).any(1).all()),
        seasons=seasons,
        profile_weights=tuple(np.eye(len(seasons) + 1)[counted].tolist()),
        pool_penalty=_POOL_PENALTY,
        level_penalty=_LEVEL_PENALTY if days < 1 else 0.0,
        robust=True,
        cross_penalty=LEADS_ONLY,
        log=False,
        calendar=calendar,
        half_life=np.inf if days < 1 else half_life,
        drop_spikes=True,
        inertia=False,
        trend=_damping(candidates) if days >= 7 else 0.0,
    )


def _damping(candidates: Candidates) -> float:
    """Return the damping under which growth has halved after two horizons."""
    return 0.5 ** (1 / (2 * candidates.horizon))


class _Search:
    def __init__(
        self, candidates: Candidates, settings: Settings, fixed: set[str], runner: Runner
    ) -> None:
        self.settings, self.fixed = settings, fixed
        self._candidates, self._widest = candidates, settings.calendar
        self._losses: Memo[np.ndarray] = Memo()
        self._runner = runner if candidates.sample.values.size >= _LEAST_FOR_THREADS else Runner()

    def choose(self, changes: Sequence[dict], errors: float = 1.0, margin: float = _MARGIN) -> bool:
        """Make the best change among those that clearly win, and say whether there was one."""
        now = self.settings
        allowed = (
            one for one in changes if all(one[k] == vars(now)[k] for k in self.fixed & {*one})
        )
        others = [one for one in dict.fromkeys(replace(now, **c) for c in allowed) if one != now]
        if others:
            self._runner.at_once(*(partial(self.losses, one) for one in (now, *others)))
        better = [one for one in others if self._beats(one, now, errors, margin)]
        self.settings = min(better, key=lambda one: self.losses(one)[0].mean(), default=now)
        return bool(better)

    def gain(self, before: Settings, row: int = 0) -> float:
        """Return the share of those settings' loss, in this row of `losses`, that is gone now."""
        old, new = (self.losses(one)[row].mean() for one in (before, self.settings))
        return (old - new) / (old + 1e-300)

    def losses(self, settings: Settings) -> np.ndarray:
        return self._losses.get(settings, lambda: self._candidates.losses(settings, self._widest))

    def _beats(self, one: Settings, other: Settings, errors: float, margin: float) -> bool:
        """Say whether it wins by so many standard errors, and on top by this share of the loss.

        Far steps can drown a gain on near ones, so four margins on the first count too.
        """
        (whole, first), (other_whole, other_first) = self.losses(one), self.losses(other)
        assert (holdout := self._candidates.holdout) is not None
        # Near origins are scored on the same steps, and so count as less evidence.
        apart = whole.shape[1]
        overlapping = min(apart, 1 + 2 * holdout.origins[-1] / holdout.horizon)
        return self._surely(
            other_whole - whole, errors, overlapping
        ) > margin * other_whole.mean() or (
            self._surely(other_first - first, max(errors, 1), apart)
            > 4 * margin * other_first.mean()
            and self._surely(whole - other_whole, 1, overlapping) <= margin * whole.mean()
        )

    def _surely(self, gains: np.ndarray, errors: float, origins: float) -> float:
        """Return the mean of the gains (series, origins), less so many standard errors.

        Series share shocks, most of all within a cluster, and origins share series. So the
        largest of the three standard errors counts.
        """
        groupings = (self._candidates.sample.context.sizes, np.ones(len(gains), np.int64))
        across = max(_error_of_mean(gains.mean(1), sizes) for sizes in groupings)
        return gains.mean() - errors * max(gains.mean(0).std() / np.sqrt(origins), across) - 1e-9


def _error_of_mean(values: np.ndarray, sizes: np.ndarray) -> float:
    """Return the cluster-robust standard error, where each group of so many values is one draw."""
    sums = np.add.reduceat(values - values.mean(), bounds_of(sizes)[:-1])
    return np.sqrt(sums @ sums) / len(values) * (len(sizes) >= _LEAST_GROUPS)
