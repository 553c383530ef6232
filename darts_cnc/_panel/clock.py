"""One integer clock for all series of a panel."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

# Series of one frequency whose times interleave (on the hour, and at half past) share no step.
# Such grids lie so far apart on the clock that they never overlap.
_GRID_OFFSET = 1 << 44

_MOST_GRIDS = 100
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

Time: TypeAlias = pd.Timestamp | int
Ticks = TypeVar("Ticks", int, np.ndarray)


@dataclass(frozen=True)
class Clock:
    """Tick 0 is the first anchor, and each step of ``freq`` is one tick."""

    freq: Any  # an offset of pandas, or the step of an integer index
    unit: str | None  # of the stamps; None for an integer index
    anchors: tuple[int, ...] = ()  # the stamp of tick 0 in each grid

    @staticmethod
    def of(index: pd.Index) -> "Clock":
        if isinstance(index, pd.RangeIndex):
            return Clock(index.step, None)
        return Clock(index.freq, "ns" if index.unit == "ns" else "us")

    @property
    def code(self) -> str:
        """Return the frequency's name without its count and its anchor, or "" if it has none."""
        return "" if type(self.freq) is pd.DateOffset else self.freq.name.split("-")[0]

    def stamp(self, index: pd.Index) -> int:
        """Return the index's first time, as an integer."""
        if self.unit is None:
            return index.start
        return int(index.asi8[0]) * PER_SECOND[self.unit] // PER_SECOND[index.unit]

    def place(self, stamps: Sequence[int] | np.ndarray) -> tuple["Clock", np.ndarray]:
        """Return the tick of each stamp, and this clock with any new grids that they need."""
        distinct, which = np.unique(np.asarray(stamps, np.int64), return_inverse=True)
        ticks = np.zeros(len(distinct), np.int64)
        left = np.arange(len(distinct))
        anchors = list(self.anchors)
        grid = 0
        while len(left):
            if grid == _MOST_GRIDS:
                raise ValueError(
                    f"The series lie on more than {_MOST_GRIDS} different grids of times. "
                    "Resample them to common times."
                )
            if grid == len(anchors):
                anchors.append(int(distinct[left[0]]))
            steps, on_grid = self._steps(anchors[grid], distinct[left])
            ticks[left[on_grid]] = steps[on_grid] + grid * _GRID_OFFSET
            left = left[~on_grid]
            grid = grid + 1
        return replace(self, anchors=tuple(anchors)), ticks[which]

    def last_stamp(self, ends: np.ndarray) -> int:
        """Return the stamp of the latest step of series that stop just before these ticks."""
        return int(np.asarray(self.labels(np.unique(ends) - 1)).view(np.int64).max())

    def after(self, stamp: int, ticks: np.ndarray) -> np.ndarray:
        """Return the first tick that is later than the stamp, on the grid of each of these."""
        lasts = np.array([self._steps(anchor, np.array([stamp]))[0][0] for anchor in self.anchors])
        grids = grid_of(ticks)
        return grids * _GRID_OFFSET + lasts[grids] + 1

    def ticks(self, times: Sequence[Time]) -> np.ndarray:
        """Return the ticks of times that lie on this clock."""
        stamps = times if self.unit is None else pd.DatetimeIndex(times).as_unit(self.unit).asi8
        return self.place(stamps)[1]

    def time(self, tick: int) -> Time:
        grid = int(grid_of(tick))
        anchor = self.anchors[grid]
        steps = int(tick) - grid * _GRID_OFFSET
        start = anchor if self.unit is None else pd.Timestamp(np.datetime64(anchor, self.unit))  # type: ignore[call-overload]
        if steps > 1 and type(self.freq) is pd.DateOffset and pd.Timestamp(start).day > 28:
            # Step by step, a date is cut at the end of February, and stays so.
            return pd.date_range(start, periods=steps + 1, freq=self.freq)[-1]
        return start + steps * self.freq if steps else start

    def check_reach(self, origins: np.ndarray, steps: int) -> None:
        """Refuse a forecast that would end after the last date that pandas has."""
        try:
            if self.unit is not None and len(origins):
                self.index(int(origins.max()) + steps - 2, 2)  # Some offsets fail with 1.
        except (OverflowError, ValueError) as error:
            raise ValueError(
                f"{steps:,} steps after {self.time(origins.max())} is later than any date of "
                "pandas. Ask for fewer steps."
            ) from error

    def index(
        self,
        tick: int,
        length: int,
        stride: int = 1,
        *,
        name: Hashable = None,
        unit: str | None = None,
    ) -> pd.Index:
        start = self.time(tick)
        freq = self.freq if stride == 1 else self.freq * stride
        if self.unit is None:
            return pd.RangeIndex(start, start + length * freq, freq, name=name)
        return pd.date_range(start, periods=length, freq=freq, name=name, unit=unit or self.unit)

    def times(self, ticks: np.ndarray) -> pd.DatetimeIndex:
        """Return the times of ascending ticks, on a clock of dates."""
        if self._even_step():
            stamps = self._fixed_stamps(ticks)
        else:
            parts = np.split(ticks, np.flatnonzero(np.diff(grid_of(ticks))) + 1)
            stamps = np.concatenate([self._counted_stamps(part) for part in parts])
        return pd.DatetimeIndex(stamps.view(f"datetime64[{self.unit}]"))

    def _counted_stamps(self, ticks: np.ndarray) -> np.ndarray:
        """Return the stamps of ascending ticks of one grid. pandas is slow, so they are kept."""
        low = int(ticks[0])
        high = int(ticks[-1]) + 1
        grid = int(grid_of(ticks[0]))
        first, stamps = self._counted.get(grid, (low, ticks[:0]))
        if high < first or low > first + len(stamps):
            return self.index(low, high - low).asi8[ticks - low]
        if low < first or high > first + len(stamps):
            first, high = min(first, low), max(first + len(stamps), high)
            self._counted[grid] = first, stamps = first, self.index(first, high - first).asi8
        return stamps[ticks - first]

    @cached_property
    def _counted(self) -> dict[int, tuple[int, np.ndarray]]:
        """Return, by grid, a first tick and the stamps from there on."""
        return {}

    def labels(self, ticks: np.ndarray) -> pd.Index:
        """Return any ticks as an index has them: as dates, or as integers."""
        if self.unit is None:
            return pd.Index(self._fixed_stamps(ticks))
        distinct, which = np.unique(ticks, return_inverse=True)
        return self.times(distinct)[which]

    def _fixed_stamps(self, ticks: np.ndarray) -> np.ndarray:
        grid = grid_of(ticks)
        return np.array(self.anchors)[grid] + (ticks - grid * _GRID_OFFSET) * self._even_step()

    @cached_property
    def step_days(self) -> float:
        """Return the days in most steps, or NaN for an integer index. A business day is one."""
        return float(np.median(self._step_lengths))

    @cached_property
    def mean_step_days(self) -> float:
        """Return the mean days in a step, with the nights and weekends that the frequency skips."""
        return float(np.mean(self._step_lengths))

    @cached_property
    def _step_lengths(self) -> np.ndarray:
        if self.unit is None:
            return np.array([np.nan])
        step = self._even_step()
        if step:
            return np.array([step / (86_400 * PER_SECOND[self.unit])])
        times = pd.date_range("2001", periods=121, freq=self.freq, unit="us")
        return np.diff(times.values) / np.timedelta64(1, "D")

    def fixed_step(self) -> int | None:
        """Return the length of a step in stamps, or None where it varies, as a month's does."""
        if self.unit is None:
            return self.freq
        if isinstance(self.freq, pd.offsets.Day | pd.offsets.Tick):
            return self.freq.nanos * PER_SECOND[self.unit] // PER_SECOND["ns"]
        return None

    def _even_step(self) -> int | None:
        """Do the same for weeks too, which pandas counts one by one."""
        if self.unit is not None and isinstance(self.freq, pd.offsets.Week):
            return self.freq.n * 7 * 86_400 * PER_SECOND[self.unit]
        return self.fixed_step()

    def _steps(self, anchor: int, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Count the steps from the anchor to each sorted stamp, and say if it is on that grid."""
        step = self._even_step()
        if step:
            steps, rest = np.divmod(stamps - anchor, step)
            return steps, rest == 0
        start, low, high = pd.DatetimeIndex(
            np.array([anchor, stamps[0], stamps[-1]]).astype(f"datetime64[{self.unit}]")
        )
        back = 0
        while (first := start - back * self.freq if back else start) > low:
            back += back // 8 + 1
        grid = pd.date_range(first, max(high, first), freq=self.freq, unit=self.unit).asi8
        steps = np.minimum(np.searchsorted(grid, stamps), len(grid) - 1)
        return steps - back, grid[steps] == stamps


def same_frequency(one: pd.offsets.BaseOffset | int, other: pd.offsets.BaseOffset | int) -> bool:
    """Compare two frequencies.

    Alone, pandas tells equal working weeks apart by how they were spelled.
    """
    if one is other:
        return True
    if type(one) is not type(other) or getattr(one, "calendar", None) is None:
        return one == other
    return _rule(one) == _rule(other)


def _rule(offset: pd.offsets.BaseOffset) -> tuple:
    rest = {k: v for k, v in offset.kwds.items() if k not in ("calendar", "weekmask", "holidays")}
    return offset.n, rest, offset.calendar.weekmask.tolist(), offset.calendar.holidays.tolist()


def grid_of(ticks: Ticks) -> Ticks:
    return (ticks + _GRID_OFFSET // 2) // _GRID_OFFSET
