"""Holidays and the user's own events, as a table of days."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import TypeAlias

import holidays as countries
import numpy as np
import pandas as pd

Holidays: TypeAlias = str | pd.DataFrame | None
# A saved model keeps these years' dates, so that no release of `holidays` changes its forecasts.
_YEARS = range(1970, 2101)


@dataclass(frozen=True)
class Events:
    """Where several fall into one step, the one with the lowest code counts."""

    days: np.ndarray  # since 1970, ascending and distinct
    codes: np.ndarray  # of each day's name
    names: list[str]

    @staticmethod
    def of(holidays: Holidays) -> "Events | None":
        """Read the ``holidays`` argument, or raise an error."""
        if holidays is None:
            return None
        if isinstance(holidays, str):
            return _of_country(holidays)
        if not isinstance(holidays, pd.DataFrame) or not {"date", "name"} <= set(holidays.columns):
            raise ValueError(
                "`holidays` must be a country code such as 'US' or 'DE-BY', or a DataFrame with "
                f"the columns `date` and `name`, not {type(holidays).__name__}"
                + (f" with {list(holidays.columns)}." if hasattr(holidays, "columns") else ".")
            )
        try:
            numbers = len(holidays) and holidays["date"].dtype.kind in "biuf"
            dates = pd.DatetimeIndex(holidays["date"]).tz_localize(None)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The column `date` of `holidays` must hold dates: {error}") from error
        if numbers or dates.hasnans or holidays["name"].isna().any():
            raise ValueError("Each row of `holidays` needs a date (not a number) and a name.")
        return _coded(dates, holidays["name"].astype(str).tolist())

    def first(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return the lowest code from each start to before each stop, in days; or -1."""
        low, high = np.searchsorted(self.days, [starts, stops])
        found = np.full(len(starts), len(self.names))
        for k in range((high - low).max(initial=0)):
            inside = low + k < high
            found[inside] = np.minimum(found[inside], self.codes[low[inside] + k])
        return np.where(found < len(self.names), found, -1)


@lru_cache(maxsize=16)
def _of_country(code: str) -> Events:
    country, _, subdivision = code.partition("-")
    known = countries.list_supported_countries()
    if country not in known:
        codes = ", ".join(sorted(one for one in known if len(one) == 2))
        raise ValueError(
            f"`holidays`: there is no country {country!r}. Give a code, with an optional "
            f"subdivision as in 'DE-BY', or a DataFrame of `date` and `name`. The codes: {codes}."
        )
    if "-" in code and subdivision not in known[country]:
        raise ValueError(
            f"`holidays`: {country} has no subdivision {subdivision!r}. It has "
            f"{', '.join(known[country]) or 'none'}."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Some countries say so for each year that they lack.
        # The language is fixed, or the names would follow the machine's locale.
        found = countries.country_holidays(country, subdivision or None, language="en_US")
        for year in _YEARS:
            with suppress(NotImplementedError):  # Older releases raise this instead.
                found.get(date(year, 1, 1))  # Asking for a day adds its year.
        found.expand = False
    pairs = [(day, name) for day in found for name in found.get_list(day)]
    return _coded(pd.DatetimeIndex([day for day, _ in pairs]), [name for _, name in pairs])


def _coded(dates: pd.DatetimeIndex, names: list[str]) -> Events:
    """Give each event a code.

    Short events come before long ones. Of those, movable ones come first, as the day of the year
    can stand in for the others.
    """
    days = dates.values.astype("datetime64[D]").astype(np.int64)
    table = pd.DataFrame({"name": names, "day": days, "year": dates.year})
    by_name = table.assign(date=100 * dates.month + dates.day).groupby("name").nunique()
    order = np.lexsort((-by_name["date"], (by_name["day"] / by_name["year"]).round()))
    ordered = by_name.index[order]
    first = table.assign(code=ordered.get_indexer(names)).groupby("day")["code"].min()
    return Events(first.index.to_numpy(np.int64), first.to_numpy(np.int64), ordered.tolist())
