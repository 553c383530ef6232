"""Ragged series as one flat array, and views of their past with the gaps filled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._numerics.arrays import bounds_of
from darts_cnc._numerics.lagged import lagged_sums, own_terms
from darts_cnc._numerics.records import AnyFloats, Floats, Ints
from darts_cnc._numerics.scalar import ScalarAR, fit_scalar
from darts_cnc._runtime.runner import Runner, split

_MOST_AT_ONCE = 2_000_000  # values that are copied through a temporary array, a limit on memory


@dataclass(frozen=True)
class Panel:
    """Series i is ``values[bounds[i]:bounds[i + 1]]``, and stops just before tick ``ends[i]``."""

    values: Annotated[Floats, "values"]
    bounds: Annotated[Ints, "bounds"]
    ends: Annotated[Ints, "rows"]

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
        starts = np.maximum(starts, self.starts[rows])
        ends = np.minimum(ends, self.ends[rows])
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
        out = np.full(len(rows) * count, np.nan)
        skipped = starts - self.starts[rows]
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


BATCH_VALUES = 200_000


def fit_scalars(panel: Panel, lags: np.ndarray, runner: Runner) -> ScalarAR:
    """Fit a stable autoregression of every series of a panel."""
    # Series of like length go together, or one long series would pad all the short ones.
    order = np.argsort(panel.lengths, kind="stable")
    runs = split(panel.lengths[order] + len(lags) ** 2, BATCH_VALUES)
    tasks = ((panel.padded(order[run], np.nan), lags) for run in runs)
    parts = list(runner.numeric(fit_scalar, tasks, len(runs), "Scalar autoregressions"))
    return ScalarAR.join(parts).take(np.argsort(order))


@dataclass(frozen=True)
class History:
    """A panel with each gap filled by the series' own forecast, and so from its past alone."""

    raw: Panel
    filled: Panel
    scalar: ScalarAR

    @staticmethod
    def of(panel: Panel, scalar: ScalarAR) -> "History":
        if not np.isnan(panel.values).any():
            return History(panel, panel, scalar)
        return History(
            panel, replace(panel, values=scalar.filled(panel.values, panel.bounds)), scalar
        )

    @property
    def starts(self) -> np.ndarray:
        return self.raw.starts

    @property
    def ends(self) -> np.ndarray:
        return self.raw.ends

    def take(self, rows: np.ndarray) -> "History":
        raw = self.raw.take(rows)
        filled = raw if self.filled is self.raw else self.filled.take(rows)
        return History(raw, filled, self.scalar.take(rows))

    def windows(self, rows: np.ndarray, origins: np.ndarray, length: int) -> np.ndarray:
        """Return the ``length`` values before each origin.

        Before its start a series stands at its mean. After its end it is forecast for two lag
        windows, and then held. Row -1 stands for an absent series, and gets zeros.
        """
        panel = self.filled
        out = np.zeros((len(rows), length))
        sizes = panel.lengths[rows]
        stops = origins - panel.starts[rows]
        inside = (rows >= 0) & (length <= stops) & (stops <= sizes)
        if inside.any():
            firsts = (panel.bounds[rows] + stops - length)[inside]
            out[inside] = sliding_window_view(panel.values, length)[firsts]
        odd = np.flatnonzero(~inside & (rows >= 0))
        reach = -2 * self.scalar.lags[0]
        odd = odd[np.argsort(sizes[odd], kind="stable")]  # Or a long series would pad the short.
        for run in split(sizes[odd] + length + reach, BATCH_VALUES):
            which = odd[run]
            distinct, place = np.unique(rows[which], return_inverse=True)
            ends = panel.ends[distinct] + reach
            scalar = self.scalar.take(distinct)
            count = panel.lengths[distinct].max() + reach
            longer = panel.stretches(distinct, ends - count, count)
            longer = scalar.filled(longer.ravel(), count * np.arange(len(distinct) + 1))
            columns = (origins[which] - ends[place] + count)[:, None] + np.arange(-length, 0)
            values = longer[count * place[:, None] + columns.clip(0, count - 1)]
            out[which] = np.where(columns < 0, scalar.mean[place, None], values)
        return out

    def innovations(self, rows: np.ndarray, origins: np.ndarray, count: int) -> np.ndarray:
        """Return the scalar autoregressions' ``count`` standardised errors before each origin.

        They are cut at three deviations, and are zero outside a series.
        """
        out = np.zeros((len(rows), count), np.float32)
        back = -self.scalar.lags[0]
        for run in split(np.full(len(rows), count + back), BATCH_VALUES):
            own = rows[run]
            scalar = self.scalar.take(rows[run])
            z = self.windows(own, origins[run], count + back)
            z = (z - scalar.mean[:, None]) / scalar.scale[:, None]
            errors = (z[:, back:] - scalar.intercept[:, None])[:, None]
            lagged_sums(own_terms(-scalar.coefs[:, None], scalar.lags, back), z, errors)
            ticks = origins[run, None] + np.arange(-count, 0)
            limit = 3 * scalar.noise[:, None]
            inside = (ticks >= self.starts[own, None] + back) & (ticks < self.ends[own, None])
            out[run] = errors[:, 0].clip(-limit, limit) * inside
        return out


@dataclass(frozen=True)
class Tail:
    """The few windows of a `History` that forecasts from the series' ends read."""

    starts: Annotated[Ints, "n"]  # of the whole series
    ends: Annotated[Ints, "n"]
    rows: Annotated[Ints, "windows"]  # sorted, then by origin
    origins: Annotated[Ints, "windows"]
    values: Annotated[AnyFloats, "windows steps"]

    def windows(self, rows: np.ndarray, origins: np.ndarray, length: int) -> np.ndarray:
        found = np.searchsorted(self.rows, rows)
        while (behind := self.origins[found] != origins).any():
            found += behind
        return self.values[found, self.values.shape[1] - length :]

    def take(self, rows: np.ndarray) -> "Tail":
        """Keep these rows, which ascend."""
        kept = np.isin(self.rows, rows)
        new_rows = np.searchsorted(rows, self.rows[kept])
        return Tail(
            self.starts[rows], self.ends[rows], new_rows, self.origins[kept], self.values[kept]
        )

    @staticmethod
    def join(parts: Sequence["Tail"]) -> "Tail":
        firsts = bounds_of(np.array([len(part.ends) for part in parts]))
        moved = (vars(part) | {"rows": part.rows + first} for part, first in zip(parts, firsts))
        return Tail(*map(np.concatenate, zip(*(fields.values() for fields in moved))))
