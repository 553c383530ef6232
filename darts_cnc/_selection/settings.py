"""The estimator's settings. `ShrinkageRegressionModel` documents them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from darts_cnc._adjustment.backfitting import EffectSettings
from darts_cnc._adjustment.effects import CALENDAR
from darts_cnc._dynamics.autoregression.fitting import ShrunkAutoregression
from darts_cnc._dynamics.autoregression.own_lags import OwnSettings
from darts_cnc._dynamics.protocol import DynamicsModel
from darts_cnc._panel.calendar import Calendar

# At this cross penalty no ridge term survives, and only clear leads remain.
LEADS_ONLY = 100.0


@dataclass(frozen=True)
class Settings:
    sqrt: bool
    seasons: tuple[int, ...]
    profile_weights: tuple[float, ...]
    pool_penalty: float
    level_penalty: float
    robust: bool
    cross_penalty: float
    log: bool
    calendar: tuple[str, ...]
    half_life: float
    drop_spikes: bool
    trend: float
    inertia: bool

    @property
    def power(self) -> float:
        return 0.0 if self.log else 0.5 if self.sqrt else 1.0

    @property
    def aims_low(self) -> bool:
        """Say whether the fit falls short of the mean of a skewed series."""
        return self.power < 1 or self.robust or self.drop_spikes

    def effects(self, point: str) -> EffectSettings:
        periods = self.seasons[: np.flatnonzero(self.profile_weights).max()]
        return EffectSettings(self.power, self.calendar, periods, self.inertia, point)

    def dynamics(self) -> DynamicsModel:
        own = OwnSettings(self.pool_penalty, self.level_penalty, self.robust)
        return ShrunkAutoregression(own, self.cross_penalty)


@dataclass(frozen=True)
class FixedSettings:
    """The settings that are not to be tuned. The others are None."""

    sqrt: bool | None = None
    seasons: Sequence[int] | None = None
    profile_weights: Sequence[float] | None = None
    pool_penalty: float | None = None
    level_penalty: float | None = None
    robust: bool | None = None
    cross_penalty: float | None = None
    log: bool | None = None
    calendar: Sequence[str] | None = None
    half_life: float | None = None
    drop_spikes: bool | None = None
    trend: float | None = None
    inertia: bool | None = None

    def checked(self) -> "FixedSettings":
        """Return what a user gave in plain types, or raise an error.

        A setting that turns something off also turns off a related one, unless that is given too.
        """
        seasons, robust = _seasons(self.seasons), _flag("robust", self.robust)
        sqrt, log = _flag("sqrt", self.sqrt), _flag("log", self.log)
        if sqrt and log:
            raise ValueError("`sqrt` and `log` cannot both be True.")
        level_penalty = _penalty("level_penalty", self.level_penalty, 1e9)
        half_life = _number("half_life", self.half_life, "above 0", lambda x: x > 0)
        trend = _number("trend", self.trend, "from 0 to 1", lambda x: 0 <= x <= 1)
        calendar, drop_spikes = (
            _calendar(self.calendar, CALENDAR),
            _flag("drop_spikes", self.drop_spikes),
        )
        return FixedSettings(
            sqrt=False if log else sqrt,
            seasons=seasons,
            profile_weights=_profile_weights(self.profile_weights, seasons),
            pool_penalty=_penalty("pool_penalty", self.pool_penalty, 1e9),
            level_penalty=level_penalty,
            robust=robust,
            cross_penalty=_penalty("cross_penalty", self.cross_penalty, np.inf),
            log=False if log is None and sqrt is not None else log,
            calendar=() if calendar is None and seasons == () else calendar,
            half_life=np.inf if half_life is None and level_penalty is not None else half_life,
            drop_spikes=False if drop_spikes is None and robust is False else drop_spikes,
            trend=0.0 if trend is None and level_penalty is not None else trend,
            inertia=_flag("inertia", self.inertia),
        )

    def for_panel(self, calendar: Calendar, length: int) -> "FixedSettings":
        """Fill in the seasons, if none are given: those of which the history holds two periods."""
        if self.seasons is not None:
            return self
        return replace(self, seasons=tuple(s for s in calendar.exact_seasons if 2 * s <= length))

    def given(self) -> dict:
        return {name: value for name, value in vars(self).items() if value is not None}

    def complete(self) -> Settings | None:
        """Return the settings, if none is left to tune."""
        return None if None in vars(self).values() else Settings(**vars(self))


def _flag(name: str, value: object) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise ValueError(f"`{name}` must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def _number(name: str, value: object, rule: str, holds: Callable[[float], bool]) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not holds(float(value)):
        raise ValueError(f"`{name}` must be None or a number {rule}, not {value!r}.")
    return float(value)


def _penalty(name: str, value: object, most: float) -> float | None:
    penalty = _number(name, value, "of at least 0", lambda x: x >= 0)
    return penalty and min(penalty, most)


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


def _profile_weights(
    given: Sequence[float] | None, seasons: tuple[int, ...] | None
) -> tuple[float, ...] | None:
    if given is None:
        return None
    weights = np.array(given, float)
    shaped = seasons is not None and weights.shape == (len(seasons) + 1,)
    if not (shaped and weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise ValueError(
            "`profile_weights` needs `seasons`, and one more weight than there are seasons, "
            "none negative and not all zero."
        )
    return tuple((weights / weights.sum()).tolist())
