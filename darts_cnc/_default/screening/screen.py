"""What is no evidence about a series: zeros before its launch, outages, typos, returns, shocks.

An *outage* is a run of zeros that the series' own rate cannot explain, such as a stock-out. A fit
knows each run whole, and sets all of it aside. A forecast knows only the past, so it reads a run's
zeros as values until the run has grown too long.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.screening.jumps import Departures, Survival
from darts_cnc._default.screening.odd_values import (
    MOST_OCCASIONS,
    ZeroRuns,
    occasions,
    outside,
    stray_bounds,
)
from darts_cnc._default.screening.shocks import Shocks
from darts_cnc._numerics.arrays import mean_and_scale
from darts_cnc._numerics.records import Flags, Floats, Ints, PerSeries

REASONS = (
    "zeros before the launch",
    "zeros in runs that the series' rate cannot explain",
    "values far beyond all others",
    "lone negative values",
    "values in a passing shock to the panel",
    "values in a jump that passed",
    "last values in a jump that may not last",
    "last value, which fell in most series at once and may not be complete",
    "values of covariates far beyond all others",
)
LAUNCH, OUTAGE, STRAY, RETURN, SHOCK, PASSED, PENDING, UNFINISHED, STRAY_INPUT = range(len(REASONS))
_USUAL_MARGIN = 2.0  # An outage lasts longer than so many usual runs.
# The gap beyond which a value is stray, and that of a covariate. The dynamics deal with smaller
# jumps of the first, and nothing does for the second.
_STRAY_RATIO = 20.0
_INPUT_RATIO = 4.0
_RARE_RETURNS = 0.01  # the share of negative values up to which a lone one is no evidence
_NEVER = np.iinfo(np.int64).min


class Steps(NamedTuple):
    """What is known of the steps of n series beside their values."""

    ticks: np.ndarray  # (n or 1, T) on the panel's clock
    excused: np.ndarray  # (n or 1, T or 1) where a zero is no surprise, as on a holiday
    day: float  # in steps. A closed day says little of the next.
    periods: list[int]  # in steps: the day, the week and the year, as far as the dates have them
    doubted: int  # steps, after which a change is beyond doubt


@dataclass(frozen=True)
class Screen(PerSeries):
    survival: Survival  # of outages, whose age is their length plus 1
    patience: int  # After the fit, so many values in a row outside the bounds are missing.
    shocks: Shocks
    struck: Annotated[Flags, "n Shocks"]
    launches: Annotated[Ints, "n"]  # the tick before which zeros are no values
    longest: Annotated[Floats, "n"]  # a run of zeros up to this length is never an outage
    bounds: Annotated[Floats, "n 2"]  # outside which a value is missing
    judged: Annotated[Ints, "n"]  # the tick up to which the fit has seen such values pass
    input_bounds: Annotated[Floats, "n inputs 2"]  # outside which an input is unknown
    counts: Annotated[Ints, "n reasons"]  # of the training values that were set aside
    odd_inputs: Annotated[Ints, "n 2"]  # the place and the tick of the first stray input
    # The mean and the deviation of the values that count, or NaN.
    moments: Annotated[Floats, "n 2"]
    surprise: float = 7.0  # of an outage. Chance gives such a run after one sale in 1,000.
    nearest_sales: int = 50  # that make up a series' recent life

    @staticmethod
    def none(n: int) -> "Screen":
        return Screen(
            survival=Survival(np.ones(1)),
            patience=1,
            shocks=Shocks.none(),
            struck=np.zeros((n, 0), bool),
            launches=np.full(n, _NEVER),
            longest=np.full(n, np.inf),
            bounds=np.tile([-np.inf, np.inf], (n, 1)),
            judged=np.full(n, _NEVER),
            input_bounds=np.zeros((n, 0, 2)),
            counts=np.zeros((n, len(REASONS)), np.int64),
            odd_inputs=np.zeros((n, 2), np.int64),
            moments=np.full((n, 2), np.nan),
        )

    @staticmethod
    def of(
        values: np.ndarray,
        steps: Steps,
        panel: tuple[Shocks, Survival | None],
        recurs: Callable[[np.ndarray], np.ndarray],
        zeros: np.ndarray,
    ) -> tuple["Screen", np.ndarray]:
        """Screen training values (n, T). Also return a mask of those that are set aside.

        Without the ``panel``'s survival of outages, these series stand for the panel. ``recurs``
        says of a mask (n, T) in which series it follows the calendar. ``zeros`` (n,) is each
        series' usual share of zeros of late.
        """
        shocks, survival = panel
        screen = replace(
            Screen.none(len(values)),
            patience=steps.doubted,
            bounds=_bounds(values, steps.doubted, recurs),
            judged=np.broadcast_to(steps.ticks[:, -1], len(values)).copy(),
        )
        aside = outside(values, screen.bounds)
        returns = aside & (values < 0) & (screen.bounds[:, :1] == 0)
        screen.counts[:, STRAY] = (aside & ~returns).sum(1)
        screen.counts[:, RETURN] = returns.sum(1)
        struck = shocks.struck(np.where(aside, np.nan, values), steps.ticks)
        for reason, kind in (SHOCK, ~shocks.unfinished), (UNFINISHED, shocks.unfinished):
            if (struck & kind).any():
                shocked = shocks.steps(struck & kind, steps.ticks) & ~aside & ~np.isnan(values)
                screen.counts[:, reason] = shocked.sum(1)
                aside |= shocked

        runs = ZeroRuns.of(
            np.where(aside | (steps.excused & (values == 0)), np.nan, values), screen.nearest_sales
        )
        usual = _USUAL_MARGIN * runs.usual_lengths((~np.isnan(values)).sum(1))
        # A series that has faded has runs that its earlier sales would not explain.
        by_chance = -screen.surprise / np.log(zeros.clip(1e-300, 1 - 1e-9))
        screen.longest[:] = np.maximum(usual, by_chance)
        runs = runs.take(np.flatnonzero(screen._too_long(runs, runs.lengths)))
        seasonal = _in_others(runs, [*steps.periods, *(-k for k in steps.periods)], values.shape[1])
        runs = runs.take(np.flatnonzero(np.bincount(runs.steps()[0], seasonal) <= runs.lengths / 2))
        which, columns, lengths = runs.steps()
        aside[runs.rows[which], columns] = True
        np.add.at(screen.counts, (runs.rows, np.where(runs.leading, LAUNCH, OUTAGE)), runs.lengths)

        first = runs.take(np.flatnonzero(runs.leading))
        ticks = np.broadcast_to(steps.ticks, values.shape)
        screen.launches[first.rows] = ticks[first.rows, first.columns[first.firsts + first.lengths]]
        if survival is None:
            early = ~screen._too_long(runs.take(which), lengths)
            firsts = 2 + np.bincount(which, early, len(runs.rows))
            seen = Departures(firsts, 1 + runs.lengths, runs.ended, 1.0 * ~runs.leading)
            survival = Survival.of(seen, steps.doubted)
        return replace(screen, survival=survival, shocks=shocks, struck=struck), aside

    def with_inputs(self, inputs: np.ndarray, ticks: np.ndarray) -> "Screen":
        """Add the bounds of the inputs (n, q, T)."""
        n, count, steps = inputs.shape
        bounds = stray_bounds(inputs.reshape(-1, steps), _INPUT_RATIO).reshape(n, count, 2)
        counts = self.counts.copy()
        rows = np.nonzero(np.isfinite(bounds).any(2))
        strays = outside(inputs[rows], bounds[rows])
        common = occasions(strays) > MOST_OCCASIONS
        bounds[rows[0][common], rows[1][common]] = -np.inf, np.inf
        np.maximum.at(counts[:, STRAY_INPUT], rows[0], strays.sum(1) * ~common)
        odd = self.odd_inputs.copy()
        series = rows[0][~common]
        times = np.broadcast_to(ticks, (n, steps))[series, strays[~common].argmax(1)]
        odd[series[::-1]] = np.column_stack([rows[1][~common], times])[::-1]
        return replace(self, input_bounds=bounds, counts=counts, odd_inputs=odd)

    def with_jumps(self, values: np.ndarray, passed: np.ndarray, pending: np.ndarray) -> "Screen":
        """Count two masks of jumps in the values (n, T) that are left, and sum up the rest."""
        counts = self.counts.copy()
        known = ~np.isnan(values)
        counts[:, PASSED] = (passed & known).sum(1)
        counts[:, PENDING] = (pending & known).sum(1)
        moments = self.moments.copy()
        rows = np.flatnonzero(counts[:, :STRAY_INPUT].any(1))
        kept = (known & ~passed & ~pending)[rows]
        moments[rows] = np.column_stack(mean_and_scale(np.nan_to_num(values[rows]), 1.0 * kept))
        return replace(self, counts=counts, moments=moments)

    def believed(self, inputs: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """Return the inputs (n, q, T), with NaN for the stray ones that the fit has seen."""
        if not np.isfinite(self.input_bounds).any():
            return inputs
        seen = ticks <= self.judged[:, None]
        return np.where(outside(inputs, self.input_bounds) & seen[:, None], np.nan, inputs)

    def hidden(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (n, T) with NaN for what is set aside, judged by the past alone.

        Also return how long an outage has lasted after each step, or zero outside one.
        """
        aside = outside(values, self.bounds)
        rows = np.flatnonzero(aside.any(1))
        columns = np.arange(values.shape[1])
        in_a_row = columns - np.maximum.accumulate(np.where(aside[rows], -1, columns), 1)
        judged = np.broadcast_to(steps.ticks, values.shape)[rows] <= self.judged[rows, None]
        aside[rows] &= judged | (in_a_row <= self.patience)
        aside |= self.shocks.steps(self.struck, steps.ticks)
        zero = values == 0
        outages = np.zeros(values.shape, np.int64)
        if zero.any() and (self.longest < np.inf).any():
            aside |= zero & (steps.ticks < self.launches[:, None])
            runs = ZeroRuns.of(
                np.where(aside | (steps.excused & zero), np.nan, values), self.nearest_sales
            )
            long = runs.leading | self._too_long(runs, runs.lengths)
            runs = runs.take(np.flatnonzero(long))
            which, columns, lengths = runs.steps()
            seasonal = _in_others(runs, steps.periods, values.shape[1]).cumsum()
            seasonal -= np.append(0, seasonal)[np.arange(len(which)) + 1 - lengths]
            out = self._too_long(runs.take(which), lengths) & (seasonal <= lengths / 2)
            out &= ~runs.leading[which] & (lengths > steps.day)
            outages[runs.rows[which[out]], columns[out]] = lengths[out]
            aside |= outages > 0
            # An outage lasts through the steps that say nothing.
            silent = np.isnan(values) | (steps.excused & zero)
            last = np.maximum.accumulate(np.where(silent, 0, np.arange(values.shape[1])), 1)
            outages = np.take_along_axis(outages, last, 1)
        return np.where(aside, np.nan, values) if aside.any() else values, outages

    def negative(self, windows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Say which windows (n, k) of the values before these origins go below zero.

        A lone return does not count, nor does a stray value that the fit has seen pass.
        """
        below = windows < 0
        lasting = (below[:, 1:] & below[:, :-1]).any(1) | below.all(1)
        ticks = origins[:, None] + np.arange(-windows.shape[1], 0)
        believed = below & ((windows >= self.bounds[:, :1]) | (ticks > self.judged[:, None]))
        return np.where(self.bounds[:, 0] == 0, lasting, believed.any(1))

    def chances(self, outages: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Return the chance (n, steps) that an outage of each length (n,) is over by each step."""
        found = np.ones((len(outages), len(ahead)))
        rows = np.flatnonzero(outages)
        ages = 1.0 + outages[rows, None]
        found[rows] = 1 - self.survival.chances(ages, ages + 1 + ahead)
        return found

    def _too_long(self, runs: ZeroRuns, lengths: np.ndarray) -> np.ndarray:
        found = lengths > self.longest[runs.rows]
        long = np.flatnonzero(found)
        found[long] = runs.take(long).surprises(lengths[long]) > self.surprise
        return found


def _bounds(
    values: np.ndarray, doubted: int, recurs: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return the bounds (n, 2) of the values that are believed.

    Those are the values that are not stray, and those that are common, recur or have lasted.
    """
    bounds = stray_bounds(values, _STRAY_RATIO)
    bounds[bounds[:, 0] > 0, 0] = -np.inf  # A few sales may be all that a holiday has.
    negative = values < 0
    returns = negative.sum(1)
    sales = (values > 0).sum(1)
    rare = (returns <= _RARE_RETURNS * (~np.isnan(values)).sum(1) + 1) & (returns < sales)
    # A cold spell is no return. A series with zeros may have its first return after the fit.
    rare &= (2 * occasions(negative) >= returns) & (values <= 0).any(1)
    bounds[rare, 0] = 0
    last = values[:, -doubted - 1 :]
    changing = np.fmax.reduce(last, 1) > np.fmin.reduce(last, 1)  # An error code is not.
    for side, far in enumerate((values < bounds[:, :1], values > bounds[:, 1:])):
        common = (occasions(far) > MOST_OCCASIONS) & (bounds[:, side] != 0)
        lasted = far[:, -doubted - 1 :].all(1) & changing
        bounds[common | lasted | recurs(far), side] = (-np.inf, np.inf)[side]
    # A later value is stray beyond the same gap.
    highest = np.fmax.reduce(np.abs(np.where(outside(values, bounds), 0, values)), 1, initial=0)
    reach = np.where(sales + returns > 2, _STRAY_RATIO * highest, np.inf)
    return np.where(np.isfinite(bounds), bounds, reach[:, None] * [-1, 1])


def _in_others(runs: ZeroRuns, lags: list[int], width: int) -> np.ndarray:
    """Say of each zero whether another of these runs has a zero any of these lags earlier."""
    which, columns, _ = runs.steps()
    places = runs.rows[which] * width + columns
    found = np.zeros(len(which), bool)
    for lag in lags:
        other = np.searchsorted(places, places - lag).clip(0, len(places) - 1)
        held = (places[other] == places - lag) & (columns[other] == columns - lag)
        found |= held & (which[other] != which)
    return found
