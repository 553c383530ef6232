"""How far a panel has moved on since its clusters and settings were chosen."""

from typing import NamedTuple

import numpy as np

from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import YEAR
from darts_cnc._panel.panel import typical_length

# The share by which the history may move on, or of the series that may be new, under one tuning.
MOST_CHANGE = 1 / 3


class Vintage(NamedTuple):
    """A panel as a fresh fit saw it."""

    end: int  # the tick after its last, on the clock's first grid
    length: int  # of a typical history
    added: int = 0  # series since

    @staticmethod
    def of(clock: Clock, starts: np.ndarray, ends: np.ndarray) -> "Vintage":
        end = clock.after(clock.last_stamp(ends), np.zeros(1, np.int64))[0]
        return Vintage(int(end), typical_length(ends - starts))

    def outdated(self, later: "Vintage", n_series: int, clock: Clock) -> str | None:
        """Say why the tuning should be redone, if it should."""
        if (moved := abs(later.end - self.end)) > MOST_CHANGE * self.length:
            return f"the settings were chosen on {self.length} steps, and {moved} have passed since"
        if self.length * clock.mean_step_days <= YEAR < later.length * clock.mean_step_days:
            return "the history now spans a year, so a yearly shape can be learned"
        if self.added > MOST_CHANGE * n_series:
            return f"{self.added} series have joined since the clusters were found"
        return None
