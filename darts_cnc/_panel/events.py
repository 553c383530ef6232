"""Holidays and the user's own events, as a table of days, and the days on which people work."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property, lru_cache
from typing import Annotated, TypeAlias

import holidays
import numpy as np
import pandas as pd

from darts_cnc._numerics.arrays import ranges
from darts_cnc._numerics.records import Flags, Ints
from darts_cnc._panel.event_table import read_events

# A saved model keeps these years' dates, so that no release of `holidays` changes its forecasts.
_YEARS = range(1970, 2101)
# These marks say how a holiday got its date, and not which holiday it is.
_MOVED = re.compile(r"\s*\((observed|substitute day|in lieu)[^()]*\)|^Alternative holiday for ")
_MARKS = re.compile(rf"{_MOVED.pattern}|\s*\((estimated|substituted)[^()]*\)")


@dataclass(frozen=True)
class Country:
    holidays: pd.DataFrame  # of `day`, since 1970, and `name`
    weekends: np.ndarray  # (years, 7) since 1970, and from Monday
    workdays: np.ndarray  # days at a weekend that are worked, to make up for a day off
    observed: np.ndarray  # days off for a holiday that has fallen on another day
    last_year: int  # for which the holidays are known


@lru_cache(maxsize=16)
def country(code: str) -> Country:
    """Read a code such as "US" or "DE-BY", or raise an error."""
    name, _, subdivision = code.partition("-")
    known = holidays.list_supported_countries()
    if name not in known:
        codes = ", ".join(sorted(one for one in known if len(one) == 2))
        raise ValueError(
            f"`holidays`: there is no country {name!r}. Give a code, with an optional "
            f"subdivision as in 'DE-BY', or a DataFrame of `date` and `name`. The codes: {codes}."
        )
    if "-" in code and subdivision not in known[name]:
        raise ValueError(
            f"`holidays`: {name} has no subdivision {subdivision!r}. It has "
            f"{', '.join(known[name]) or 'none'}."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # The language is fixed, or the names would follow the machine's locale.
        found = holidays.country_holidays(name, subdivision or None, language="en_US")
    whole, weekends = zip(*((_add_year(found, year), _weekend(found, year)) for year in _YEARS))
    found.expand = False
    pairs = [(day, one) for day in found for one in found.get_list(day)]
    days = [day for day, _ in pairs]
    names = [_MARKS.sub("", one) for _, one in pairs]
    moved = [day for day in found if all(map(_MOVED.search, found.get_list(day)))]
    years = {day.year for day in days} & {year for year, ok in zip(_YEARS, whole) if ok}
    return Country(
        holidays=pd.DataFrame({"day": _numbers(days), "name": pd.Series(names, dtype=object)}),
        weekends=np.array(weekends),
        workdays=_numbers(sorted(found.weekend_workdays)),
        observed=_numbers(sorted(moved)),
        last_year=max(years, default=_YEARS[0] - 1),
    )


def _add_year(found: holidays.HolidayBase, year: int) -> bool:
    """Add a year's holidays, and say whether the package vouches for them."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found.get(date(year, 1, 1))  # Asking for a day adds its year.
    return not any(one.category is UserWarning for one in said)


def _weekend(found: holidays.HolidayBase, year: int) -> list[bool]:
    """Return the weekend in the middle of a year."""
    return [found.is_weekend(date.fromisocalendar(year, 27, 1) + timedelta(k)) for k in range(7)]


def _numbers(days: list[date]) -> np.ndarray:
    return np.array(days, "datetime64[D]").astype(np.int64)


Holidays: TypeAlias = str | pd.DataFrame | Sequence[str | pd.DataFrame] | None
_WORKDAY = "Make-up workday"
_LONGEST_HOLIDAY = 3  # days in a row, on average. What lasts longer is a period.
_LONGEST_PAUSE = 3  # days between two of one occasion, as before a holiday is observed


@dataclass(frozen=True)
class Workweek:
    """The days on which people work. All days count from 1970."""

    weekends: Annotated[Flags, "years 7"]  # from Monday. The last year's weekend stays.
    days_off: Annotated[Ints, "holidays"]
    workdays: Annotated[Ints, "workdays"]  # at a weekend

    @staticmethod
    def of(countries: Sequence[Country] = ()) -> "Workweek":
        """Return that of the first country, or Monday to Friday."""
        if not countries:
            return Workweek(np.arange(7)[None] > 4, *np.zeros((2, 0), np.int64))
        first = countries[0]
        return Workweek(first.weekends, np.unique(first.holidays["day"]), first.workdays)

    def at_weekend(self, days: np.ndarray) -> np.ndarray:
        years = days.view("datetime64[D]").astype("datetime64[Y]").view(np.int64)
        found = self.weekends[years.clip(0, len(self.weekends) - 1), (days + 3) % 7]
        return found & ~np.isin(days, self.workdays)

    def working(self, days: np.ndarray) -> np.ndarray:
        return ~self.at_weekend(days) & ~np.isin(days, self.days_off)


