"""The filter: a bank of exponentially weighted means, which sum up a series' past.

With the decay ``d = 0.5 ** (1 / half_life)``, and c values so far, each mean follows

    mean ← mean + (1 - d) / (1 - d ** c) * (x[t] - mean)

A missing value changes nothing. The same recursion gives the mean time of what each mean holds, and
the mean at each phase of a season. A *surprise* is the distance of a value from the fast mean
before it. Nothing looks ahead, so one filter serves a fit, a newer history and a backtest.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._adjustment.adjustment import Adjusted
from darts_cnc._default.dynamics import State
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._numerics import moving_means as loops

# Frozen: saved models' forecasts depend on these two.
# In steps. Each is three times the last, from the last value alone to the mean of all.
HALF_LIVES = np.array([0, 1, 3, 9, 27, 81, np.inf])
SHAPE_HALF_LIVES = np.array([2.0, 10.0])  # in periods

_DECAYS = 0.5 ** (1 / np.maximum(HALF_LIVES, 1e-9))
FAST_DECAY = float(_DECAYS[loops.FAST])


@dataclass(frozen=True)
class MovingMeans(State):
    """The state of the filter in some slots."""

    shared: ClassVar[tuple[str, ...]] = ("widths",)

    counts: np.ndarray  # (slots,) of the values so far
    means: np.ndarray  # (slots, half-lives)
    ages: np.ndarray  # (slots, half-lives) the mean steps from what each holds to the last value
    robust_means: np.ndarray  # (slots,) Huber's: a large departure counts only in part
    recent_surprises: np.ndarray  # (slots,)
    usual_surprises: np.ndarray  # (slots,)
    usual_changes: np.ndarray  # (slots,) the mean distance of a value from the last
    departures: np.ndarray  # (slots, lookback) of the last values from the fast mean before each
    widths: np.ndarray  # (seasons,) how many phases of each season are kept
    shapes: np.ndarray  # (slots, 3, sum of widths) moving, steady and clear, from the last step on

    @property
    def fast_means(self) -> np.ndarray:
        return self.means[:, loops.FAST]

    def roughness(self) -> float:
        """Return the median of the usual change over the usual surprise, or 1 if nothing moves."""
        moving = self.usual_surprises > 1e-9
        ratios = self.usual_changes[moving] / self.usual_surprises[moving]
        return float(np.median(ratios)) + 1e-9 if len(ratios) else 1.0


class Filtered(NamedTuple):
    state: MovingMeans
    fast_means: np.ndarray  # (n, T) before each step
    departures: np.ndarray  # (n, T) of the values from those, or zero where there is no value


class Filter(NamedTuple):
    periods: np.ndarray  # of the seasons, in steps
    lookback: int  # how many departures a state keeps
    reach: float = np.inf  # the most steps that will be forecast, if that spares phases

    def at_origins(self, past: Adjusted, columns: np.ndarray) -> Filtered:
        """Return the state of each series after each of its columns (n, origins) in turn."""
        rows = np.arange(len(columns)).repeat(columns.shape[1])
        return self.run(past, rows, columns.clip(0).ravel())

    def run(self, past: Adjusted, rows: np.ndarray, columns: np.ndarray) -> Filtered:
        """Filter the series, and return the state of each row after each of these columns."""
        values = np.ascontiguousarray(past.values)
        order = np.lexsort((columns, rows))
        bounds = bounds_of(np.bincount(rows, minlength=len(values)))
        means, ages = np.empty((2, len(rows), len(HALF_LIVES)))
        summary = np.empty((len(rows), 6))
        fast_means, surprises = np.empty((2, *values.shape))
        out = means, ages, summary, fast_means, surprises
        loops.run_levels(values, _gains(_DECAYS, values.shape[1]), bounds, columns[order], out)

        widths = np.minimum(self.periods, self.reach + 1).astype(np.int64)
        shapes = [np.empty((len(rows), len(SHAPE_HALF_LIVES) + 1, width)) for width in (0, *widths)]
        for period, shape in zip(self.periods.tolist(), shapes[1:]):
            gains = _gains(0.5 ** (1 / SHAPE_HALF_LIVES), values.shape[1] // period + 1)
            loops.run_shapes((values, surprises), gains, period, (bounds, columns[order]), shape)

        padded = np.zeros((len(values), self.lookback - 1 + values.shape[1]))
        departures = padded[:, self.lookback - 1 :]
        np.subtract(values, fast_means, out=departures, where=~np.isnan(values))
        state = MovingMeans(
            missing=summary[:, loops.MISSING].astype(np.int64),
            counts=summary[:, loops.COUNT],
            means=means,
            ages=ages,
            robust_means=summary[:, loops.ROBUST_MEAN],
            recent_surprises=summary[:, loops.RECENT_SURPRISE],
            usual_surprises=summary[:, loops.USUAL_SURPRISE],
            usual_changes=summary[:, loops.USUAL_CHANGE],
            departures=sliding_window_view(padded, self.lookback, 1)[rows[order], columns[order]],
            widths=widths,
            shapes=np.concatenate(shapes, 2),
        )
        in_order = (np.diff(order) == 1).all()
        return Filtered(
            state if in_order else state.take(np.argsort(order)), fast_means, departures
        )


def _gains(decays: np.ndarray, count: int) -> np.ndarray:
    """Return the weight (count, decays) of the newest value, in means of 1 to ``count`` values."""
    gains = np.tile(1 - decays, (count, 1))
    for column, decay in zip(gains.T, decays):
        # Once the oldest value weighs less than rounding, the gain stays as it is.
        settling = count if decay == 1 else min(count, int(40 / (1 - decay)))
        column[:settling] = 1 / np.cumsum(decay ** np.arange(settling))
    return gains
