"""Gap-free views of a panel's past. Everything after the edge reads series through these."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._linear.products import lagged_sums, own_terms
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.scalar import ScalarAR, fit_scalar
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.batches import Runner, split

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
        panel, out = self.filled, np.zeros((len(rows), length))
        sizes, stops = panel.lengths[rows], origins - panel.starts[rows]
        if (inside := (rows >= 0) & (length <= stops) & (stops <= sizes)).any():
            firsts = (panel.bounds[rows] + stops - length)[inside]
            out[inside] = sliding_window_view(panel.values, length)[firsts]
        odd, reach = np.flatnonzero(~inside & (rows >= 0)), -2 * self.scalar.lags[0]
        odd = odd[np.argsort(sizes[odd], kind="stable")]  # Or a long series would pad the short.
        for run in split(sizes[odd] + length + reach, BATCH_VALUES):
            which = odd[run]
            distinct, place = np.unique(rows[which], return_inverse=True)
            ends, scalar = panel.ends[distinct] + reach, self.scalar.take(distinct)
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
        out, back = np.zeros((len(rows), count), np.float32), -self.scalar.lags[0]
        for run in split(np.full(len(rows), count + back), BATCH_VALUES):
            own, scalar = rows[run], self.scalar.take(rows[run])
            z = self.windows(own, origins[run], count + back)
            z = (z - scalar.mean[:, None]) / scalar.scale[:, None]
            errors = (z[:, back:] - scalar.intercept[:, None])[:, None]
            lagged_sums(own_terms(-scalar.coefs[:, None], scalar.lags, back), z, errors)
            ticks, limit = origins[run, None] + np.arange(-count, 0), 3 * scalar.noise[:, None]
            inside = (ticks >= self.starts[own, None] + back) & (ticks < self.ends[own, None])
            out[run] = errors[:, 0].clip(-limit, limit) * inside
        return out


@dataclass(frozen=True)
class Tail:
    """The few windows of a `History` that forecasts from the series' ends read."""

    starts: np.ndarray  # (n,) of the whole series
    ends: np.ndarray  # (n,)
    rows: np.ndarray  # (windows,) sorted, then by origin
    origins: np.ndarray  # (windows,)
    values: np.ndarray  # (windows, length)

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