@dataclass(frozen=True)
class Events:
    """It has an entry for each day of an event, and for each day of the window around one."""

    days: Annotated[Ints, "days"]  # since 1970, ascending
    codes: Annotated[Ints, "days"]  # of each entry's name
    offsets: Annotated[Ints, "days"]  # the days from the event, which are 0 on the event itself
    names: Annotated[list[str], "names"]
    apart: Annotated[Flags, "names"]  # whether it is no holiday, but a period or a workday
    # The days that only stand in for a holiday, which fell on another.
    observed: Annotated[Ints, "observed"]
    workweek: Workweek
    last_years: dict[str, int]  # for which each country's holidays are known

    @staticmethod
    def of(holidays: Holidays) -> "Events | None":
        """Read the ``holidays`` argument, or raise an error."""
        parts = list(holidays) if isinstance(holidays, list | tuple) else [holidays]
        if holidays is None or not parts:
            return None
        for part in parts:
            if not isinstance(part, str | pd.DataFrame):
                raise ValueError(
                    "`holidays` must be a country code such as 'US' or 'DE-BY', a DataFrame with "
                    f"the columns `date` and `name`, or a list of those, not {type(part).__name__}."
                )
        codes = tuple(one for one in parts if isinstance(one, str))
        tables = [read_events(one) for one in parts if not isinstance(one, str)]
        return _joined(codes, tables) if tables else _of_countries(codes)

    @cached_property
    def holidays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the days and the codes of the holidays themselves."""
        own = (self.offsets == 0) & ~self.apart[self.codes]
        return self.days[own], self.codes[own]

    def first(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return the lowest code of a holiday from each start to before each stop; or -1."""
        days, codes = self.holidays
        low, high = np.searchsorted(days, [starts, stops])
        found = np.full(len(starts), len(self.names))
        for k in range((high - low).max(initial=0)):
            inside = low + k < high
            found[inside] = np.minimum(found[inside], codes[low[inside] + k])
        return np.where(found < len(self.names), found, -1)

    def days_of(self, code: int, low: float = 0, high: float = 0) -> np.ndarray:
        """Return the days of an event with offsets in this range. -1 stands for every holiday."""
        if code < 0:
            return np.unique(self.holidays[0])
        return self.days[(self.codes == code) & (low <= self.offsets) & (self.offsets <= high)]

    def occasions(self, code: int) -> np.ndarray:
        """Return the first and the last day (occasions, 2) of each time that an event is held."""
        days = self.days_of(code)
        pauses = np.flatnonzero(np.diff(days) > _LONGEST_PAUSE)
        return np.c_[np.r_[days[:1], days[pauses + 1]], np.r_[days[pauses], days[-1:]]]

    def widened(self, code: int, before: int, after: int) -> "Events":
        """Give each occasion of an event a window of at least so many days."""
        firsts, lasts = self.occasions(code).T
        offsets = np.r_[-before:0, 1 : after + 1]
        days = np.where(offsets < 0, firsts[:, None], lasts[:, None]) + offsets
        new = days.ravel(), np.full(days.size, code), np.tile(offsets, len(days))
        return self._with(*map(np.concatenate, zip((self.days, self.codes, self.offsets), new)))

    def _with(self, days: np.ndarray, codes: np.ndarray, offsets: np.ndarray) -> "Events":
        """Sort these entries. Of a day that an event has twice, that nearer to it stays."""
        order = np.lexsort((np.abs(offsets), codes, days))
        new = np.diff(days[order], prepend=np.inf) != 0
        order = order[new | (np.diff(codes[order], prepend=-1) != 0)]
        return replace(self, days=days[order], codes=codes[order], offsets=offsets[order])


@lru_cache(maxsize=16)
def _of_countries(codes: tuple[str, ...]) -> Events:
    return _joined(codes, [])


def _joined(codes: Sequence[str], tables: list[pd.DataFrame]) -> Events:
    """Join countries and tables. Events of one name are one event."""
    countries = [country(code) for code in codes]
    for one in countries:
        workdays = pd.DataFrame({"day": one.workdays, "name": _WORKDAY})
        tables = [*tables, *(part.assign(before=0, after=0) for part in (one.holidays, workdays))]
    table = pd.concat([one for one in tables if len(one)] or tables[:1], ignore_index=True)
    names, apart = _ordered(table[["name", "day"]].drop_duplicates())
    before, after = (table[name].to_numpy(np.int64) for name in ("before", "after"))
    offsets = ranges(-before, before + 1 + after)
    sizes = before + 1 + after
    days = table["day"].to_numpy(np.int64).repeat(sizes)
    own = names.get_indexer(table["name"])
    last_years = {code: one.last_year for code, one in zip(codes, countries)}
    observed = np.concatenate([days[:0], *(one.observed for one in countries)])
    workweek = Workweek.of(countries)
    blank = Events(days, days, days, names.tolist(), apart, observed, workweek, last_years)
    return blank._with(days + offsets, own.astype(np.int64).repeat(sizes), offsets)


def _ordered(table: pd.DataFrame) -> tuple[pd.Index, np.ndarray]:
    """Return the names in the order of their codes, and which of them are apart.

    Of two holidays on one day, the first counts. Short ones come before long ones. Of those,
    movable ones come first, as the day of the year can stand in for the others.
    """
    table = table.sort_values(["name", "day"])
    dates = pd.DatetimeIndex(table["day"].to_numpy("datetime64[D]"))
    table = table.assign(year=dates.year, date=100 * dates.month + dates.day)
    table["run"] = (table["day"].diff() > _LONGEST_PAUSE).cumsum()
    by_name = table.groupby("name").nunique()
    by_name = by_name.iloc[
        np.lexsort((-by_name["date"], (by_name["day"] / by_name["year"]).round()))
    ]
    periods = (by_name["day"] / by_name["run"]).round() > _LONGEST_HOLIDAY
    return by_name.index, periods.to_numpy() | (by_name.index == _WORKDAY)
