"""Choosing the settings by coordinate descent on the held-out loss.

The search starts from settings that suit most panels. A change is taken only where it clearly
wins, so thin evidence leaves them as they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from darts_cnc._adjustment.effects import calendar_for, terms_for
from darts_cnc._adjustment.sample import Sample
from darts_cnc._adjustment.seasonal import seasons_to_count
from darts_cnc._panel.dates import YEAR
from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.memo import Memo
from darts_cnc._selection.candidates import Candidates
from darts_cnc._selection.holdout import SHORTEST
from darts_cnc._selection.settings import LEADS_ONLY, FixedSettings, Settings

# The usual settings and these alternatives were measured on the benchmarks' development windows.
_DAILY_HALF_LIFE, _LEVEL_PENALTY, _POOL_PENALTY, _HEAVY_POOL_PENALTY = 22.0, 0.3, 100.0, 2000.0
_OTHER_HALF_LIVES = (3, 1 / 3)  # times the usual one
_CROSS_PENALTIES = (LEADS_ONLY, 1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-6)
_LINKS = [{"sqrt": power == 0.5, "log": power == 0} for power in (0.5, 1, 0)]
_LAGS_ALONE = _LINKS[1] | {
    "calendar": (),
    "half_life": np.inf,
    "level_penalty": 0.0,
    "drop_spikes": False,
    "trend": 0.0,
}
_TRIAL_PENALTIES = (LEADS_ONLY, 0.1)  # Lighter ones cost more, and rank partitions alike.
_NEAR_MISS = 0.5  # of the gain that a change must have
# Where partners take this share off the loss, the lags alone are taken unless they clearly lose.
_LED = 0.07
_MARGIN = 0.005  # A gain below this share of the loss seldom carries over to the next period.
_ADDITIVE_BURDEN = 3  # on the identity link. It was measured on the benchmarks.
_INERTIA_BURDEN = 0.5  # It is low, as a neighbouring step that explains little is dropped anyway.
_SHARPNESS = 3.0  # of the weights in `_Search.between`, where infinity would pick one
_STEPS_PER_PARTNER = 4  # With fewer, cross terms can only win by chance.
_LEAST_FOR_THREADS = 40_000  # values. With fewer, the threads mostly wait for each other.


class Partnered(NamedTuple):
    """How well some clusters forecast with their members' lags. Partitions compare by this."""

    loss: float
    cross_penalty: float


def partnered(
    candidates: Candidates, given: FixedSettings, runner: Runner, must_help: bool
) -> Partnered:
    """Try cross terms beside the usual settings. If they ``must_help`` and do not, they lose."""
    if candidates.holdout is None:
        return Partnered(np.inf, np.inf)
    usual = replace(_usual_settings(candidates, given), drop_spikes=False)
    alone = replace(replace(usual, **given.given()), cross_penalty=np.inf)
    search = _Search(candidates, alone, set(), runner, drifts=True)
    penalties = _TRIAL_PENALTIES if given.cross_penalty is None else [given.cross_penalty]
    changes = [{"cross_penalty": one} for one in penalties]
    if not search.choose(changes, _NEAR_MISS if must_help else -np.inf):
        return Partnered(np.inf, np.inf)
    return Partnered(float(search.losses(search.settings).mean()), search.settings.cross_penalty)


