"""Pieces of a table to series, and forecasts back to a table. These run on the workers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from darts import TimeSeries

from darts_cnc import _darts
from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._panel.clock import Clock, grid_of
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.layout import bulk_allocation
from darts_cnc.distributed._frequency import off_grid


@dataclass(frozen=True)
class Frame:
    """What turns the pieces of one table into series."""

    ids: pd.Index
    clock: Clock
    covariates: list[str]
    zone: str | None


@dataclass(frozen=True)
class Cells:
    """Rows on a clock."""

    ids: pd.Index  # sorted
    series: np.ndarray  # (rows,) places among the ids
    ticks: np.ndarray  # (rows,)
    numbers: np.ndarray  # (rows, columns)
    clock: Clock

    @staticmethod
    def of(piece: pd.DataFrame, frame: Frame) -> "Cells":
        series, places = pd.factorize(piece["series"].to_numpy(), sort=True)
        which, stamps = pd.factorize(piece["stamp"].to_numpy())
        clock, ticks = frame.clock.place(stamps)
        numbers = piece[[name for name in piece.columns if name.isdigit()]].to_numpy()
        return Cells(frame.ids[places], series, ticks[which], numbers, clock)

    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' first tick, and its length."""
        n = len(self.ids)
        starts, lasts = np.full(n, self.ticks.max()), np.full(n, self.ticks.min())
        np.minimum.at(starts, self.series, self.ticks)
        np.maximum.at(lasts, self.series, self.ticks)
        if len(odd := np.flatnonzero(grid_of(starts) != grid_of(lasts))):
            raise off_grid(self.ids, odd, self.clock.freq)
        return starts, lasts - starts + 1


def to_series(cells: Cells, frame: Frame) -> tuple[list[TimeSeries], list[TimeSeries] | None]:
    """Return the targets, and their covariates. A time without a row is a gap."""
    names, grid = cells.ids.map(str), _Grid(cells, frame.zone)
    targets = grid.series(cells.numbers[:, :1], [names[k : k + 1] for k in range(len(names))])
    return targets, grid.covariates(cells.numbers[:, 1:], frame.covariates)


def continued(
    past: Cells, future: Cells | None, reach: int, spare: int, frame: Frame
) -> list[TimeSeries] | None:
    """Return the covariates of ``past``, with the next ``reach`` steps of each from ``future``.

    So many ``spare`` steps more are kept if they are there, since a covariate may act early.
    """
    starts, lengths = past.spans()
    ends, seen = starts + lengths, np.zeros((len(starts), reach + spare), bool)
    series, ticks, numbers = past.series, past.ticks, past.numbers[:, -len(frame.covariates) :]
    if future is not None:
        rows = past.ids.get_indexer(future.ids)[future.series]
        ahead = future.ticks - ends[rows]
        kept = (rows >= 0) & (ahead >= 0) & (ahead < reach + spare)
        seen[rows[kept], ahead[kept]] = True
        series, ticks = np.r_[series, rows[kept]], np.r_[ticks, future.ticks[kept]]
        numbers = np.vstack([numbers, future.numbers[kept]])
    if not seen[:, :reach].all():
        row, step = np.argwhere(~seen[:, :reach])[0]
        raise ValueError(
            f"`future` has no row for series '{past.ids[row]}' at "
            f"{past.clock.time(ends[row] + step)}. It needs one for each of the {reach} steps "
            "after the last row of each series."
        )
    both = Cells(past.ids, series, ticks, numbers, past.clock)
    return _Grid(both, frame.zone).covariates(numbers, frame.covariates)


def remembered(ids: pd.Index, kept: Covariates, clock: Clock) -> Cells:
    """Return the last covariates that a fit has kept."""
    starts, ends = kept.span()
    series, ticks = np.arange(len(ids)).repeat(ends - starts), ranges(starts, ends - starts)
    return Cells(ids, series, ticks, kept.panel.at(kept.columns[series], ticks[:, None]), clock)


class _Grid:
    """The place of each row in one flat array of all series."""

    def __init__(self, cells: Cells, zone: str | None) -> None:
        starts, lengths = cells.spans()
        self._bounds = bounds_of(lengths)
        self._places = self._bounds[cells.series] + cells.ticks - starts[cells.series]
        if (repeated := np.bincount(self._places)[self._places] > 1).any():
            row = repeated.argmax()
            advice = (
                f"If the clocks of {zone} went back then, convert the times to UTC, and give the "
                "zone to the model as `tz`. Otherwise aggregate"
                if zone not in (None, "UTC")
                else "Aggregate"
            )
            raise ValueError(
                f"Series '{cells.ids[cells.series[row]]}' has two rows for "
                f"{cells.clock.time(cells.ticks[row])}. {advice} or drop them."
            )
        spans = list(zip(starts.tolist(), lengths.tolist()))
        makers = {span: _darts.SeriesMaker(cells.clock.index(*span)) for span in set(spans)}
        self._makers = [makers[span] for span in spans]

    @bulk_allocation()
    def series(self, numbers: np.ndarray, names: list[pd.Index]) -> list[TimeSeries]:
        values, bounds = np.full((self._bounds[-1], numbers.shape[1], 1), np.nan), self._bounds
        values[self._places, :, 0] = numbers
        parts = zip(self._makers, bounds.tolist(), bounds[1:].tolist(), names)
        return [make(values[start:stop], own) for make, start, stop, own in parts]

    def covariates(self, numbers: np.ndarray, names: list[str]) -> list[TimeSeries] | None:
        return (
            self.series(numbers, [pd.Index(names).map(str)] * len(self._makers)) if names else None
        )
