"""From the rows of a table to a panel and its covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._panel.covariates import Covariates
from darts_cnc._panel.panel import Panel
from darts_cnc._panel.tables.frame import Frame
from darts_cnc._runtime.caveats import first_few


class Piece(NamedTuple):
    """Rows as numbers."""

    ids: pd.Index
    series: np.ndarray  # (rows,) places among the ids
    stamps: np.ndarray  # (rows,)
    numbers: np.ndarray  # (columns, rows)


@dataclass(frozen=True)
class Cells:
    """Rows on the clock of a frame."""

    frame: Frame
    series: np.ndarray  # (rows,) places in the frame
    ticks: np.ndarray  # (rows,)
    numbers: np.ndarray  # (columns, rows)

    @staticmethod
    def of(frame: Frame, rows: Piece) -> "Cells":
        """Place the rows of the frame's series."""
        series = frame.ids.get_indexer(rows.ids)[rows.series]
        kept = slice(None) if (series >= 0).all() else np.flatnonzero(series >= 0)
        which, stamps = pd.factorize(rows.stamps[kept])
        return Cells(
            frame, series[kept], frame.clock.place(stamps)[1][which], rows.numbers[:, kept]
        )

    def from_their_ends(self) -> "Cells":
        """Repeat the first row of each launch back to the step from which it is forecast."""
        firsts, ends = self.frame.firsts[self.series], self.frame.ends[self.series]
        late = np.flatnonzero((self.ticks == firsts) & (firsts > ends))
        counts = (firsts - ends)[late]
        rows = np.append(np.arange(len(self.ticks)), late.repeat(counts))
        ticks = np.append(self.ticks, ranges(ends[late], counts))
        return Cells(self.frame, self.series[rows], ticks, self.numbers[:, rows])

    def history(self) -> tuple[Panel, dict[str, Covariates]]:
        """Return the series, each from its first value, and their covariates by kind."""
        frame, columns = self.frame, self.frame.columns
        self._check([columns.value, *columns.future, *columns.past])
        firsts = np.where(frame.counts > 0, frame.firsts, frame.ends)
        np.minimum.at(firsts, self.series, self.ticks)
        bounds = bounds_of(frame.ends - firsts)
        values = np.full((len(self.numbers), bounds[-1]), np.nan)
        if columns.absent == "zero":
            values[0] = 0
        values[:, self._places(bounds, firsts)] = self.numbers
        covariates, first = {}, 1
        for kind, names in columns.covariates.items():
            own, first = values[first : first + len(names)], first + len(names)
            covariates[kind] = _covariates(own, np.diff(bounds), frame.ends, names)
        return Panel(values[0], bounds, frame.ends).from_first_value(), covariates

    def continued(self, past: Covariates, needed: int, most: int) -> Covariates:
        """Continue the covariates with these rows of the future, from the frame's ends on.

        Each series must have so many steps as are ``needed``. Up to ``most`` are kept.
        """
        frame, ends, n = self.frame, self.frame.ends, len(self.frame.ends)
        ahead = self.ticks - ends[self.series]
        kept = np.flatnonzero((ahead >= 0) & (ahead < most))
        own = Cells(frame, self.series[kept], self.ticks[kept], self.numbers[:, kept])
        own._check(frame.columns.future)
        seen = np.zeros((n, most), bool)
        seen.flat[own._places(most * np.arange(n + 1), ends)] = True
        if len(lacking := np.argwhere(~seen[:, :needed])):
            raise _no_plan(frame, lacking, needed)
        counts = np.max(seen * np.arange(1, most + 1), 1, initial=0)
        firsts = past.panel.starts[past.columns].min(1)
        bounds = bounds_of(lengths := ends + counts - firsts)
        values = np.full((len(past.names), bounds[-1]), np.nan)
        for row, sources in zip(values, past.columns.T):
            earlier = past.panel.cut(sources, firsts, ends)
            row[ranges(bounds[:-1] + earlier.starts - firsts, earlier.lengths)] = earlier.values
        values[:, own._places(bounds, firsts)] = own.numbers
        return _covariates(values, lengths, ends + counts, past.names)

    def _check(self, names: list) -> None:
        for name, column in zip(names, self.numbers):
            if len(odd := np.flatnonzero(np.isinf(column))):
                raise ValueError(
                    f"Column {name!r} has infinite values in "
                    f"{first_few(np.unique(self.series[odd]), self.frame.describe)}. "
                    "Replace them with a number, or leave those cells empty."
                )

    def _places(self, bounds: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """Return the place of each row in one flat array, where no other row lies."""
        places = (bounds[:-1] - firsts)[self.series] + self.ticks
        if (repeated := np.bincount(places)[places] > 1).any():
            row, frame = repeated.argmax(), self.frame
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
    k, n = len(names), len(ends)
    panel = Panel(values.ravel(), bounds_of(np.tile(lengths, k)), np.tile(ends, k))
    return Covariates(panel, np.arange(k * n).reshape(k, n).T.copy(), list(map(str, names)))


def _no_plan(frame: Frame, lacking: np.ndarray, needed: int) -> ValueError:
    (row, step), others = lacking[0], len(np.unique(lacking[:, 0])) - 1
    return ValueError(
        f"`future` has no row for series {frame.describe(row)} at "
        f"{frame.clock.time(frame.ends[row] + step)}"
        + f", and lacks rows of {others} more"
        * (others > 0)
        + f". It needs one for each of the {needed} steps after "
        f"{frame.clock.time(frame.ends[row] - 1)}, with empty cells for what is unknown. To leave "
        "a series out, pass the history without it."
    )
