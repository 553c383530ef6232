"""What a table holds of each series, and its frequency. The surveys of its parts can be joined."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from darts_cnc._panel.clock import Clock
from darts_cnc._runtime.call import Caveats, first_few
from darts_cnc._tables.ids import joined_ids, namer
from darts_cnc._tables.rows import INTEGERS, Columns, Rows, Schema, Times, one_per_series
from darts_cnc._tables.words import Categories, Vocabulary, as_numbers

NEVER = np.iinfo(np.int64).max


class Spans(NamedTuple):
    """By series. Times are stamps."""

    firsts: np.ndarray
    first_values: np.ndarray  # NEVER where there is none
    lasts: np.ndarray
    steps: np.ndarray  # the longest of which all its times are whole multiples apart, or 0
    n_rows: np.ndarray
    n_values: np.ndarray

    def grouped(self, series: np.ndarray, count: int) -> "Spans":
        order = np.argsort(series, kind="stable")
        starts = np.searchsorted(series[order], np.arange(count))
        own = Spans(*(x[order] for x in self))
        firsts = np.minimum.reduceat(own.firsts, starts)
        return Spans(
            firsts=firsts,
            first_values=np.minimum.reduceat(own.first_values, starts),
            lasts=np.maximum.reduceat(own.lasts, starts),
            steps=np.gcd.reduceat(np.gcd(own.steps, own.firsts - firsts[series[order]]), starts),
            n_rows=np.add.reduceat(own.n_rows, starts),
            n_values=np.add.reduceat(own.n_values, starts),
        )


@dataclass(frozen=True)
class Survey:
    columns: Columns
    ids: pd.Index  # sorted
    spans: Spans
    statics: pd.DataFrame  # with a row for each id
    times: Times  # distinct and sorted
    last_valued: int  # the last stamp at which any series has a value
    id_types: list[str]
    covariates: dict[Hashable, Vocabulary]

    @property
    def types(self) -> list[str]:
        """Return the types that the id columns and the times have in a result."""
        return [*self.id_types, self.times.dtype]

    def new_categories(self, known: Categories) -> Categories:
        words = {name: one.words for name, one in self.covariates.items() if name in known}
        return {name: sorted(set(own).difference(known[name])) for name, own in words.items()}

    def note_new_categories(self, known: Categories, caveats: Caveats) -> None:
        for name, new in self.new_categories(known).items():
            text = f"{name!r} has categories that `fit` has not seen, whose code is -1"
            caveats.add(text, np.arange(len(new)), list(map(repr, new)).__getitem__)

    @staticmethod
    def of(rows: Rows, schema: Schema) -> "Survey":
        columns = schema.columns
        stamps = rows.times.stamps
        measured = dict(zip(schema.measured, rows.columns))
        ones = np.ones_like(stamps)
        known = ~np.isnan(as_numbers(measured.pop(columns.value, np.zeros(1)), columns.value))
        spans = Spans(stamps, np.where(known, stamps, NEVER), stamps, 0 * ones, ones, ones * known)
        places, ids = joined_ids([rows.ids])
        return Survey(
            columns=columns,
            ids=ids,
            spans=spans.grouped(places[rows.series], len(ids)),
            statics=rows.statics.take(np.argsort(places)).reset_index(drop=True),
            times=rows.times._replace(stamps=np.sort(pd.unique(stamps))),
            last_valued=int(np.where(known, stamps, -NEVER).max()),
            id_types=rows.id_types,
            covariates={name: Vocabulary.of(column) for name, column in measured.items()},
        )

    @staticmethod
    def join(parts: Sequence["Survey"]) -> "Survey":
        if len(parts) == 1:
            return parts[0]
        columns = parts[0].columns
        places, ids = joined_ids([one.ids for one in parts])
        stamps, dtypes, zoned, periods = zip(*(one.times for one in parts))
        if INTEGERS in dtypes and len(set(dtypes)) > 1:
            raise ValueError("Some times are integers, and others are dates. Use one type.")
        spans = Spans(*map(np.concatenate, zip(*(one.spans for one in parts))))
        statics = pd.concat([one.statics for one in parts], ignore_index=True)
        id_types = zip(*(one.id_types for one in parts))
        return Survey(
            columns=columns,
            ids=ids,
            spans=spans.grouped(places, len(ids)),
            statics=one_per_series(statics, places, ids, columns),
            times=Times(
                np.unique(np.concatenate(stamps)),
                str(np.result_type(*set(dtypes))),
                any(zoned),
                all(periods),
            ),
            last_valued=max(one.last_valued for one in parts),
            id_types=[own[0] if len(set(own)) == 1 else "object" for own in id_types],
            covariates={
                name: Vocabulary.join([one.covariates[name] for one in parts])
                for name in parts[0].covariates
            },
        )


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


def inferred_frequency(survey: Survey) -> Frequency:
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


def doubt_of_times(survey: Survey, zone: str | None) -> str | None:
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
    telling = survey.spans.n_rows > 2
    if not telling.any():
        return int(np.gcd.reduce(np.diff(survey.times.stamps)))
    steps, which = np.unique(survey.spans.steps[telling], return_inverse=True)
    return int(steps[np.bincount(which, survey.spans.n_rows[telling]).argmax()])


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
