"""The local date and time of each step of a panel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from darts_cnc._panel.clock import Clock
from darts_cnc._panel.events import Events, Holidays, Workweek

YEAR = 365.25  # days

# Frozen: saved models' forecasts depend on it.
# A label of these frequencies is the last day of its period, and of any other the first. Weeks
# follow `Locale.first_days`.
_LABELLED_AT_END = ("W", "ME", "BME", "CBME", "SME", "QE", "BQE", "YE", "BYE")


@dataclass(frozen=True)
class Locale:
    """The ``tz`` and ``holidays`` arguments."""

    tz: str | None = None
    events: Events | None = None
    first_days: tuple[int, ...] = (0,)  # A week that is labelled by such a weekday starts on it.
    plain_dates: bool = True  # whether midnights that are days apart stand for dates, in any zone

    @staticmethod
    def of(tz: str | None, holidays: Holidays) -> "Locale":
        if tz is not None:
            try:
                if not isinstance(tz, str):
                    raise TypeError
                pd.Timestamp(0, tz="UTC").tz_convert(tz).utcoffset().total_seconds()
            except (AttributeError, LookupError, OSError, TypeError, ValueError) as error:
                raise ValueError(
                    f"`tz`: there is no time zone {tz!r}. Give a name of the IANA database, such "
                    "as 'Europe/Berlin'; zoneinfo.available_timezones() lists them."
                ) from error
        return Locale(tz, Events.of(holidays))

    @property
    def workweek(self) -> Workweek:
        return self.events.workweek if self.events else Workweek.of()

    def check(self, clock: Clock) -> None:
        if clock.unit is None and (self.tz is not None or self.events is not None):
            raise ValueError(
                "`holidays` and `tz` need series with dates, but these have an integer index. "
                "Give them dates, or pass the events as a future covariate."
            )


class Dates:
    """The steps ``firsts[i] + t`` for t below ``count``, each of them worked out once.

    The attributes are by distinct step, and `expand` lays such an array out as (n, count).
    """

    def __init__(self, clock: Clock, locale: Locale, firsts: np.ndarray, count: int) -> None:
        self.clock, self.locale, self.step_days = clock, locale, clock.step_days
        self._firsts, self._count = firsts, count
        self._spans: dict[int, np.ndarray] = {}
        distinct, self._rows = np.unique(firsts, return_inverse=True)
        self.ticks, columns = np.unique(distinct[:, None] + np.arange(count), return_inverse=True)
        self._columns = columns.reshape(len(distinct), count)

    def take(self, rows: np.ndarray, count: int) -> "Dates":
        """Return the last ``count`` steps of these rows."""
        return Dates(self.clock, self.locale, self._firsts[rows] + self._count - count, count)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Lay values by distinct step out by series, or in one row if all start together."""
        found = values[self._columns]
        return found if len(found) == 1 else found[self._rows]

    @cached_property
    def local(self) -> pd.DatetimeIndex:
        times, tz = self.clock.times(self.ticks), self.locale.tz
        if tz is None or (self.locale.plain_dates and self.step_days >= 1 and times.is_normalized):
            return times
        return times.tz_localize("UTC").tz_convert(tz).tz_localize(None)

    @cached_property
    def days(self) -> np.ndarray:
        """Return the days since 1970."""
        return self.local.values.astype("datetime64[D]").astype(np.int64)

    @cached_property
    def months(self) -> np.ndarray:
        """Return the months since 1970."""
        return self.days.view("datetime64[D]").astype("datetime64[M]").view(np.int64)

    @property
    def years(self) -> np.ndarray:
        return 1970 + self.months // 12

    def days_since(self, months: np.ndarray) -> np.ndarray:
        """Count the days since the first of these months, of which there is one for each step."""
        return self.days - months.view("datetime64[M]").astype("datetime64[D]").view(np.int64)

    @cached_property
    def weekdays(self) -> np.ndarray:
        """Return the weekdays, with 0 for Monday."""
        return (self.days + 3) % 7

    @cached_property
    def day_shares(self) -> np.ndarray:
        """Return the time of day, from 0 to 1."""
        return (self.local.values - self.days.astype("datetime64[D]")) / np.timedelta64(1, "D")

    def spans(self, shift: int = 0) -> np.ndarray:
        """Return each step's first day and the day after its last (2, steps).

        They are ``shift`` days later, or steps if those are longer.
        """
        if self.step_days < 2:
            return self.days + shift + np.arange(2)[:, None]
        if shift not in self._spans:
            at_end = self.clock.code in _LABELLED_AT_END
            if self.clock.code == "W" and self.clock.freq.weekday in self.locale.first_days:
                at_end = False
            bounds = [self.clock.times(self.ticks + shift + k - at_end).values for k in (0, 1)]
            self._spans[shift] = np.array(bounds, "datetime64[D]").astype(np.int64) + at_end
        return self._spans[shift]

    def counts(self, days: np.ndarray, shift: int = 0) -> np.ndarray:
        """Count how many of these ascending days lie in each of the `spans`."""
        low, high = days.searchsorted(self.spans(shift))
        return high - low

    def workdays(self, first: int, stop: int) -> np.ndarray:
        """Return the working days in a range. A frequency of business days may have its own."""
        days, locale = np.arange(first, stop), self.locale
        working = locale.workweek.working(days)
        if (own := getattr(self.clock.freq, "calendar", None)) is not None:
            working = np.is_busday(days.view("datetime64[D]"), busdaycal=own)
            working &= ~np.isin(days, locale.workweek.days_off)
        return days[working]
