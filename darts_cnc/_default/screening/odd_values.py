"""Values that a series' own history cannot explain: stray values, and long runs of zeros."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.special import betaln

from darts_cnc._numerics.arrays import ranges
from darts_cnc._numerics.records import Flags, Ints, PerSeries

_KNEE = 0.05  # of the median size
_OUTER = 0.25  # the largest share of the values that can be stray, on each side
_LEAST_OTHERS = 3  # values that must be left
MOST_OCCASIONS = 12  # What has come on more separate occasions is part of the series.


def stray_bounds(values: np.ndarray, ratio: float) -> np.ndarray:
    """Return bounds (n, 2) within the nearest gaps by that ``ratio``, or else infinite ones.

    Stray values are barcodes, error codes or mistyped prices. Sort a series' values other than
    zero, on the scale ``asinh(value / knee)``. That is a logarithm which passes through zero. Real
    values leave no wide gap there, however fast they grow. So what lies beyond such a gap is stray,
    unless it is common.
    """
    bounds = np.tile([-np.inf, np.inf], (len(values), 1))
    # Few series have values so far apart, and only those are sorted.
    highest = np.fmax.reduce(values, 1, keepdims=True)
    far_below = (values < np.minimum(highest / ratio, highest)) & (values != 0)
    rows = np.flatnonzero(far_below.any(1))
    ordered = values[rows]
    ordered[ordered == 0] = np.nan
    ordered.sort()
    counts = (~np.isnan(ordered)).sum(1, keepdims=True)
    quartiles = np.take_along_axis(ordered, (counts * [_OUTER, 1 - _OUTER]).astype(np.int64), 1)
    knees = _KNEE * np.abs(quartiles).mean(1, keepdims=True)
    # No gap is wider on that scale than the ratio of its ends, so few need the logarithm.
    lower = ordered[:, :-1]
    upper = ordered[:, 1:]
    which, places = np.nonzero(np.where(upper > 0, upper > ratio * lower, lower < ratio * upper))
    ends = np.arcsinh(ordered[which[:, None], places[:, None] + np.arange(2)] / knees[which])
    wide = ends[:, 1] - ends[:, 0] > np.log(ratio)
    middles = knees[which, 0] * np.sinh(ends.mean(1))
    below = places + 1
    total = counts[which, 0]
    most = np.minimum(_OUTER * total, total - _LEAST_OTHERS)
    low = wide & (below <= most)
    high = wide & (total - below <= most)
    np.maximum.at(bounds[:, 0], rows[which[low]], middles[low])
    np.minimum.at(bounds[:, 1], rows[which[high]], middles[high])
    return bounds


def occasions(marked: np.ndarray) -> np.ndarray:
    """Count the separate runs in a mask, along its last axis."""
    return (marked[..., 1:] & ~marked[..., :-1]).sum(-1) + marked[..., 0]


def outside(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return a mask of the values (..., T) outside their bounds (..., 2). No zero is outside."""
    return ((values < bounds[..., :1]) | (values > bounds[..., 1:])) & (values != 0)


# A length is usual if so many runs reach it, and one in so many steps, or in so many such lengths.
_USUAL_RUNS = 5
_USUAL_STEPS = 60
_USUAL_LENGTHS = 10


@dataclass(frozen=True)
class ZeroRuns(PerSeries):
    """The R runs of some series, in order. A missing value neither ends a run nor adds to it.

    A *sale* is any value but zero. With the chance q that a sale is followed by a zero, k zeros
    follow with the chance ``q ** k``. The nearest sales give q a beta posterior, and a run's
    *surprise* is minus the logarithm of that chance, averaged over the posterior.
    """

    columns: Annotated[Ints, "values"]  # of all known values, series after series
    rows: Annotated[Ints, "n"]
    firsts: Annotated[Ints, "n"]  # places in the columns
    lengths: Annotated[Ints, "n"]
    leading: Annotated[Flags, "n"]  # whether no sale precedes it
    ended: Annotated[Flags, "n"]  # whether a sale follows it
    # How often a zero, and how often a sale, followed the nearest sales. Those are the sales
    # before the run, or after a leading one.
    followers: Annotated[Ints, "n 2"]

    @staticmethod
    def of(values: np.ndarray, nearest: int) -> "ZeroRuns":
        """Find the runs of values (n, T). Each is judged by so many ``nearest`` sales."""
        some = np.flatnonzero((values == 0).any(1))
        rows, columns = np.nonzero(~np.isnan(values[some]))
        rows = some[rows]
        zero = values[rows, columns] == 0
        joined = rows[1:] == rows[:-1]
        goes_on = zero[1:] & zero[:-1] & joined
        firsts = np.flatnonzero(zero & ~np.append(False, goes_on)[: len(zero)])
        stops = np.flatnonzero(zero & ~np.append(goes_on, False)[: len(zero)]) + 1
        low, high = (np.searchsorted(rows, rows[firsts], side) for side in ("left", "right"))
        leading = firsts == low

        sales = np.flatnonzero(~zero[:-1] & joined)  # that some value follows
        zeros_after = np.append(0, zero[sales + 1].cumsum())
        low, own, high = (np.searchsorted(sales, one) for one in (low, firsts - 1 + leading, high))
        start = np.where(leading, own, np.maximum(own - nearest, low))
        stop = np.where(leading, np.minimum(own + nearest, high), own)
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
