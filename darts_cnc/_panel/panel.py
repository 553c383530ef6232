"""Ragged series as one flat array."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._linear.ragged import bounds_of

_MOST_AT_ONCE = 2_000_000  # values that are copied through a temporary array, a limit on memory


@dataclass(frozen=True)
class Panel:
    """Series i is ``values[bounds[i]:bounds[i + 1]]``, and stops just before tick ``ends[i]``."""

    values: np.ndarray
    bounds: np.ndarray
    ends: np.ndarray

    def __len__(self) -> int:
        return len(self.ends)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.bounds)

    @cached_property
    def starts(self) -> np.ndarray:
        return self.ends - self.lengths

    def take(self, rows: np.ndarray) -> "Panel":
        return self.cut(rows, self.starts[rows], self.ends[rows])

    def cut(self, rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> "Panel":
        """Return what these rows hold of the ticks from ``starts`` up to ``ends``."""
        starts, ends = np.maximum(starts, self.starts[rows]), np.minimum(ends, self.ends[rows])
        sizes = np.maximum(ends - starts, 0)
        bounds = bounds_of(sizes)
        out = np.empty(bounds[-1])
        _copy_runs(self.values, self.bounds[rows] + starts - self.starts[rows], sizes, out, bounds)
        return Panel(out, bounds, ends)

    def padded(self, rows: np.ndarray, fill: float) -> np.ndarray:
        """Return an array (rows, T) with each series against the right edge."""
        sizes = self.lengths[rows]
        steps = max(sizes.max(initial=0), 1)
        out = np.full(len(rows) * steps, fill, float)
        _copy_runs(
            self.values, self.bounds[rows], sizes, out, steps * np.arange(1, len(rows) + 1) - sizes
        )
        return out.reshape(len(rows), steps)

    def stretches(self, rows: np.ndarray, firsts: np.ndarray, count: int) -> np.ndarray:
        """Cut out (rows, count) from each of ``firsts`` on, with NaN outside a series."""
        starts = np.maximum(firsts, self.starts[rows])
        sizes = np.maximum(np.minimum(firsts + count, self.ends[rows]) - starts, 0)
        out, skipped = np.full(len(rows) * count, np.nan), starts - self.starts[rows]
        writes = count * np.arange(len(rows)) + starts - firsts
        _copy_runs(self.values, self.bounds[rows] + skipped, sizes, out, writes)
        return out.reshape(len(rows), count)

    def at(self, rows: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """Look values up by broadcast row and tick. Outside a series, take its nearest value."""
        steps = np.clip(ticks - self.starts[rows], 0, self.lengths[rows] - 1)
        return self.values[self.bounds[rows] + steps]

    def rows_of(self, positions: np.ndarray) -> np.ndarray:
        """Return the series that hold these positions of ``values``."""
        return np.searchsorted(self.bounds, positions, "right") - 1

    def gaps(self) -> np.ndarray:
        """Count how many values each series misses."""
        return np.bincount(self.rows_of(np.flatnonzero(np.isnan(self.values))), minlength=len(self))

    def from_first_value(self) -> "Panel":
        """Drop leading NaN, since a series starts when its values do."""
        skipped = np.zeros(len(self), np.int64)
        filled = np.flatnonzero(self.lengths)
        for i in filled[np.isnan(self.values[self.bounds[filled]])]:
            seen = ~np.isnan(self.values[self.bounds[i] : self.bounds[i + 1]])
            skipped[i] = seen.argmax() if seen.any() else len(seen)
        if not skipped.any():
            return self
        return self.cut(np.arange(len(self)), self.starts + skipped, self.ends)


def typical_length(lengths: np.ndarray) -> int:
    """Return the length of the series that holds the median value.

    Many stubs do not pull it down.
    """
    ordered = np.sort(lengths)
    return int(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])


def _copy_runs(
    source: np.ndarray, reads: np.ndarray, sizes: np.ndarray, out: np.ndarray, writes: np.ndarray
) -> None:
    if 0 < sizes.sum() <= _MOST_AT_ONCE and (sizes == sizes[0]).all():
        places = sliding_window_view(out, sizes[0], writeable=True)
        places[writes[: len(sizes)]] = sliding_window_view(source, sizes[0])[reads]
        return
    for read, size, write in zip(reads.tolist(), sizes.tolist(), writes.tolist()):
        out[write : write + size] = source[read : read + size]
