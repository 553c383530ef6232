"""The default's settings, and the search for those that are not given.

`ShrinkageRegressionModel` documents the settings. Each candidate is judged by its loss on the
held-out last steps of one sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from numbers import Real
from types import SimpleNamespace

import numpy as np

from darts_cnc._default.dynamics.learning import (
    PENALTIES,
    Design,
    DynamicsFit,
    DynamicsPrior,
    Learner,
    Partnered,
    partnered,
)
from darts_cnc._default.dynamics.replay import Replay
from darts_cnc._default.dynamics.weights import panel_weights
from darts_cnc._default.effects.adjustment import Decomposition
from darts_cnc._default.effects.backfitting import Backfitting, EffectSettings
from darts_cnc._default.effects.batch import Batch
from darts_cnc._default.effects.effects import CALENDAR, Effects, calendar_for
from darts_cnc._default.effects.link import Point
from darts_cnc._default.effects.seasons import seasons_to_count
from darts_cnc._default.effects.term import FitContext
from darts_cnc._driver.holdout import (
    SHORTEST,
    HeldOutForecasts,
    HoldOut,
    error_units,
    planned_horizon,
)
from darts_cnc._panel.calendar import YEAR, Calendar
from darts_cnc._runtime.call import Options


@dataclass(frozen=True)
class Settings:
    power: float  # of the link
    seasons: tuple[int, ...]
    calendar: tuple[str, ...]
    inertia: bool
    cross_penalty: float | None  # None until the dynamics have chosen it

    def as_arguments(self) -> Options:
        """Return the constructor arguments that lead to these settings on the same data."""
        others = {name: value for name, value in vars(self).items() if name != "power"}
        return {"log": self.power == 0} | others

    def effects(self, point: str, context: FitContext) -> EffectSettings:
        """Return what the effects read. A season that no date describes is counted in steps."""
        counted = seasons_to_count(self.seasons, calendar_for(context), context.dates.clock)
        return EffectSettings(
            self.power, self.calendar, self.seasons[:counted], self.inertia, point
        )


@dataclass(frozen=True)
class FixedSettings:
    """The settings that are not to be searched for. The others are None."""

    log: bool | None = None
    seasons: Sequence[int] | None = None
    calendar: Sequence[str] | None = None
    inertia: bool | None = None
    cross_penalty: float | None = None

    @staticmethod
    def of(given: SimpleNamespace) -> "FixedSettings":
        """Read a constructor's arguments into plain types, or raise an error."""
        return FixedSettings(
            log=_flag("log", given.log),
            seasons=_seasons(given.seasons),
            calendar=_calendar(given.calendar, CALENDAR),
            inertia=_flag("inertia", given.inertia),
            cross_penalty=_penalty(given.cross_penalty),
        )

    def for_panel(self, calendar: Calendar, length: int) -> "FixedSettings":
        """Fill in the seasons, if none are given: those of which the history holds two periods."""
        if self.seasons is not None:
            return self
        return replace(self, seasons=tuple(s for s in calendar.exact_seasons if 2 * s <= length))


