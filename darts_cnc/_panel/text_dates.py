"""Reading a column of dates, where text has one format for the whole column."""

import re
import warnings
from contextlib import suppress
from numbers import Number

import pandas as pd
from pandas.tseries.api import guess_datetime_format

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d(?=$|[T ])")
_SHORT_YEAR = re.compile(r"\d\d?([./-])\d\d?\1\d\d")
_GUESSES = 12  # a limit on work


def read_dates(column: pd.Series, culprit: str) -> pd.DatetimeIndex:
    """Return the local days of cells that are not missing, or raise an error."""
    cells = column.tolist()
    texts = list(dict.fromkeys(one for one in cells if isinstance(one, str)))
    parsed = dict(zip(texts, _parsed(texts, culprit)))
    try:
        if number := next(([one] for one in cells if isinstance(one, Number)), None):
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
    readings, misfit = [], texts[:1]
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
        if (differs := other != readings[0]).any():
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
            if short := _SHORT_YEAR.fullmatch(text):
                found += [
                    short[1].join(order) for order in (("%m", "%d", "%y"), ("%d", "%m", "%y"))
                ]
    return [one for one in dict.fromkeys(found) if one and not re.match("%Y.?%d", one)]
