"""The series of a table on one clock, and its rows as a panel with covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from darts_cnc import _darts
from darts_cnc._numerics.arrays import bounds_of, ranges
from darts_cnc._panel.clock import Clock, grid_of
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.series import Layout, Member
from darts_cnc._runtime.call import Caveats, first_few
from darts_cnc._tables.ids import levels, namer, names_of
from darts_cnc._tables.rows import Columns
from darts_cnc._tables.survey import NEVER, Frequency, Survey, check_times, clock_for, off_grid

_LEAST_FILLED = 0.6  # of a series' steps. With fewer rows, it may have another frequency.


@dataclass(frozen=True)
class Frame:
    """What places the rows of one table. Times are ticks."""

    columns: Columns
    ids: pd.Index  # sorted
    statics: pd.DataFrame
    clock: Clock
    firsts: np.ndarray  # (n,) of each series' first row, which for a launch may follow its end
    starts: np.ndarray  # (n,) of its first value, or else its end
    ends: np.ndarray  # (n,) from which it is forecast
    counts: np.ndarray  # (n,) its values
    zone: str | None

    @staticmethod
    def of(survey: Survey, freq: Frequency, zone: str | None) -> "Frame":
        columns = survey.columns
        spans = survey.spans
        check_times(survey, freq)
        clock, firsts = clock_for(freq).place(spans.firsts)
        ends = clock.place(spans.lasts)[1] + 1
        valued = spans.first_values != NEVER
        odd = np.flatnonzero(grid_of(firsts) != grid_of(ends))
        if len(odd):
            raise off_grid(first_few(odd, namer(survey.ids, columns.ids)), freq)
        if columns.origin == "table":
            ends = clock.after(survey.times.stamps[-1], firsts)
        starts = clock.place(np.where(valued, spans.first_values, spans.firsts))[1]
        starts = np.where(valued, starts, ends)
        counts = spans.n_values
        if columns.absent == "zero":
            counts = counts + ends - firsts - spans.n_rows
            starts = np.minimum(starts, ends - counts)
        return Frame(columns, survey.ids, survey.statics, clock, firsts, starts, ends, counts, zone)

    @property
    def lengths(self) -> np.ndarray:
        return self.ends - self.starts

    @property
    def width(self) -> int:
        """Count the columns that a history measures."""
        return 1 + len(self.columns.future) + len(self.columns.past)

    @property
    def describe(self) -> Callable[[int], str]:
        return namer(self.ids, self.columns.ids)

    def take(self, rows: np.ndarray) -> "Frame":
        arrays = {
            name: getattr(self, name)[rows] for name in ("firsts", "starts", "ends", "counts")
        }
        return replace(self, ids=self.ids[rows], statics=self.statics.take(rows), **arrays)

    def on(self, clock: Clock) -> "Frame":
        """Return the same series on the clock of a fit, which has their frequency."""
        clock, zeros = clock.place(self.clock.anchors)
        shifts = (zeros - self.clock.place(self.clock.anchors)[1])[grid_of(self.firsts)]
        ticks = {name: getattr(self, name) + shifts for name in ("firsts", "starts", "ends")}
        return replace(self, clock=clock, **ticks)

    def layout(self) -> Layout:
        """Return the series as the components of one member. Its id columns are static too."""
        columns = self.columns
        static = None
        if len(columns.ids) > 1 or columns.static:
            ids = pd.DataFrame(dict(zip(columns.ids, (one.array for one in levels(self.ids)))))
            static = pd.concat([ids, self.statics.reset_index(drop=True)], axis=1)
        attributes = _darts.Attributes(static_covariates=static, hierarchy=None, metadata=None)
        names = pd.Index(names_of(self.ids, columns.ids))
        member = Member(names, attributes, np.dtype(float), None, self.clock.unit)
        return Layout(self.clock, [member], True)

    def _note_early_ends(self, survey: Survey, caveats: Caveats) -> None:
        """Warn of series that are forecast from the table's last time, and have no value there."""
        if self.columns.origin == "series":
            return
        if survey.last_valued < survey.times.stamps[-1]:
            caveats.say(
                "No series has a value at the table's last time, from which all are forecast. If "
                "those rows are plans, pass them as `future`."
            )
        elif self.columns.absent == "missing":
            stopped = self.clock.place(survey.spans.lasts)[1] + 1 < self.ends
            caveats.add(
                "Rows stop before the table's last time, and the steps since count as missing. If "
                "they had no sales, pass `absent='zero'`",
                np.flatnonzero(stopped),
                self.describe,
            )

    def note_absent_rows(self, survey: Survey, caveats: Caveats) -> None:
        """Warn of series that lack many rows, unless the user has said what that means."""
        self._note_early_ends(survey, caveats)
        if self.columns.absent == "zero":
            return
        freq = self.clock.freq
        lasts = self.clock.place(survey.spans.lasts)[1]
        caveats.add(
            f"Many steps of frequency {getattr(freq, 'freqstr', freq)!r} have no row, and count as "
            "missing. If they had no sales, pass `absent='zero'`. If these series have another "
            "frequency, fit them apart",
            np.flatnonzero(survey.spans.n_rows < _LEAST_FILLED * (lasts + 1 - self.firsts)),
            self.describe,
        )


