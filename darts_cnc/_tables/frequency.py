"""The frequency of a table, from the times of all its rows."""

from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from darts_cnc._panel.clock import Clock
from darts_cnc._runtime.call import first_few
from darts_cnc._tables.ids import namer
from darts_cnc._tables.rows import INTEGERS
from darts_cnc._tables.survey import Survey

Frequency: TypeAlias = offsets.BaseOffset | str | int
_DAY = 86_400 * 10**6
_LEAST_FILLED = 0.25  # of the steps from the first time to the last
_MONTHLY = offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd


def clock_for(freq: Frequency) -> Clock:
    if isinstance(freq, Integral):
        if freq < 1:
            raise ValueError(f"`freq` must be positive, not {freq}.")
        return Clock(int(freq), None)
    return Clock(to_offset(freq), "us")


def as_dates(stamps: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(stamps.view("datetime64[us]"))


def inferred(survey: Survey) -> Frequency:
    step = _usual_step(survey)
    dated = survey.times.dtype != INTEGERS
    if not step or (dated and len(survey.times.stamps) < 3):
        raise _unknown("there are too few")
    if not dated:
        return step
    times = as_dates(survey.times.stamps)
    gaps = np.diff(survey.times.stamps)
    if survey.times.periods and step == 7 * _DAY and times[0].dayofweek:
        return offsets.Day(7)  # As a frequency of weeks, these first days would be read as last.
    name = pd.infer_freq(times) if step <= gaps.max() else None
    if name and not clock_for(name).fixed_step():
        return name
    if gaps.min() >= 25 * _DAY and (monthly := _monthly(times)):
        return monthly
    spans = survey.spans  # Series may lie years apart, or each be sparse, but not both.
    own = spans.n_rows.sum() / ((spans.lasts - spans.firsts) / step + 1).sum()
    if max(own, len(times) * step / gaps.sum()) < _LEAST_FILLED:
        raise _unknown("they are irregular")
    if step % (7 * _DAY) == 0 and times.dayofweek.nunique() == 1:
        return offsets.Week(step // (7 * _DAY), weekday=int(times.dayofweek[0]))
    # What never occurs may be closed, or may be missing.
    weekdays = set(times.dayofweek)
    if step <= _DAY and gaps.sum() >= 14 * _DAY and len(weekdays) < 7:
        if step == _DAY and weekdays == set(range(5)):
            return "B"
        raise _unknown("some weekdays never occur", "'D' or a pandas CustomBusinessDay")
    if (
        _DAY % step == 0
        and gaps.sum() >= 3 * _DAY
        and len(set(survey.times.stamps % _DAY)) < _DAY // step
    ):
        raise _unknown("some times of day never occur", "'h' or a pandas CustomBusinessHour")
    return to_offset(pd.Timedelta(step, "us")) if step % _DAY else offsets.Day(step // _DAY)


def check_times(survey: Survey, freq: Frequency) -> None:
    """Refuse times that lie between the steps."""
    clock = clock_for(freq)
    if (clock.unit is None) != (survey.times.dtype == INTEGERS):
        raise ValueError(
            f"The frequency {freq!r} does not suit times of type {survey.times.dtype}."
        )
    step = clock.fixed_step() or 1
    odd = np.flatnonzero(survey.spans.steps % step)
    if len(odd):
        raise off_grid(first_few(odd, namer(survey.ids, survey.columns.ids)), freq)
    if not clock.fixed_step():
        for time in as_dates(survey.times.stamps):
            if not clock.freq.is_on_offset(time):
                raise ValueError(f"The time {time} is not of frequency {freq!r}.")


def off_grid(series: str, freq: Frequency) -> ValueError:
    return ValueError(
        f"The times of series {series} are not of frequency "
        f"{getattr(freq, 'freqstr', freq)!r}. Resample them to match, or fit them apart."
    )


def doubt(survey: Survey, zone: str | None) -> str | None:
    """Say why the times may not mean what they are read as, on the wall clock of this zone."""
    stamps, dtype, zoned, _ = survey.times
    if dtype == INTEGERS and _look_like_dates(stamps):
        return (
            "The times are integers that look like dates. Convert them to dates, or the numbers "
            "that no date has count as gaps."
        )
    if zoned and not zone and (stamps % _DAY).any() and (np.diff(stamps) > _DAY / 2).all():
        return (
            "The times have offsets from UTC, where they may fall on another day. Convert them to "
            "dates, or to timestamps of one zone."
        )
    return None


def _look_like_dates(times: np.ndarray) -> bool:
    """Say whether integers look like days, as 20240131 does, or like months or weeks: 202452."""
    has_days = times[0] > 10**7
    years, rest = np.divmod(times, 10_000 if has_days else 100)
    if len(times) < 14 or years[0] < 1900 or years[-1] > 2100:
        return False
    if not has_days:
        return bool(((rest >= 1) & (rest <= 53)).all())
    return bool(pd.to_datetime(times.astype(str), format="%Y%m%d", errors="coerce").notna().all())


def _usual_step(survey: Survey) -> int:
    """Return the step of the series which hold most rows.

    Series that interleave do not halve it.
    """
    spans = survey.spans
    telling = spans.n_rows > 2
    if not telling.any():
        return int(np.gcd.reduce(np.diff(survey.times.stamps)))
    steps, which = np.unique(spans.steps[telling], return_inverse=True)
    return int(steps[np.bincount(which, spans.n_rows[telling]).argmax()])


def _monthly(times: pd.DatetimeIndex) -> Frequency | None:
    months = int(np.gcd.reduce(np.diff(12 * times.year + times.month)))
    for kind in _MONTHLY:
        if all(map(kind().is_on_offset, times)):
            return pd.infer_freq(pd.date_range(times[0], periods=25, freq=kind(months)))
    return pd.DateOffset(months=months) if times.day.nunique() == 1 and times.day[0] < 29 else None


def _unknown(reason: str, example: str = "'D'") -> ValueError:
    return ValueError(
        f"The frequency cannot be inferred from these times: {reason}. "
        f"Pass `freq`, such as {example}."
    )