def searched(
    candidates: Candidates,
    given: FixedSettings,
    runner: Runner,
    wider: Callable[[], Candidates],
    led_penalty: float | None,
) -> Settings:
    """Return the settings, with a choice for each that is not given.

    What partners gain differs from cluster to cluster, so a near miss goes to a ``wider`` sample.
    Clusters by leads start from the ``led_penalty`` with which they have won.
    """
    usual, sample = _usual_settings(candidates, given), candidates.sample
    if led_penalty is not None:  # A leader's jump is news.
        usual = replace(usual, cross_penalty=led_penalty, drop_spikes=False)
    start = replace(usual, **given.given())
    if candidates.holdout is None or candidates.holdout.length <= SHORTEST:
        return start
    alone = replace(start, cross_penalty=np.inf)
    search = _Search(candidates, alone, {*given.given()}, runner)
    if sample.context.dates.step_days > 7:  # Noise that all series share can pass for trading days.
        rest = tuple(one for one in start.calendar if one != "month")
        search.choose([{"calendar": rest}], burden=-2)
    search.widest = search.settings.calendar
    # A hold-out that is shorter than the horizon says that much less of how long anything lasts.
    burden = candidates.horizon / candidates.holdout.horizon
    levels = _levels(usual.half_life, "half_life" in search.fixed)
    inertia = [{"inertia": True}] if sample.context.exogenous.lingering.any() else []
    # Within a day, inertia can outweigh all else. Otherwise it must not make up for a wrong link.
    first, later = (inertia, []) if sample.context.dates.step_days < 1 else ([], inertia)
    search.tried(first)  # Effects take long and serve any level, so both are fitted at once.
    search.choose(levels, 2 * burden)  # A wrong link or year may still sway it.
    search.choose(first)
    links = [{}] if (sample.values < 0).any(1).all() else _LINKS
    _choose_year(search, candidates, links)
    search.choose(levels, burden)
    search.choose(search.worth_trying(links))
    if search.choose(later, _INERTIA_BURDEN):
        search.choose(search.worth_trying(links))
    if not sample.context.dates.step_days < 1:  # A trend shows at far steps, which weigh little.
        search.choose([{"trend": 0.0}, {"trend": _damping(candidates)}], 2 * burden)
    if search.settings.half_life < np.inf and "half_life" not in search.fixed:
        search.settings = replace(
            search.settings, half_life=search.between(usual.half_life, burden)
        )
    search.choose([{"pool_penalty": _HEAVY_POOL_PENALTY}], burden=0)  # More shrinkage is no risk.
    # From here on shapes drift, or partners would get the credit for following them.
    search = _Search(candidates, search.settings, search.fixed, runner, drifts=True)
    search.settings = replace(search.settings, cross_penalty=start.cross_penalty)
    more = wider() if search.nearly_wins(_cross_penalties(search, sample)) else candidates
    if more.holdout and len(more.sample.ends) > len(sample.ends):
        search, sample = _Search(more, search.settings, search.fixed, runner, True), more.sample
    _choose_partners(search, sample)
    return search.settings


def _choose_year(search: "_Search", candidates: Candidates, links: Sequence[dict]) -> None:
    """Judge the year together with the link."""
    whole = search.settings.calendar
    without = tuple(one for one in whole if one != "year")
    years = candidates.sample.context.days / YEAR
    # A year that was not seen twice before the hold-out may be growth, under another link.
    others = links if years < 3 else links[:1]
    search.choose([*search.worth_trying(links), *(one | {"calendar": without} for one in others)])
    search.choose(links[:1], burden=-1)  # No link may win by the year's gain alone.
    search.choose([{"calendar": without}], burden=0)  # A year that gains nothing is a risk.
    # But if most of it was seen twice, a hold-out that misses its peaks says little against it.
    trust = min(2 * years - 3, 1)
    if trust > 0 and search.settings.calendar != whole:
        ratio = candidates.year_ratio(replace(search.settings, calendar=whole))
        search.choose([{"calendar": whole}], burden=-trust * (2 * np.clip(ratio, 1, 4) - 1))


def _risk(settings: Settings) -> float:
    """Return the further burden of effects that add. They fail once the level moves far."""
    return _ADDITIVE_BURDEN * (settings.power == 1 and bool(settings.calendar))


def _choose_partners(search: "_Search", sample: Sample) -> None:
    """Choose the cross penalty. Whatever is fitted to each series apart may blur a lead."""
    alone = search.losses(replace(search.settings, cross_penalty=np.inf)).mean()
    search.choose(_cross_penalties(search, sample))
    gain = 1 - search.losses(search.settings).mean() / (alone + 1e-300)
    plain = _LAGS_ALONE | {"profile_weights": (1.0,) + (0.0,) * len(search.settings.seasons)}
    plain = {name: value for name, value in plain.items() if name not in search.fixed}
    # A moving level needs its test for shifts, so one that is given ends the matter.
    if gain <= _MARGIN or ("half_life" in search.fixed and search.settings.half_life < np.inf):
        return
    if not (changed := search.choose([plain], burden=-2 if gain > _LED else 1)):
        # A partner's jump is news, which a moving level or a test for spikes would take away.
        changed = search.choose([{"half_life": np.inf, "drop_spikes": False}], burden=-1)
        changed |= search.choose(_LINKS[2:], burden=0)
    if changed:
        search.choose(_cross_penalties(search, sample))


def _levels(half_life: float, is_fixed: bool) -> list[dict]:
    """List the ways in which a level may last: through the lags, or as a moving mean."""
    lasting = [{"level_penalty": one} for one in (_LEVEL_PENALTY, 0.0)]
    if is_fixed:
        return lasting
    moving = [{"half_life": k * half_life, "level_penalty": 0.0} for k in _OTHER_HALF_LIVES]
    return [one | {"half_life": np.inf} for one in lasting] + moving


