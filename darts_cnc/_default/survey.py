"""What a sample of a training panel shows of its dates: windows around events, and shocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from darts_cnc._default.screening.shocks import Shocks
from darts_cnc._driver.training import Training
from darts_cnc._numerics.arrays import known_means
from darts_cnc._panel.calendar import YEAR, Dates, Locale

_LEAST_BLOCKS = 4  # in a year
_MOST_DAYS = 3653  # a limit on work


class DateSurvey:
    """A few series over the steps that are typical of the panel."""

    def __init__(self, training: Training, rows: np.ndarray) -> None:
        raw = training.history.raw
        self._training = training
        self._clock = training.layout.clock
        self._rows = rows
        self._count = count = int(np.median(raw.lengths[rows]))
        self._firsts = np.full(len(rows), np.sort(raw.ends[rows])[len(rows) // 2] - count)
        self._values = raw.stretches(rows, self._firsts, count)

    def with_windows(self, locale: Locale) -> Locale:
        """Give the events the run-up and the aftermath that the series show."""
        events = locale.events
        if events is None or self._clock.step_days > 7:
            return locale
        dates = self._dates(locale)
        starts, stops = dates.spans()
        days = np.arange(max(starts[0], stops[-1] - _MOST_DAYS), stops[-1])
        # What the tables of holidays and the given windows cover needs no window.
        near = sum(
            dates.counts(events.days, k) for k in ((-1, 0, 1) if dates.step_days < 2 else (0,))
        )
        by_day = pd.DataFrame(np.where(near, np.nan, self._values).T).groupby(starts).mean()
        by_day = by_day.reindex(days, method="ffill" if dates.step_days >= 2 else None)
        index = pd.DatetimeIndex(days.view("datetime64[D]"))
        occasions = [events.occasions(code) - days[0] for code in range(len(events.names))]
        occasions = [one[(one[:, 1] >= 0) & (one[:, 0] < len(days))] for one in occasions]
        found = find_windows(by_day.to_numpy().T, np.array(31 * index.month + index.day), occasions)
        for code, (before, after) in found.items():
            events = events.widened(code, before, after)
        return replace(locale, events=events)

    def shocks(self, locale: Locale, seasons: Sequence[int]) -> Shocks:
        """Return the shocks that no covariate explains, nor an event that is to come again.

        Without dates, the longest season stands for the year.
        """
        block = 1
        year = max(seasons, default=1)
        days = self._clock.mean_step_days
        if days > 0:
            block = max(round(7 / days), 1)
            year = round(YEAR / days / block)
        shocks = Shocks.of(self._values, block, year) if year >= _LEAST_BLOCKS else Shocks.none()
        shocks = shocks.with_last_step(self._values, max(block * year, 1))
        if not len(shocks.depths):
            return shocks
        for covariates in self._training.covariates.values():
            values = covariates.stretches(self._rows, self._firsts, self._count)
            shocks = shocks.unexplained(known_means(np.moveaxis(values, 0, -1)))
        events = locale.events
        if events:
            dates = self._dates(locale)
            for code in np.unique(events.codes[events.days > dates.days[-1]]):
                held = dates.counts(events.days_of(code, -np.inf, np.inf))
                shocks = shocks.unexplained(1.0 * held[None])
        return replace(shocks, spans=shocks.spans + self._firsts[0])

    def _dates(self, locale: Locale) -> Dates:
        return Dates(self._clock, locale, self._firsts[:1], self._count)


_REACH = 35  # days to each side, which holds a month of fasting
_LEVEL_WEEKS = 17  # The median of so many is not moved by a whole window.
# Squared standard errors: what a day must show, and may count for.
_CLEAR = 9.0
_MOST = 25.0
_MARGIN = 1.3  # An effect is measured from a window's ends, so too long is better than too short.
_MOST_WINDOWS = 8  # a limit on work


def find_windows(
    values: np.ndarray, dates: np.ndarray, occasions: Sequence[np.ndarray]
) -> dict[int, tuple[int, int]]:
    """Return the days before and after, for each event that has any.

    The ``values`` (n, days) are NaN on the events' own days, and ``dates`` number the days of the
    year. Each event's ``occasions`` (k, 2) are the columns of its first and last days.

    A day belongs to the window if the series depart from their level there on most occasions, and
    do not on the same date of other years. What keeps its date is left to the shape of the year.
    """
    left = _departures(values)
    cells = dates[:, None] == np.arange(dates.max() + 1)
    sums, counts = ((x @ cells)[:, dates] for x in (np.nan_to_num(left), 1.0 * ~np.isnan(left)))
    both = np.stack([left, left - (sums - left) / np.maximum(counts - 1, 1)])
    both /= np.sqrt(np.pi / 2) * known_means(np.abs(both))[..., None] + 1e-9
    both = np.pad(both, ((0, 0), (0, 0), (1, 1)), constant_values=np.nan)
    found: dict[int, tuple[int, int]] = {}
    steps = np.arange(1, _REACH + 1)
    sides = {
        code: np.stack([ends[:, :1] - steps, ends[:, 1:] + steps]).clip(-1, len(dates)) + 1
        for code, ends in enumerate(occasions)
        if len(ends) > 1
    }
    # Events that move together would each claim the same days, so the best takes them first.
    while sides and len(found) < _MOST_WINDOWS:
        scores = {code: _scores(both[:, :, columns]) for code, columns in sides.items()}
        best = max(scores, key=lambda code: scores[code].max(1).sum())
        reaches = scores[best].argmax(1)
        if not reaches.any():
            break
        # Other years have their windows near these dates too, and a window's far end is faint.
        further = np.clip(_scores(both[:1, :, sides[best]]).argmax(1), reaches, 2 * reaches)
        before, after = np.minimum(_MARGIN * further * (reaches > 0), _REACH).astype(int).tolist()
        found[best] = (before, after)
        earlier, later = sides[best]
        both[:, :, earlier[:, :before]] = both[:, :, later[:, :after]] = np.nan
        sides = {code: sides[code] for code in sides if code != best and scores[code].any()}
    return found


def _departures(values: np.ndarray) -> np.ndarray:
    """Return the roots less their level and their week, with their mean as a further series."""
    roots = np.sign(values) * np.sqrt(
        np.abs(values) / (known_means(np.abs(values))[:, None] + 1e-300)
    )
    n, count = roots.shape
    weeks = np.pad(roots, ((0, 0), (0, -count % 7)), constant_values=np.nan).reshape(n, -1, 7)
    weeks -= known_means(weeks.swapaxes(1, 2))[:, None]
    means = pd.DataFrame(known_means(weeks).T).rolling(_LEVEL_WEEKS, 1, center=True)
    left = (weeks - means.median().to_numpy().T[..., None]).reshape(n, -1)[:, :count]
    return np.vstack([left, known_means(left.T)])


def _scores(errors: np.ndarray) -> np.ndarray:
    """Return the evidence (sides, 1 + days) for each length of a window.

    The ``errors`` have the shape (2, series, sides, occasions, days): against the level, and
    against other years. Of two middle values the smaller counts, so one odd occasion shows nothing.
    """
    counts = (~np.isnan(errors)).sum(3, keepdims=True)
    ordered = np.sort(errors, 3)
    low, high = (np.take_along_axis(ordered, (counts - k) // 2, 3)[:, :, :, 0] for k in (1, 0))
    least = np.maximum(low.min(0), -high.max(0)).clip(0)
    squares = np.where(counts[0, :, :, 0] > 1, least**2 * counts[0, :, :, 0], np.nan)
    squares = np.fmax(known_means(np.moveaxis(squares[:-1], 0, -1)), squares[-1])
    gains = np.nan_to_num(np.minimum(squares, _MOST) - _CLEAR)
    return np.pad(gains.cumsum(1), ((0, 0), (1, 0))).clip(0)
