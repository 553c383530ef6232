"""The filter: banks of exponentially weighted means, which sum up a series' past.

With the decay ``d = 0.5 ** (1 / half_life)``, and c values so far, each mean follows

    mean ← mean + (1 - d) / (1 - d ** c) * (x[t] - mean)

A missing value changes nothing. One bank follows the *shape* of each season, with a mean for each
phase. Another follows the *level* of what the shapes leave. Within a bank, the means are blended by
how well each has lately forecast the next value, which is dynamic model averaging (Raftery, Kárný
and Ettler, 2010). So noise gets a slow mean, and a random walk its last value.

A *surprise* is the distance of a value from the shapes and the fast mean before it. Nothing looks
ahead, so one filter serves a fit, a newer history and a backtest.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._default.dynamics.interface import FilterState
from darts_cnc._default.effects.adjustment import Adjusted
from darts_cnc._default.screening.jumps import Jumps
from darts_cnc._numerics import loops
from darts_cnc._numerics.arrays import bounds_of
from darts_cnc._numerics.records import Flags, Floats, Ints


@dataclass(frozen=True)
class FilterConstants:
    """A fitted model keeps its own. The defaults were measured on the development windows."""

    # In steps, from the last value to the mean of all. The loops know how many there are.
    half_lives: Annotated[tuple[float, ...], "6"] = (0, 1, 3, 9, 27, np.inf)
    shape_half_lives: Annotated[tuple[float, ...], "3"] = (
        0.5,
        2,
        10,
    )  # in periods, beside no shape at all
    robust_limit: float = 1.5  # usual surprises, up to which a value counts in the robust mean
    surprise_limit: float = 4.0  # the same in the usual surprise
    shape_limit: float = 3.0  # the same in a seasonal shape, in root mean squares
    shape_memory: int = 6  # periods, over which the errors of the shapes are compared
    tempering: float = 0.15  # of the log likelihood, which is 0.5 for independent errors
    most_evidence: float = 100.0  # errors
    strength_penalty: float = 0.4  # squared surprises

    @property
    def decays(self) -> np.ndarray:
        return 0.5 ** (1 / np.maximum(self.half_lives, 1e-9))

    @property
    def fast_decay(self) -> float:
        return float(self.decays[loops.FAST])


@dataclass(frozen=True)
class MovingMeans(FilterState):
    """The state of the filter in some slots."""

    jump_ages: Annotated[Ints, "n"]  # of a jump that is in doubt, or 0
    jump_heights: Annotated[Floats, "n"]
    moved: Annotated[Flags, "n"]  # whether a jump has left the lags at another level
    counts: Annotated[Floats, "n"]  # of the values so far
    means: Annotated[Floats, "n 6"]
    ages: Annotated[Floats, "n 6"]  # the mean steps from what each holds to the last value
    levels: Annotated[Floats, "n"]  # the blend of the means
    robust_means: Annotated[Floats, "n"]  # Huber's: a large departure counts only in part
    recent_surprises: Annotated[Floats, "n"]
    usual_surprises: Annotated[Floats, "n"]
    mean_surprises: Annotated[Floats, "n"]  # of all values so far
    usual_changes: Annotated[Floats, "n"]  # the mean distance of a value from the last
    last_effects: Annotated[Floats, "n"]  # at the last value
    effect_means: Annotated[Floats, "n"]  # the effects' moving mean
    # The share by which the effects have lately exceeded their fit.
    strengths: Annotated[Floats, "n"]
    departures: Annotated[Floats, "n lookback"]  # of the last values from the fast mean before each
    widths: Annotated[Ints, "Seasons"]  # how many phases of each season are kept
    shapes: Annotated[Floats, "n 5 phases"]  # each and their blend, from the last step on

    @property
    def fast_means(self) -> np.ndarray:
        return self.means[:, loops.FAST]

    def shapes_ahead(self, steps: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Return each shape and their blend (5, steps, slots), summed over the seasons."""
        total = np.zeros((*self.shapes.shape[:2], len(steps)))
        for first, period in zip(self.widths.cumsum() - self.widths, periods):
            total += self.shapes[:, :, first + steps % period]
        return total.transpose(1, 2, 0)

    def roughness(self) -> float:
        """Return the median of the usual change over the usual surprise, or 1 if nothing moves."""
        moving = self.usual_surprises > 1e-9
        ratios = self.usual_changes[moving] / self.usual_surprises[moving]
        return float(np.median(ratios)) + 1e-9 if len(ratios) else 1.0


class Filtered(NamedTuple):
    state: MovingMeans
    shapes: np.ndarray  # (n, T) the blends of all seasons, before each step
    fast_means: np.ndarray  # (n, T) likewise
    departures: np.ndarray  # (n, T) of the values from those two, or zero where there is no value


