"""Which seasons a panel has."""

from functools import cached_property

import numpy as np
from scipy import fft

from darts_cnc._panel.clock import PER_SECOND, Clock
from darts_cnc._panel.panel import Panel

_DAY = 86_400
_SEASONS = {"B": 5, "W": 52, "SM": 24, "M": 12, "Q": 4}
_SERIES_FOR_DETECTION, _STEPS_FOR_DETECTION = 64, 10_000


class Calendar:
    """The frequency tells the seasons where it can, and else a sample of the series does.

    The sample is searched once at most, and only if someone asks. It is spread over the ``order``
    of the panel's rows.
    """

    def __init__(
        self, clock: Clock, panel: Panel | None = None, order: np.ndarray | None = None
    ) -> None:
        self.clock, self._order = clock, order
        self._implied, self._panel = _implied_seasons(clock), panel

    @property
    def needs_values(self) -> bool:
        """Say whether it must be given a panel: the whole one, or the rows of `sample_rows`."""
        return self._implied is None

    @cached_property
    def seasons(self) -> tuple[int, ...]:
        """Return the seasons' lengths in steps, the shortest first."""
        if (panel := self._panel) is None or self._implied is not None:
            return self._implied or ()
        rows = sample_rows(np.arange(len(panel)) if self._order is None else self._order)
        recent = panel.cut(rows, panel.ends[rows] - _STEPS_FOR_DETECTION, panel.ends[rows])
        return detect_seasons(recent.padded(np.arange(len(rows)), np.nan))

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
    if step := clock.fixed_step():
        day = _DAY * PER_SECOND[clock.unit]
        if step == day:
            return 7, 365
        if step == 7 * day:
            return (_SEASONS["W"],)
        cycles = (day // 24, day) if step < day // 1440 else (day, 7 * day)
        seasons = tuple(cycle // step for cycle in cycles if cycle % step == 0)
        return tuple(season for season in seasons if 1 < season <= 3600) or None
    kind, every = clock.code, clock.freq.n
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
    seen, time = ~np.isnan(values), np.arange(values.shape[1])
    x = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    time = (time - (seen @ time / seen.sum(1))[:, None]) * seen
    x -= time * ((x * time).sum(1) / (time * time).sum(1))[:, None]
    varying = x.std(1) > 1e-12 * np.nanmax(np.abs(values), axis=1)
    if not varying.any():
        return ()
    x, seen = x[varying], seen[varying]
    x /= np.sqrt((x * x).sum(1) / seen.sum(1))[:, None]
    reach = int(np.median(seen.shape[1] - seen.argmax(1))) // 3 + 2
    products, pairs = (
        fft.irfft((np.abs(fft.rfft(a, 2 * x.shape[1])) ** 2).sum(0))[:reach]
        for a in (x, 1.0 * seen)
    )
    correlation, noise = products / np.maximum(pairs, 1), 4 / np.sqrt(seen.sum())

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