def _cross_penalties(search: "_Search", sample: Sample) -> list[dict]:
    """List the penalties to try. Light ones cost more, so the list ends where they stop winning."""
    size = np.median(sizes := sample.context.sizes)
    too_short = sample.context.length < _STEPS_PER_PARTNER * size
    if "cross_penalty" in search.fixed or sizes.max() == 1 or too_short:
        return []

    def loss(change: dict) -> float:
        return search.losses(replace(search.settings, **change)).mean()

    changes = [{"cross_penalty": penalty} for penalty in _CROSS_PENALTIES]
    # A history with rows to spare can also pay for a distant lead, which starts further down.
    count = 4 if sample.values.shape[1] > _STEPS_PER_PARTNER * size * len(sample.lags) else 2
    search.tried(changes[:count])
    while min(changes[:count], key=loss) == changes[count - 1] != changes[-1]:
        count += 1
    return changes[:count]


def _usual_settings(candidates: Candidates, given: FixedSettings) -> Settings:
    """Return the settings that stay where the hold-out has nothing clear to say."""
    context, seasons = candidates.sample.context, tuple(given.seasons or ())
    days, calendar = context.dates.step_days, calendar_for(context, given.calendar)
    # In steps: 8 weeks, 4 months, 1 year. The longer a step, the more of its noise averages out.
    half_life = round(_DAILY_HALF_LIFE / float(np.nan_to_num(days, nan=7)) ** 0.5, 1)
    plain = all(term.switch for term in terms_for(context)) and context.dates.locale.tz is None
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
        self,
        candidates: Candidates,
        settings: Settings,
        fixed: set[str],
        runner: Runner,
        drifts: bool = False,
    ) -> None:
        self.settings, self.fixed = settings, fixed
        self.widest: tuple[str, ...] | None = None  # as in `Candidates.fit`
        self._candidates, self._drifts = candidates, drifts
        self._losses: Memo[np.ndarray] = Memo()
        self._runner = runner if candidates.sample.values.size >= _LEAST_FOR_THREADS else Runner()

    def choose(self, changes: Sequence[dict], burden: float = 1) -> bool:
        """Make the best change among those that clearly win, and say whether there was one.

        A change must gain ``burden`` times the sum of the margin and the gain's standard error
        between origins. So with a negative burden it is taken unless it clearly loses.
        """
        now = self.settings
        better = [
            one
            for one in self.tried(changes)
            if self._gain(now, one) > burden + _risk(one) - _risk(now)
        ]
        self.settings = min(better, key=lambda one: self.losses(one).mean(), default=self.settings)
        return bool(better)

    def tried(self, changes: Sequence[dict]) -> list[Settings]:
        """Fit side by side the other settings that the allowed changes give, and return them."""
        now = self.settings
        allowed = (
            one for one in changes if all(one[k] == vars(now)[k] for k in self.fixed & {*one})
        )
        others = [one for one in dict.fromkeys(replace(now, **c) for c in allowed) if one != now]
        if others:
            self._runner.at_once(*(partial(self.losses, one) for one in (now, *others)))
        return others

    def nearly_wins(self, changes: Sequence[dict]) -> bool:
        """Say whether the best of the changes gains over half of what it must, but no more."""
        gains = [self._gain(self.settings, one) for one in self.tried(changes)]
        return _NEAR_MISS < max(gains, default=0) <= 1

    def worth_trying(self, links: Sequence[dict]) -> Sequence[dict]:
        """Leave out the identity if the logarithm beats the root, which lies between the two."""
        if len(links) < len(_LINKS) or self.fixed & {*_LINKS[0]}:
            return links
        self.tried([links[0], links[2]])
        root, _, log = (replace(self.settings, **one) for one in links)
        return links[::2] if self._gain(root, log) > 0 else links

    def between(self, usual: float, burden: float) -> float:
        """Return a weighted geometric mean of the half-lives, so that a near tie flips nothing.

        One that just wins over the usual one weighs as much as that does.
        """
        lives = usual * np.array([1, *_OTHER_HALF_LIVES])
        first, *others = (replace(self.settings, half_life=one) for one in lives.tolist())
        odds = [self._gain(first, one) / burden - 1 for one in others]
        return round(float(np.exp(softmax(_SHARPNESS * np.array([0, *odds])) @ np.log(lives))), 1)

    def losses(self, settings: Settings) -> np.ndarray:
        """Return the mean loss of the series at each origin."""
        losses = partial(self._candidates.losses, settings, self.widest, self._drifts)
        return self._losses.get(settings, losses)

    def _gain(self, now: Settings, other: Settings) -> float:
        """Return the mean gain of a change, over the sum of its standard error and the margin."""
        gains = (losses := self.losses(now)) - self.losses(other)
        doubt = gains.std() / np.sqrt(len(gains)) + _MARGIN * losses.mean()
        return float((gains.mean() - 1e-9) / (doubt + 1e-300))
