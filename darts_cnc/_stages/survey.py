"""What a sample of a training panel shows of its dates: windows around events, and shocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from darts_cnc._linear.batch import known_means
from darts_cnc._panel.calendar import sample_rows
from darts_cnc._panel.dates import YEAR, Dates, Locale
from darts_cnc._screening.shocks import Shocks
from darts_cnc._screening.windows import find_windows
from darts_cnc._stages.training import Training

_LEAST_BLOCKS = 4  # in a year
_MOST_DAYS = 3653  # a limit on work


class Survey:
    """A few series over the steps that are typical of the panel."""

    def __init__(self, training: Training) -> None:
        raw, order = training.history.raw, training.order
        self._training, self._clock = training, training.layout.clock
        self._rows = rows = sample_rows(order[training.usable[order]])
        self._count = count = int(np.median(raw.lengths[rows]))
        self._firsts = np.full(len(rows), np.sort(raw.ends[rows])[len(rows) // 2] - count)
        self._values = raw.stretches(rows, self._firsts, count)

    def with_windows(self, locale: Locale) -> Locale:
        """Give the events the run-up and the aftermath that the series show."""
        if (events := locale.events) is None or self._clock.step_days > 7:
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
        block, year = 1, max(seasons, default=1)
        if (days := self._clock.mean_step_days) > 0:
            block = max(round(7 / days), 1)
            year = round(YEAR / days / block)
        shocks = Shocks.of(self._values, block, year) if year >= _LEAST_BLOCKS else Shocks.none()
        shocks = shocks.with_last_step(self._values, max(block * year, 1))
        if not len(shocks.depths):
            return shocks
        for covariates in self._training.covariates.values():
            values = covariates.stretches(self._rows, self._firsts, self._count)
            shocks = shocks.unexplained(known_means(np.moveaxis(values, 0, -1)))
        if events := locale.events:
            dates = self._dates(locale)
            for code in np.unique(events.codes[events.days > dates.days[-1]]):
                held = dates.counts(events.days_of(code, -np.inf, np.inf))
                shocks = shocks.unexplained(1.0 * held[None])
        return replace(shocks, spans=shocks.spans + self._firsts[0])

    def _dates(self, locale: Locale) -> Dates:
        return Dates(self._clock, locale, self._firsts[:1], self._count)
