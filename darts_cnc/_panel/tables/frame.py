"""The series of a table, on one clock."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from darts_cnc import _darts
from darts_cnc._panel.clock import Clock, grid_of
from darts_cnc._panel.layout import Layout, Member
from darts_cnc._panel.tables import frequency
from darts_cnc._panel.tables.columns import Columns
from darts_cnc._panel.tables.frequency import Frequency
from darts_cnc._panel.tables.ids import levels, namer, names_of
from darts_cnc._panel.tables.survey import NEVER, Survey
from darts_cnc._runtime.caveats import Caveats, first_few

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
        columns, spans = survey.columns, survey.spans
        frequency.check_times(survey, freq)
        clock, firsts = frequency.clock_for(freq).place(spans.firsts)
        ends, valued = clock.place(spans.lasts)[1] + 1, spans.first_values != NEVER
        if len(odd := np.flatnonzero(grid_of(firsts) != grid_of(ends))):
            raise frequency.off_grid(first_few(odd, namer(survey.ids, columns.ids)), freq)
        if columns.origin == "table":
            ends = clock.after(survey.times.stamps[-1], firsts)
        starts = clock.place(np.where(valued, spans.first_values, spans.firsts))[1]
        starts, counts = np.where(valued, starts, ends), spans.n_values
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
        columns, static = self.columns, None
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
        freq, lasts = self.clock.freq, self.clock.place(survey.spans.lasts)[1]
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
    if lacking := [name for name in future.columns.static if name not in future.statics]:
        text = f"`future` has no column {lacking}, by which to find the like of these launches"
        caveats.add(text, np.arange(len(new)), frame.describe)
    return frame
