"""Runs of zeros, and how surprising each is beside the sales around it.

A *sale* is any value but zero. With the chance q that a sale is followed by a zero, k zeros follow
with the chance ``q ** k``. The nearest sales give q a beta posterior, and a run's
*surprise* is minus the logarithm of that chance, averaged over the posterior.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.ragged import ranges

# Frozen: saved models' forecasts depend on it. So many sales make up a series' recent life.
_NEAREST_SALES = 50

# A length is usual if so many runs reach it, and one in so many steps, or in so many such lengths.
_USUAL_RUNS, _USUAL_STEPS, _USUAL_LENGTHS = 5, 60, 10


@dataclass(frozen=True)
class ZeroRuns(PerSeries):
    """The R runs of some series, in order. A missing value neither ends a run nor adds to it."""

    shared = ("columns",)

    columns: np.ndarray  # of all known values, series after series
    rows: np.ndarray  # (R,)
    firsts: np.ndarray  # (R,) places in the columns
    lengths: np.ndarray  # (R,)
    leading: np.ndarray  # (R,) whether no sale precedes it
    ended: np.ndarray  # (R,) whether a sale follows it
    # (R, 2) how often a zero, and how often a sale, followed the nearest sales. Those are the sales
    # before the run, or after a leading one.
    followers: np.ndarray

    @staticmethod
    def of(values: np.ndarray) -> "ZeroRuns":
        """Find the runs of values (n, T)."""
        some = np.flatnonzero((values == 0).any(1))
        rows, columns = np.nonzero(~np.isnan(values[some]))
        rows = some[rows]
        zero, joined = values[rows, columns] == 0, rows[1:] == rows[:-1]
        goes_on = zero[1:] & zero[:-1] & joined
        firsts = np.flatnonzero(zero & ~np.append(False, goes_on)[: len(zero)])
        stops = np.flatnonzero(zero & ~np.append(goes_on, False)[: len(zero)]) + 1
        low, high = (np.searchsorted(rows, rows[firsts], side) for side in ("left", "right"))
        leading = firsts == low

        sales = np.flatnonzero(~zero[:-1] & joined)  # that some value follows
        zeros_after = np.append(0, zero[sales + 1].cumsum())
        low, own, high = (np.searchsorted(sales, one) for one in (low, firsts - 1 + leading, high))
        start = np.where(leading, own, np.maximum(own - _NEAREST_SALES, low))
        stop = np.where(leading, np.minimum(own + _NEAREST_SALES, high), own)
        zeros = zeros_after[stop] - zeros_after[start]
        followers = np.column_stack([zeros, stop - start - zeros])
        ended = np.append(joined, False)[stops - 1]
        return ZeroRuns(columns, rows[firsts], firsts, stops - firsts, leading, ended, followers)

    def surprises(self, lengths: np.ndarray) -> np.ndarray:
        """Return how surprising it is that each run lasts so long (R,), under Jeffreys' prior."""
        zeros, sales = self.followers.T + 0.5
        return betaln(zeros, sales) - betaln(zeros + lengths, sales)

    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each zero's run, its column, and how long the run is with it."""
        runs = np.arange(len(self.rows)).repeat(self.lengths)
        places = ranges(self.firsts, self.lengths)
        return runs, self.columns[places], places - self.firsts[runs] + 1

    def usual_lengths(self, counts: np.ndarray) -> np.ndarray:
        """Return the longest length (n,) that is usual in series of so many values, or 0.

        Nights, weekends and the gaps between deliveries are usual, however steady the sales are.
        """
        lengths = self.lengths[np.lexsort((-self.lengths, self.rows))]
        ranks = np.arange(1, len(lengths) + 1) - np.searchsorted(self.rows, self.rows)
        often = ranks * np.maximum(_USUAL_STEPS, _USUAL_LENGTHS * lengths) >= counts[self.rows]
        found = np.zeros(len(counts))
        np.maximum.at(found, self.rows, lengths * (often & (ranks >= _USUAL_RUNS)))
        return found
