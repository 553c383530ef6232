"""The default's settings and its automatic lags. `ShrinkageRegressionModel` documents them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from types import SimpleNamespace

import numpy as np

from darts_cnc._default.effects.backfitting import EffectSettings
from darts_cnc._default.effects.effects import CALENDAR, calendar_for
from darts_cnc._default.effects.seasons import seasons_to_count
from darts_cnc._default.effects.term import FitContext
from darts_cnc._panel.calendar import Calendar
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
    """The settings that are not to be tuned. The others are None."""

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
