"""The local date of each step of a panel, and the seasons that the panel has."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import fft

from darts_cnc._panel.clock import PER_SECOND, Clock
from darts_cnc._panel.events import Events, Holidays, Workweek
from darts_cnc._panel.panel import Panel

_DAY = 86_400
_SEASONS = {"B": 5, "W": 52, "SM": 24, "M": 12, "Q": 4}
_SERIES_FOR_DETECTION = 64
_STEPS_FOR_DETECTION = 10_000


class Calendar:
    """The seasons of a panel. Its frequency tells them where it can, and else they are detected."""

    def __init__(self, clock: Clock, detect: Callable[[], tuple[int, ...]]) -> None:
        self.clock = clock
        self._detect = detect

    @staticmethod
    def of(clock: Clock, panel: Panel, order: np.ndarray) -> "Calendar":
        """Detect any seasons in a sample that is spread over this ``order`` of the rows."""

        def detect() -> tuple[int, ...]:
            rows = sample_rows(order)
            recent = panel.cut(rows, panel.ends[rows] - _STEPS_FOR_DETECTION, panel.ends[rows])
            return detect_seasons(recent.padded(np.arange(len(rows)), np.nan))

        return Calendar(clock, detect)

    @cached_property
    def seasons(self) -> tuple[int, ...]:
        """Return the seasons' lengths in steps, the shortest first."""
        implied = _implied_seasons(self.clock)
        return self._detect() if implied is None else implied

    @property
    def exact_seasons(self) -> tuple[int, ...]:
        """Return the seasons without a year of days or weeks, which is no whole number of steps."""
        days = self.clock.step_days
        return tuple(one for one in self.seasons if not (days < 28 and one * days > 360))


def sample_rows(rows: np.ndarray) -> np.ndarray:
    return rows[np.unique(np.linspace(0, len(rows) - 1, _SERIES_FOR_DETECTION).astype(np.int64))]


def _implied_seasons(clock: Clock) -> tuple[int, ...] | None:
    """Return the seasons of a frequency, or None if only the data can tell."""
    if clock.unit is None:
        return None
    step = clock.fixed_step()
    if step:
        day = _DAY * PER_SECOND[clock.unit]
        if step == day:
            return 7, 365
        if step == 7 * day:
            return (_SEASONS["W"],)
        cycles = (day // 24, day) if step < day // 1440 else (day, 7 * day)
        seasons = tuple(cycle // step for cycle in cycles if cycle % step == 0)
        return tuple(season for season in seasons if 1 < season <= 3600) or None
    kind = clock.code
    every = clock.freq.n
    if kind == "C":
        return (int(clock.freq.calendar.weekmask.sum()),) if every == 1 else None
    kind = kind if kind == "B" else kind.lstrip("CB")[:-1] or kind
    if kind == "Y":
        return ()
    season = _SEASONS.get(kind, 0)
    return (season // every,) if season > every and season % every == 0 else None


def detect_seasons(values: np.ndarray) -> tuple[int, ...]:
    """Find a short season and perhaps a multiple of it, from the mean autocorrelation of (n, T).

    NaN marks gaps and padding.
    """
    values = values[(~np.isnan(values)).sum(1) >= 12]
    if not len(values):
        return ()
    seen = ~np.isnan(values)
    time = np.arange(values.shape[1])
    x = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    time = (time - (seen @ time / seen.sum(1))[:, None]) * seen
    x -= time * ((x * time).sum(1) / (time * time).sum(1))[:, None]
    varying = x.std(1) > 1e-12 * np.nanmax(np.abs(values), axis=1)
    if not varying.any():
        return ()
    x = x[varying]
    seen = seen[varying]
    x /= np.sqrt((x * x).sum(1) / seen.sum(1))[:, None]
    reach = int(np.median(seen.shape[1] - seen.argmax(1))) // 3 + 2
    products, pairs = (
        fft.irfft((np.abs(fft.rfft(a, 2 * x.shape[1])) ** 2).sum(0))[:reach]
        for a in (x, 1.0 * seen)
    )
    correlation = products / np.maximum(pairs, 1)
    noise = 4 / np.sqrt(seen.sum())

    from scipy.signal import find_peaks  # It takes a tenth of a second, and few panels need it.

    peaks, found = find_peaks(correlation, height=noise, prominence=0.1 + noise)
    if not len(peaks):
        return ()
    # Every multiple of a season is a peak too, so take the first that is nearly the highest.
    heights = found["peak_heights"]
    strong = peaks[heights >= 0.6 * heights.max()]
    short = int(strong[0])
    multiples = correlation[short::short]
    bumps = multiples[1:-1] - np.maximum(multiples[:-2], multiples[2:])
    if len(bumps) and bumps.max() > max(0.02, noise / 2):
        return short, short * (2 + int(np.argmax(bumps >= 0.6 * bumps.max())))
    return (short,)


YEAR = 365.25  # days

_LONGEST_YEARLY_STEP = 100  # days. Longer steps show no shape of the year.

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
        self.clock = clock
        self.locale = locale
        self.step_days = clock.step_days
        self._firsts = firsts
        self._count = count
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
        times = self.clock.times(self.ticks)
        tz = self.locale.tz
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
        days = np.arange(first, stop)
        working = self.locale.workweek.working(days)
        own = getattr(self.clock.freq, "calendar", None)
        if own is not None:
            working = np.is_busday(days.view("datetime64[D]"), busdaycal=own)
            working &= ~np.isin(days, self.locale.workweek.days_off)
        return days[working]


def young_below(clock: Clock, typical: int) -> float:
    """Return the length under which a series is young, given the panel's typical length.

    Where the panel has a yearly shape, that is half the typical length, but from one year to two.
    Elsewhere it is a quarter of the typical length.
    """
    if not (clock.step_days < _LONGEST_YEARLY_STEP and typical * clock.mean_step_days > YEAR):
        return typical / 4
    year = round(YEAR / clock.mean_step_days)
    return min(max(typical / 2, year), 2 * year)