class Filter(NamedTuple):
    periods: np.ndarray  # of the seasons, in steps
    lookback: int  # how many departures a state keeps
    reach: float = np.inf  # the most steps that will be forecast, if that spares phases
    constants: FilterConstants = FilterConstants()

    def at_origins(self, past: Adjusted, jumps: Jumps, columns: np.ndarray) -> Filtered:
        """Return the state of each series after each of its columns (n, origins) in turn."""
        rows = np.arange(len(columns)).repeat(columns.shape[1])
        return self.run(past, jumps, rows, columns.clip(0).ravel())

    def run(self, past: Adjusted, jumps: Jumps, rows: np.ndarray, columns: np.ndarray) -> Filtered:
        """Filter the series, and return the state of each row after each of these columns.

        The shapes skip each value that was in doubt when it came. The level skips only the jumps
        that have passed, and during a jump in doubt it is read where that began.
        """
        constants = self.constants
        tempering = constants.tempering, constants.most_evidence
        values = believed = np.ascontiguousarray(jumps.hidden(past.values))
        slots = _slots(rows, columns, len(values))
        widths = np.minimum(self.periods, self.reach + 1).astype(np.int64)
        shapes = np.empty((len(rows), loops.N_SHAPES + 1, widths.sum()))
        blends = np.zeros(values.shape)
        edges = bounds_of(widths).tolist()
        for period, first, stop in zip(self.periods.tolist(), edges, edges[1:]):
            gains = _gains(
                0.5 ** (1 / np.array(constants.shape_half_lives)), values.shape[1] // period + 1
            )
            with_none = np.hstack([np.zeros((len(gains), 1)), gains])
            season = period, constants.shape_memory, constants.shape_limit, tempering
            loops.run_shapes(values, with_none, season, slots, (shapes, first, stop, blends))
            values = believed - blends

        means, ages = np.empty((2, len(rows), loops.N_MEANS))
        summary = np.empty((len(rows), loops.MISSING + 1))
        fast_means = np.empty(values.shape)
        cells = rows, columns
        lasting = np.subtract(past.values, blends, order="C")
        lasting[jumps.passed] = np.nan
        series = lasting, np.ascontiguousarray(past.effects)
        settled = columns - jumps.spans[cells]
        slots = _slots(rows, settled, len(values))
        gains = _gains(constants.decays, values.shape[1])
        limits = constants.robust_limit, constants.surprise_limit, constants.strength_penalty
        loops.run_levels(
            series, gains, (*limits, tempering), slots, (means, ages, summary, fast_means)
        )

        padded = np.zeros((len(values), self.lookback - 1 + values.shape[1]))
        departures = padded[:, self.lookback - 1 :]
        np.subtract(values, fast_means, out=departures, where=~np.isnan(values))
        state = MovingMeans(
            missing=summary[:, loops.MISSING].astype(np.int64) + jumps.spans[cells],
            jump_ages=jumps.ages[cells].astype(np.int64),
            jump_heights=jumps.heights[cells],
            moved=jumps.recovering[cells] | jumps.have_lasted(rows, settled, self.lookback),
            counts=summary[:, loops.COUNT],
            means=means,
            ages=ages,
            levels=summary[:, loops.LEVEL],
            robust_means=summary[:, loops.ROBUST_MEAN],
            recent_surprises=summary[:, loops.RECENT_SURPRISE],
            usual_surprises=summary[:, loops.USUAL_SURPRISE],
            mean_surprises=summary[:, loops.MEAN_SURPRISE],
            usual_changes=summary[:, loops.USUAL_CHANGE],
            last_effects=summary[:, loops.LAST_EFFECT],
            effect_means=summary[:, loops.EFFECT_MEAN],
            strengths=summary[:, loops.STRENGTH],
            departures=sliding_window_view(padded, self.lookback, 1)[cells],
            widths=widths,
            shapes=shapes,
        )
        return Filtered(state, blends, fast_means, departures)


def _slots(rows: np.ndarray, columns: np.ndarray, n: int) -> tuple[np.ndarray, ...]:
    """Sort the slots of n series as the loops take them."""
    order = np.lexsort((columns, rows))
    return bounds_of(np.bincount(rows, minlength=n)), columns[order], order


def _gains(decays: np.ndarray, count: int) -> np.ndarray:
    """Return the weight (count, decays) of the newest value, in means of 1 to ``count`` values."""
    gains = np.tile(1 - decays, (count, 1))
    for column, decay in zip(gains.T, decays):
        # Once the oldest value weighs less than rounding, the gain stays as it is.
        settling = count if decay == 1 else min(count, int(40 / (1 - decay)))
        column[:settling] = 1 / np.cumsum(decay ** np.arange(settling))
    return gains