def _flag(name: str, value: object) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise ValueError(f"`{name}` must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def _penalty(value: object) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"`cross_penalty` must be None or a number of at least 0, not {value!r}.")
    return float(value)


def _calendar(given: Sequence[str] | None, names: Sequence[str]) -> tuple[str, ...] | None:
    if given is None:
        return None
    if not isinstance(given, list | tuple | set) or not all(name in names for name in given):
        raise ValueError(f"`calendar` must be a list of some of {list(names)}, not {given!r}.")
    return tuple(name for name in names if name in given)


def _seasons(given: Sequence[int] | None) -> tuple[int, ...] | None:
    if given is None:
        return None
    seasons = np.atleast_1d(given).tolist()
    if not all(isinstance(season, int) and season > 1 for season in seasons):
        raise ValueError(f"`seasons` must be integers above 1, not {given!r}.")
    return tuple(sorted(set(seasons)))


PAPER_FIVE_MINUTES = (*range(1, 15), 24, 25, 26)
PAPER_HOURLY = (*range(1, 25), *range(168, 192), *range(336, 360))


def lags_for(seasons: Sequence[int], length: int) -> list[int]:
    """Return Darts lags for these seasons, which reach back a third of the history at most."""
    short = seasons[0] if seasons else 12
    if tuple(seasons[:2]) == (24, 168):
        lags = set(PAPER_HOURLY)
    elif short == 288:
        lags = set(PAPER_FIVE_MINUTES)
    elif short <= 7:
        lags = set(range(1, max(2 * short, 8) + 1))
    else:
        lags = set(range(1, (short + 1 if short <= 24 else 12) + 1))
        lags |= {season for season in seasons if season <= 400}
    return sorted(-lag for lag in lags if lag <= max(length // 3, 1))


_HORIZONS = 24, 168  # the least and the most for steps within a day, or undated ones


def furthest_horizon(batch: Batch, seasons: tuple[int, ...]) -> int:
    """Return how far the weights and the errors are measured. Short steps go a season ahead."""
    days = batch.context.dates.step_days
    horizon = planned_horizon(days, batch.lags, batch.ahead, seasons)
    if days >= 1 or batch.ahead[0]:
        return horizon
    return int(np.clip(max((horizon, *seasons)), *_HORIZONS))


def design_of(batch: Batch, seasons: tuple[int, ...]) -> Design:
    """Plan the dynamics. For weeks, the filter also follows the year of about 52."""
    clock = batch.context.dates.clock
    followed = seasons
    if not seasons and 7 <= clock.step_days < 28:
        followed = (round(YEAR / clock.mean_step_days),)
    return Design.of(batch, followed, batch.ahead[0] + furthest_horizon(batch, seasons))


class Candidates:
    """Settings that differ only in their calendar share one fit of the effects."""

    def __init__(self, batch: Batch, seasons: tuple[int, ...], point: str) -> None:
        dates = batch.context.dates
        ahead = batch.ahead
        self.horizon = planned_horizon(dates.step_days, batch.lags, ahead, seasons)
        self.holdout = HoldOut.of(batch.lengths, -batch.lags[0], ahead, self.horizon)
        self.batch = replace(batch, held_out=self.holdout.length if self.holdout else 0)
        self.point = point
        self.seasons = seasons
        self._backfittings: dict[EffectSettings, Backfitting] = {}
        self._effects: dict[EffectSettings, tuple[Effects, list[np.ndarray]]] = {}
        self._first: Decomposition | None = None
        self._learners: dict[Settings, Learner] = {}

    def decomposed(self, settings: Settings) -> Decomposition:
        """Fit the effects roughly. The result does not depend on what was tried before.

        The year is judged by leaving it out of one fit. Inertia takes long, and sways no choice.
        """
        batch = self.batch
        own = settings.effects(self.point, batch.context)
        calendar = calendar_for(batch.context, (*own.calendar, "year"))
        whole = replace(own, calendar=calendar, inertia=False)
        if whole not in self._effects:
            any_link = replace(whole, power=1.0)
            if any_link not in self._backfittings:
                self._backfittings[any_link] = Backfitting(batch, whole)
            # One pass is enough, unless covariates compete with the calendar.
            passes = 1 + bool(batch.context.exogenous.covariates.shape[1])
            self._effects[whole] = self._backfittings[any_link].fit(whole, passes=passes)
        effects, parts = self._effects[whole]
        kept = [term.is_on(own.calendar) for term in effects.terms]
        effects = replace(effects, terms=tuple(compress(effects.terms, kept)))
        parts = list(compress(parts, kept))
        if self._first is None:
            self._first = Decomposition.of(batch, effects, parts, self.point)
            return self._first
        return self._first.with_effects(effects, parts)

    @property
    def can_choose(self) -> bool:
        return self.holdout is not None and self.holdout.length > SHORTEST

    def learner(self, settings: Settings) -> Learner:
        key = replace(settings, cross_penalty=None)
        if key not in self._learners:
            design = design_of(self.batch, self.seasons)
            self._learners[key] = Learner.across_holdout(self.decomposed(settings), design)
        return self._learners[key]

    def loss(self, settings: Settings) -> float:
        """Return the mean held-out error, in units of each series' mean change over a season.

        The series read no partners. Only an intermittent series' mean is judged by squares.
        """
        learner = self.learner(settings)
        fit = learner.rough(np.inf)
        data = fit.data
        replay = fit.replay
        weights = panel_weights(fit.examples(replay.known), learner.prior_weights).weights
        known = data.values[:, : self.batch.known]
        point = Point.uncorrected(self.point, known, data.effects.link)
        errors = np.abs(point.apply(fit.with_weights(weights).forecasts) - replay.truth)
        errors = np.nan_to_num(errors) / error_units(data.values, self._season)[:, None, None]
        scored = replay.weights * replay.held_out
        powers = np.where(data.robust, 1, 2)
        totals = scored.sum((1, 2))
        losses = (errors ** powers[:, None, None] * scored).sum((1, 2)) / (totals + 1e-300)
        return float(losses ** (1 / powers) @ totals / (totals.sum() + 1e-300))

    def fit(self, settings: Settings, prior: DynamicsPrior) -> DynamicsFit:
        """Return the rough fit without the held-out steps, with the panel's weights."""
        return self.learner(settings).rough(prior.cross_penalty).with_weights(prior.weights.weights)

    def forecasts(self, fit: DynamicsFit, holdout: HoldOut) -> tuple[HeldOutForecasts, Replay]:
        """Forecast each held-out step. Those that are closed, or lack lags, are not scored."""
        batch = self.batch
        n, count = self.batch.values.shape
        columns = holdout.columns(count)
        steps = holdout.ahead[0] + np.arange(1, holdout.horizon + 1)
        replay = fit.replayed(np.tile(columns - 1, (n, 1)), steps)
        record = HeldOutForecasts.of(holdout, fit.data.values, batch.context.weights, self._season)
        record.weights[columns < count - batch.lengths[:, None] - batch.lags[0]] = 0
        return replace(record, forecasts=replay.forecasts(fit.model)), replay

    @property
    def _season(self) -> int:
        return (*self.seasons, 1)[0]


# These were measured on the benchmarks' development windows.
_MARGIN = 0.01  # the share of the loss that another link must gain
_YEAR_MARGIN = 0.2  # the same for dropping a year that was seen once, per unit of roughness above 1
_LED = 0.25  # the share of the loss from which on partners explain much


def searched(candidates: Candidates, given: FixedSettings) -> Settings:
    """Return the settings, with a choice for each that is not given.

    The search starts from the square root and the whole calendar. These changes are tried in turn:

        without the year    where the history holds one
        the logarithm       unless the series are negative
        the identity        where the logarithm has clearly lost, as the root lies between
        without a calendar  where partners explain much, as a series' effects can blur a lead
    """
    best = _usual_settings(candidates, given)
    if not candidates.can_choose:
        return best
    loss = cache(candidates.loss)

    def gain(other: Settings) -> float:
        return 1 - loss(other) / (loss(best) + 1e-300)

    if given.calendar is None and "year" in best.calendar:
        no_year = replace(best, calendar=tuple(one for one in best.calendar if one != "year"))
        best = no_year if gain(no_year) > _year_margin(candidates, best) else best
    if not (given.log or (candidates.batch.values < 0).any(1).all()):
        logarithm = replace(best, power=0.0)
        identity = replace(best, power=1.0)
        if given.log is None and gain(logarithm) > _MARGIN:
            best = logarithm
        elif gain(logarithm) < -_MARGIN and gain(identity) > _MARGIN:
            best = identity
    if given.calendar is None and best.calendar and given.cross_penalty != np.inf:
        dated = _partnered(candidates, best)
        plain = replace(best, calendar=())
        if (
            dated.loss < (1 - _LED) * dated.alone
            and _partnered(candidates, plain).loss <= dated.loss
        ):
            best = plain
    return best


def tried_partners(candidates: Candidates, given: FixedSettings) -> Partnered:
    """Return how well the clusters forecast with their members' lags. Partitions compare by it."""
    if candidates.holdout is None:
        return Partnered(np.inf, np.inf, np.inf, False)
    return _partnered(candidates, _usual_settings(candidates, given))


def _partnered(candidates: Candidates, settings: Settings) -> Partnered:
    """Try one cross penalty. Lighter ones cost more, and rank the candidates alike."""
    return partnered(candidates.learner(settings).models, PENALTIES[:1])


def _usual_settings(candidates: Candidates, given: FixedSettings) -> Settings:
    return Settings(
        power=0.0 if given.log else 0.5,
        seasons=tuple(given.seasons or ()),
        calendar=calendar_for(candidates.batch.context, given.calendar),
        inertia=given.inertia is not False,
        cross_penalty=given.cross_penalty,
    )


def _year_margin(candidates: Candidates, settings: Settings) -> float:
    """Return the share of the loss that must be gained without the year. It may be negative.

    The fewer years lie before it, the less a hold-out says. What a noisy panel shows of its year is
    then likely a season, and what a smooth one shows is likely its wandering. Steps within a day
    are smooth whatever the year does, so they count by their share of a day.
    """
    context = candidates.batch.context
    years = context.days * (1 - candidates.batch.held_out / context.length) / YEAR
    share = min(context.dates.step_days, 1) * min(2 / years, 1)
    return _YEAR_MARGIN * share * (candidates.learner(settings).roughness - 1)
