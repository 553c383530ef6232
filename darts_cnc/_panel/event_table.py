"""Reading the user's own table of events."""

import re
import warnings
from contextlib import suppress
from numbers import Number

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

_HEADERS = {
    "date": ("date", "ds"),
    "name": ("name", "holiday"),
    "lower_window": ("lowerwindow",),
    "upper_window": ("upperwindow",),
}
_LONGEST_WINDOW = 3660  # days. A longer one is a mistake.


def read_events(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns `day`, since 1970, `name`, `before` and `after`, or raise an error."""
    found = pd.DataFrame({name: _blanked(column) for name, column in _columns(table).items()})
    filled = found.notna()
    kept = filled["date"] | filled["name"]
    odd = np.flatnonzero(kept & ~(filled["date"] & filled["name"]))
    if len(odd):
        raise ValueError(
            f"Each row of `holidays` needs a date and a name, but row {odd[0]}, counted from 0, "
            f"has {found.loc[odd[0], ['date', 'name']].tolist()}."
        )
    found = found[kept]
    dates = read_dates(found["date"], "The column `date` of `holidays`")
    return pd.DataFrame(
        {
            "day": dates.values.astype("datetime64[D]").astype(np.int64),
            "name": found["name"].astype(str).to_numpy(object),
            "before": _window(found, "lower_window", -1),
            "after": _window(found, "upper_window", 1),
        }
    )


def _columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Find the columns, whatever their case and spaces. An exact header goes first."""
    headers = table.columns.tolist()
    found = {}
    plain = [re.sub(r"[\W_]", "", str(header)).lower() for header in headers]
    for name, spellings in _HEADERS.items():
        choices = [[k for k, header in enumerate(headers) if header == name]]
        choices += [[k for k, one in enumerate(plain) if one == word] for word in spellings]
        places = next(filter(None, choices), [])
        if len(places) > 1:
            raise ValueError(f"`holidays` has several columns for `{name}`: {headers}. Keep one.")
        if places:
            found[name] = table.iloc[:, places[0]].reset_index(drop=True)
    if not {"date", "name"} <= found.keys():
        raise ValueError(
            "A table of `holidays` needs the columns `date` and `name`, or Prophet's `ds` and "
            f"`holiday`, but has {headers}."
        )
    return found


def _blanked(column: pd.Series) -> pd.Series:
    """Strip text of its outer spaces, and make an empty cell missing."""
    cells = [(one.strip() or None) if isinstance(one, str) else one for one in column]
    return pd.Series(cells, dtype=object)


def _window(found: pd.DataFrame, name: str, sign: int) -> np.ndarray:
    if name not in found:
        return np.zeros(len(found), np.int64)
    days = sign * pd.to_numeric(found[name], errors="coerce").to_numpy(float, na_value=np.nan)
    days[found[name].isna().to_numpy()] = 0
    odd = np.flatnonzero(~((days >= 0) & (days <= _LONGEST_WINDOW) & (days == days.round())))
    if len(odd):
        raise ValueError(
            f"The column `{name}` of `holidays` must hold whole days from 0 to "
            f"{sign * _LONGEST_WINDOW}, as in Prophet, not {found[name].iloc[odd[0]]!r}."
        )
    return days.astype(np.int64)


_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d(?=$|[T ])")
_SHORT_YEAR = re.compile(r"\d\d?([./-])\d\d?\1\d\d")
_GUESSES = 12  # a limit on work


def read_dates(column: pd.Series, culprit: str) -> pd.DatetimeIndex:
    """Return the local days of cells that are not missing, or raise an error."""
    cells = column.tolist()
    texts = list(dict.fromkeys(one for one in cells if isinstance(one, str)))
    parsed = dict(zip(texts, _parsed(texts, culprit)))
    try:
        number = next(([one] for one in cells if isinstance(one, Number)), None)
        if number:
            raise TypeError(f"{number[0]!r} is a number. Convert it with pandas.to_datetime")
        return pd.DatetimeIndex([_day(parsed.get(one, one)) for one in cells])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{culprit} must hold dates: {error}.") from error


def _day(cell: object) -> pd.Timestamp:
    time = cell.start_time if isinstance(cell, pd.Period) else pd.Timestamp(cell)
    return time.tz_localize(None).normalize()


def _parsed(texts: list[str], culprit: str) -> pd.DatetimeIndex:
    """Read all the texts with the one format that fits them all."""
    days = [found[0] if (found := _ISO_DAY.match(one)) else one for one in texts]
    readings = []
    misfit = texts[:1]
    for form in _formats(days):
        with suppress(ValueError):  # Times of several zones make no index.
            reading = pd.to_datetime(days, format=form, errors="coerce")
            if reading.hasnans:
                misfit = [texts[0], texts[reading.isna().argmax()]]
            else:
                readings.append(reading)
    if texts and not readings:
        raise ValueError(
            f"{culprit} must hold dates of one format, but none fits "
            f"{' and '.join(map(repr, dict.fromkeys(misfit)))}. Write them as 2024-12-31."
        )
    for other in readings[1:]:
        differs = other != readings[0]
        if differs.any():
            k = differs.argmax()
            raise ValueError(
                f"{culprit} is ambiguous: {texts[k]!r} may be {readings[0][k]:%Y-%m-%d} or "
                f"{other[k]:%Y-%m-%d}. Convert it with pandas.to_datetime and its `format`."
            )
    return readings[0] if readings else pd.DatetimeIndex([])


def _formats(texts: list[str]) -> list[str]:
    """List the formats that the first texts may have. After a year, the month comes first."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas says so when a text cannot have the order asked.
        for text in texts[:_GUESSES]:
            found += [guess_datetime_format(text, first) or "" for first in (False, True)]
            short = _SHORT_YEAR.fullmatch(text)
            if short:
                found += [
                    short[1].join(order) for order in (("%m", "%d", "%y"), ("%d", "%m", "%y"))
                ]
    return [one for one in dict.fromkeys(found) if one and not re.match("%Y.?%d", one)]
