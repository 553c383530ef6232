"""What is no evidence about a series: zeros before its launch, outages, typos, returns, shocks.

An *outage* is a run of zeros that the series' own rate cannot explain, such as a stock-out. A fit
knows each run whole, and sets all of it aside. A forecast knows only the past, so it reads a run's
zeros as values until the run has grown too long.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._screening.shocks import Shocks
from darts_cnc._screening.zero_runs import ZeroRuns

# Frozen: saved models' forecasts depend on it. Chance gives such a run after one sale in 1,000.
_SURPRISE = 7.0

REASONS = (
    "zeros before the launch",
    "zeros in runs that the series' rate cannot explain",
    "values far beyond all others",
    "lone negative values",
    "values in a passing shock to the panel",
)
_USUAL_MARGIN = 2.0  # An outage lasts longer than so many usual runs.
_TYPO_RANK, _TYPO_RATIO = 4, 100.0  # A typo is so many times the value that so many others exceed.
_RARE_RETURNS = 0.01  # the share of negative values up to which a lone one is no evidence
_NEVER = np.iinfo(np.int64).min


class Steps(NamedTuple):
    """What is known of the steps of n series beside their values."""

    ticks: np.ndarray  # (n or 1, T) on the panel's clock
    excused: np.ndarray  # (n or 1, T or 1) where a zero is no surprise, as on a holiday
    day: float  # in steps. A closed day says little of the next.
    periods: list[int]  # in steps: the day, the week and the year, as far as the dates have them


@dataclass(frozen=True)
class Screen(PerSeries):
    shared: ClassVar[tuple[str, ...]] = ("hazard", "shocks")

    hazard: float  # An outage that has lasted k steps ends at about the rate hazard / (k + 1).
    shocks: Shocks
    struck: np.ndarray  # (n, shocks)
    launches: np.ndarray  # (n,) the tick before which zeros are no values
    longest: np.ndarray  # (n,) a run of zeros up to this length is never an outage
    bounds: np.ndarray  # (n, 2) outside which a lone value is missing
    counts: np.ndarray  # (n, reasons) of the training values that were set aside

    @staticmethod
    def none(n: int) -> "Screen":
        bounds, counts = np.tile([-np.inf, np.inf], (n, 1)), np.zeros((n, len(REASONS)), np.int64)
        struck, launches = np.zeros((n, 0), bool), np.full(n, _NEVER)
        return Screen(1.0, Shocks.none(), struck, launches, np.full(n, np.inf), bounds, counts)

    @staticmethod
    def of(
        values: np.ndarray, steps: Steps, shocks: Shocks, hazard: float | None, zeros: np.ndarray
    ) -> tuple["Screen", np.ndarray]:
        """Screen training values (n, T). Also return a mask of those that are set aside.

        Without a ``hazard``, these series stand for the panel. ``zeros`` (n,) is each one's usual
        share of zeros of late.
        """
        screen = replace(Screen.none(len(values)), bounds=_bounds(values))
        aside = screen._outside(values)
        typos = aside & (np.abs(values) > screen.bounds[:, 1:])
        screen.counts[:, 2], screen.counts[:, 3] = typos.sum(1), (aside & ~typos).sum(1)
        struck = shocks.struck(np.where(aside, np.nan, values), steps.ticks)
        if struck.any():
            shocked = shocks.steps(struck, steps.ticks) & ~aside & ~np.isnan(values)
            screen.counts[:, 4], aside = shocked.sum(1), aside | shocked

        runs = ZeroRuns.of(np.where(aside | (steps.excused & (values == 0)), np.nan, values))
        usual = _USUAL_MARGIN * runs.usual_lengths((~np.isnan(values)).sum(1))
        # A series that has faded has runs that its earlier sales would not explain.
        by_chance = -_SURPRISE / np.log(zeros.clip(1e-300, 1 - 1e-9))
        screen.longest[:] = np.maximum(usual, by_chance)
        runs = runs.take(np.flatnonzero(screen._too_long(runs, runs.lengths)))
        seasonal = _in_others(runs, [*steps.periods, *(-k for k in steps.periods)], values.shape[1])
        runs = runs.take(np.flatnonzero(np.bincount(runs.steps()[0], seasonal) <= runs.lengths / 2))
        which, columns, lengths = runs.steps()
        aside[runs.rows[which], columns] = True
        np.add.at(screen.counts, (runs.rows, 1 - runs.leading), runs.lengths)

        first = runs.take(np.flatnonzero(runs.leading))
        ticks = np.broadcast_to(steps.ticks, values.shape)
        screen.launches[first.rows] = ticks[first.rows, first.columns[first.firsts + first.lengths]]
        if hazard is None:
            # This is the Lomax distribution's shape, under an exponential prior, with censoring.
            seen = screen._too_long(runs.take(which), lengths) & ~runs.leading[which]
            seen &= lengths < runs.lengths[which] + runs.ended[which]
            exposure = np.log1p(1 / (1 + lengths[seen])).sum()
            hazard = float(((runs.ended & ~runs.leading).sum() + 1) / (exposure + 1))
        return replace(screen, hazard=hazard, shocks=shocks, struck=struck), aside

    def hidden(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (n, T) with NaN for what is set aside, judged by the past alone.

        Also return how long an outage has lasted after each step, or zero outside one.
        """
        aside = self._outside(values)
        aside[:, 1:] &= ~aside[:, :-1].copy()  # The second in a row may be the new normal.
        aside |= self.shocks.steps(self.struck, steps.ticks)
        zero = values == 0
        outages = np.zeros(values.shape, np.int64)
        if zero.any() and (self.longest < np.inf).any():
            aside |= zero & (steps.ticks < self.launches[:, None])
            runs = ZeroRuns.of(np.where(aside | (steps.excused & zero), np.nan, values))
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

    def negative(self, windows: np.ndarray) -> np.ndarray:
        """Say which windows (n, k) of the last values go below zero, by more than a lone return."""
        below = windows < 0
        lasting = (below[:, 1:] & below[:, :-1]).any(1) | below.all(1)
        return np.where(self.bounds[:, 0] == 0, lasting, below.any(1))

    def chances(self, outages: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Return the chance (n, steps) that an outage of this length (n,) is over by each offset.

        For a length k, that is ``1 - ((1 + k) / (1 + k + h)) ** hazard`` after h more steps.
        """
        lasted = 1.0 + outages[:, None]
        return np.where(lasted > 1, 1 - (lasted / (lasted + 1 + ahead)) ** self.hazard, 1)

    def _too_long(self, runs: ZeroRuns, lengths: np.ndarray) -> np.ndarray:
        found = lengths > self.longest[runs.rows]
        long = np.flatnonzero(found)
        found[long] = runs.take(long).surprises(lengths[long]) > _SURPRISE
        return found

    def _outside(self, values: np.ndarray) -> np.ndarray:
        return (values < self.bounds[:, :1]) | (values > self.bounds[:, 1:])


def _bounds(values: np.ndarray) -> np.ndarray:
    sizes = np.where(known := ~np.isnan(values), np.abs(values), 0)
    sales, rank = np.count_nonzero(sizes, 1), min(_TYPO_RANK, values.shape[1] - 1)
    largest = np.sort(-np.partition(-sizes, rank)[:, : rank + 1])[:, ::-1]
    usual = largest[np.arange(len(values)), np.minimum(sales // 2, rank)]
    highest = np.where(sales > 2, _TYPO_RATIO * usual, np.inf)
    returns = (negative := values < 0).sum(1)
    rare = (returns <= _RARE_RETURNS * known.sum(1) + 1) & (2 * returns < sales)
    # A cold spell is no return. A series with zeros may have its first return after the fit.
    rare &= 2 * (negative[:, 1:] & negative[:, :-1]).sum(1) <= returns
    rare &= (values <= 0).any(1)
    return np.column_stack([np.where(rare, 0, -highest), highest])


def _in_others(runs: ZeroRuns, lags: list[int], width: int) -> np.ndarray:
    """Say of each zero whether another of these runs has a zero any of these lags earlier."""
    which, columns, _ = runs.steps()
    places, found = runs.rows[which] * width + columns, np.zeros(len(which), bool)
    for lag in lags:
        other = np.searchsorted(places, places - lag).clip(0, len(places) - 1)
        held = (places[other] == places - lag) & (columns[other] == columns - lag)
        found |= held & (which[other] != which)
    return found
