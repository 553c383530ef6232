"""What the ``holidays`` package knows of a country."""

import re
import warnings
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache

import holidays
import numpy as np
import pandas as pd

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
    days, names = [day for day, _ in pairs], [_MARKS.sub("", one) for _, one in pairs]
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