def launches_of(
    future: Survey, known: Sequence[pd.Index], freq: Frequency, caveats: Caveats
) -> Frame | None:
    """Return the series of a table of the future that are among none of the ``known`` ids."""
    new = np.flatnonzero(np.all([ids.get_indexer(future.ids) < 0 for ids in known], 0))
    if not len(new):
        return None
    frame = Frame.of(future, freq, None).take(new)
    lacking = [name for name in future.columns.static if name not in future.statics]
    if lacking:
        text = f"`future` has no column {lacking}, by which to find the like of these launches"
        caveats.add(text, np.arange(len(new)), frame.describe)
    return frame


class Piece(NamedTuple):
    """Rows as numbers."""

    ids: pd.Index
    series: np.ndarray  # (rows,) places among the ids
    stamps: np.ndarray  # (rows,)
    numbers: np.ndarray  # (columns, rows)


@dataclass(frozen=True)
class PlacedRows:
    """Rows on the clock of a frame."""

    frame: Frame
    series: np.ndarray  # (rows,) places in the frame
    ticks: np.ndarray  # (rows,)
    numbers: np.ndarray  # (columns, rows)

    @staticmethod
    def of(frame: Frame, rows: Piece) -> "PlacedRows":
        """Place the rows of the frame's series."""
        series = frame.ids.get_indexer(rows.ids)[rows.series]
        kept = slice(None) if (series >= 0).all() else np.flatnonzero(series >= 0)
        which, stamps = pd.factorize(rows.stamps[kept])
        return PlacedRows(
            frame, series[kept], frame.clock.place(stamps)[1][which], rows.numbers[:, kept]
        )

    def from_their_ends(self) -> "PlacedRows":
        """Repeat the first row of each launch back to the step from which it is forecast."""
        firsts = self.frame.firsts[self.series]
        ends = self.frame.ends[self.series]
        late = np.flatnonzero((self.ticks == firsts) & (firsts > ends))
        counts = (firsts - ends)[late]
        rows = np.append(np.arange(len(self.ticks)), late.repeat(counts))
        ticks = np.append(self.ticks, ranges(ends[late], counts))
        return PlacedRows(self.frame, self.series[rows], ticks, self.numbers[:, rows])

    def history(self) -> tuple[Panel, dict[str, Covariates]]:
        """Return the series, each from its first value, and their covariates by kind."""
        frame = self.frame
        columns = self.frame.columns
        self._check([columns.value, *columns.future, *columns.past])
        firsts = np.where(frame.counts > 0, frame.firsts, frame.ends)
        np.minimum.at(firsts, self.series, self.ticks)
        bounds = bounds_of(frame.ends - firsts)
        values = np.full((len(self.numbers), bounds[-1]), np.nan)
        if columns.absent == "zero":
            values[0] = 0
        values[:, self._places(bounds, firsts)] = self.numbers
        covariates = {}
        first = 1
        for kind, names in columns.covariates.items():
            own = values[first : first + len(names)]
            first = first + len(names)
            covariates[kind] = _covariates(own, np.diff(bounds), frame.ends, names)
        return Panel(values[0], bounds, frame.ends).from_first_value(), covariates

    def continued(self, past: Covariates, needed: int, most: int) -> Covariates:
        """Continue the covariates with these rows of the future, from the frame's ends on.

        Each series must have so many steps as are ``needed``. Up to ``most`` are kept.
        """
        ends = self.frame.ends
        n = len(self.frame.ends)
        ahead = self.ticks - ends[self.series]
        kept = np.flatnonzero((ahead >= 0) & (ahead < most))
        own = PlacedRows(self.frame, self.series[kept], self.ticks[kept], self.numbers[:, kept])
        own._check(self.frame.columns.future)
        seen = np.zeros((n, most), bool)
        seen.flat[own._places(most * np.arange(n + 1), ends)] = True
        lacking = np.argwhere(~seen[:, :needed])
        if len(lacking):
            raise _no_plan(self.frame, lacking, needed)
        counts = np.max(seen * np.arange(1, most + 1), 1, initial=0)
        firsts = past.panel.starts[past.columns].min(1)
        lengths = ends + counts - firsts
        bounds = bounds_of(lengths)
        values = np.full((len(past.names), bounds[-1]), np.nan)
        for row, sources in zip(values, past.columns.T):
            earlier = past.panel.cut(sources, firsts, ends)
            row[ranges(bounds[:-1] + earlier.starts - firsts, earlier.lengths)] = earlier.values
        values[:, own._places(bounds, firsts)] = own.numbers
        return _covariates(values, lengths, ends + counts, past.names)

    def _check(self, names: list) -> None:
        for name, column in zip(names, self.numbers):
            odd = np.flatnonzero(np.isinf(column))
            if len(odd):
                raise ValueError(
                    f"Column {name!r} has infinite values in "
                    f"{first_few(np.unique(self.series[odd]), self.frame.describe)}. "
                    "Replace them with a number, or leave those cells empty."
                )

    def _places(self, bounds: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """Return the place of each row in one flat array, where no other row lies."""
        places = (bounds[:-1] - firsts)[self.series] + self.ticks
        repeated = np.bincount(places)[places] > 1
        if repeated.any():
            row = repeated.argmax()
            frame = self.frame
            advice = (
                f"If the clocks of {frame.zone} went back then, convert the times to UTC, and give "
                "the zone to the model as `tz`. Otherwise aggregate"
                if frame.zone not in (None, "UTC")
                else "Aggregate"
            )
            raise ValueError(
                f"Series {frame.describe(self.series[row])} has two rows for "
                f"{frame.clock.time(self.ticks[row])}. {advice} or drop them, or add the column "
                "that tells them apart to `id_col`."
            )
        return places


def _covariates(
    values: np.ndarray, lengths: np.ndarray, ends: np.ndarray, names: list
) -> Covariates:
    """Wrap one flat array of all series for each name."""
    k = len(names)
    n = len(ends)
    panel = Panel(values.ravel(), bounds_of(np.tile(lengths, k)), np.tile(ends, k))
    return Covariates(panel, np.arange(k * n).reshape(k, n).T.copy(), list(map(str, names)))


def _no_plan(frame: Frame, lacking: np.ndarray, needed: int) -> ValueError:
    row, step = lacking[0]
    others = len(np.unique(lacking[:, 0])) - 1
    return ValueError(
        f"`future` has no row for series {frame.describe(row)} at "
        f"{frame.clock.time(frame.ends[row] + step)}"
        + f", and lacks rows of {others} more"
        * (others > 0)
        + f". It needs one for each of the {needed} steps after "
        f"{frame.clock.time(frame.ends[row] - 1)}, with empty cells for what is unknown. To leave "
        "a series out, pass the history without it."
    )
