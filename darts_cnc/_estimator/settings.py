"""The estimator's settings. `ShrinkageRegressionModel` documents them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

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


@dataclass(frozen=True)
class FixedSettings:
    """Those that are not to be tuned. The others are None."""

    sqrt: bool | None = None
    seasons: Sequence[int] | None = None
    profile_weights: Sequence[float] | None = None
    pool_penalty: float | None = None
    level_penalty: float | None = None
    robust: bool | None = None
    cross_penalty: float | None = None

    def checked(self) -> "FixedSettings":
        """What a user gave, in plain types, or else an error."""
        seasons = _seasons(self.seasons)
        return FixedSettings(
            sqrt=_flag("sqrt", self.sqrt),
            seasons=seasons,
            profile_weights=_profile_weights(self.profile_weights, seasons),
            pool_penalty=_penalty("pool_penalty", self.pool_penalty, 1e9),
            level_penalty=_penalty("level_penalty", self.level_penalty, 1e9),
            robust=_flag("robust", self.robust),
            cross_penalty=_penalty("cross_penalty", self.cross_penalty, np.inf),
        )

    def for_panel(self, calendar: Calendar, length: int) -> "FixedSettings":
        """With seasons, if none are given: those of which the history holds two periods."""
        if self.seasons is not None:
            return self
        return replace(self, seasons=tuple(one for one in calendar.seasons if 2 * one <= length))

    def given(self) -> dict:
        return {name: value for name, value in vars(self).items() if value is not None}

    def complete(self) -> Settings | None:
        """The settings, if none is left to tune."""
        return None if None in vars(self).values() else Settings(**vars(self))


def _flag(name: str, value: object) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise ValueError(f"`{name}` must be True, False or None, not {value!r}.")
    return None if value is None else bool(value)


def _penalty(name: str, value: object, most: float) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"`{name}` must be None or a number of at least 0, not {value!r}.")
    return min(float(value), most)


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
