"""Passing shocks to much of a panel, such as a strike or a lockdown.

They are found in one index of the panel: the mean logarithm of its series, by week or longer step.
A shock departs from the index's running median far more than anything does in a usual year, is not
seen on the same dates of other years, and has ended.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._numerics.arrays import known_means, known_medians
from darts_cnc._numerics.records import Flags, Floats, Ints

_FLOOR = 0.05  # of a series' mean, so that a zero has a logarithm
# Over a usual year's largest departure, and as a logarithm.
_SHOCK_FACTOR = 3.0
_LEAST_SHOCK = 0.2
_YEARS = 3  # of the running median, which so passes over a shock of up to half as many
_STRUCK = 0.25  # A series with so much of the panel's departure was struck.
_EXPLAINED = 2.0  # standard deviations, by which a covariate that explains a shock stands out
# For a last step that is not complete.
_LEAST_FALL = 0.1
_LEAST_SERIES = 8
_LEAST_CHANGES = 8
_MOST_STEPS = 600  # a limit on work


@dataclass(frozen=True)
class Shocks:
    spans: Annotated[Ints, "Shocks 2"]  # the first tick of each, and that after its last
    depths: Annotated[Floats, "Shocks"]  # the mean departure of the index
    # Whether it is a last step that seems not to be complete.
    unfinished: Annotated[Flags, "Shocks"]

    @staticmethod
    def none() -> "Shocks":
        return Shocks(np.zeros((0, 2), np.int64), np.zeros(0), np.zeros(0, bool))

    @staticmethod
    def of(values: np.ndarray, block: int, year: int) -> "Shocks":
        """Find them in values (n, T), whose columns are the ticks from zero on.

        A ``block`` has so many steps, and a ``year`` so many blocks.
        """
        skipped = values.shape[1] % block
        spans = []
        depths = []
        if values.shape[1] // block >= 2 * year:
            blocks = known_means(_relative(values)[:, skipped:].reshape(len(values), -1, block))
            excess, novel = _departures(known_means(np.log(blocks + _FLOOR).T), year)
            yearly = np.abs(excess[len(excess) % year :]).reshape(-1, year).max(1)
            usual = np.quantile(yearly, 0.25, method="lower")
            limit = max(_SHOCK_FACTOR * usual, _LEAST_SHOCK)
            for side in (-1, 1):
                for first, stop in _runs(side * excess, max(usual, limit / (2 * _SHOCK_FACTOR))):
                    if (side * novel[first:stop]).max() > limit:
                        spans.append((skipped + first * block, skipped + stop * block))
                        depths.append(excess[first:stop].mean())
        found = np.array(spans, np.int64).reshape(-1, 2)
        return Shocks(found, np.array(depths, float), np.zeros(len(found), bool))

    def with_last_step(self, values: np.ndarray, year: int) -> "Shocks":
        """Add the last step of the values (n, T), if most series fell there as they never have.

        Such a period is seldom complete. ``year`` is in steps.
        """
        recent = np.log(_relative(values[:, -_MOST_STEPS:]) + _FLOOR)
        changes = np.nan_to_num(known_medians(np.diff(recent).T))
        if len(values) < _LEAST_SERIES or len(changes) < _LEAST_CHANGES:
            return self
        fall = changes[-1]
        if len(changes) > year + _LEAST_CHANGES:
            changes = changes[year:] - changes[:-year]
        limit = max(_SHOCK_FACTOR * np.quantile(np.abs(changes[:-1]), 0.9), _LEAST_FALL)
        if max(fall, changes[-1]) > -limit:
            return self
        span = [values.shape[1] - 1, values.shape[1]]
        spans = np.vstack([self.spans, span])
        depths = np.append(self.depths, fall)
        return Shocks(spans, depths, np.append(self.unfinished, True))

    def unexplained(self, inputs: np.ndarray) -> "Shocks":
        """Drop the shocks in which any of these inputs (q, T) is unusual."""
        kept = np.array([not _stands_out(inputs, *span) for span in self.spans], bool)
        return Shocks(self.spans[kept], self.depths[kept], self.unfinished[kept])

    def struck(self, values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """Say which series (n, T) shared in each shock, as (n, k).

        That is judged against as long a time on each side, so a series must have outlived it.
        """
        found = np.zeros((len(values), len(self.depths)), bool)
        if not len(self.depths):
            return found
        relative = _relative(values)
        for k, (first, stop) in enumerate(self.spans):
            parts = np.searchsorted(
                [2 * first - stop, first, stop, 2 * stop - first], ticks, "right"
            )
            before, during, after = (
                np.log(known_means(np.where(parts == part, relative, np.nan)) + _FLOOR)
                for part in (1, 2, 3)
            )
            if self.unfinished[k]:  # A series' own noise may hide its part in that.
                found[:, k] = ~np.isnan(during)
                continue
            found[:, k] = (during - (before + after) / 2) / self.depths[k] > _STRUCK
        return found

    def steps(self, struck: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """Return a mask (n, T or 1) of the ticks (n or 1, T) in the shocks that struck a series."""
        found = np.zeros((len(struck), 1), bool)
        for (first, stop), own in zip(self.spans, struck.T):
            found = found | (own[:, None] & (first <= ticks) & (ticks < stop))
        return found


def _stands_out(inputs: np.ndarray, first: int, stop: int) -> bool:
    outside = np.delete(inputs, np.s_[first:stop], 1)
    means = known_means(outside)
    spread = np.sqrt(known_means((outside - means[:, None]) ** 2))
    departures = np.abs(known_means(inputs[:, first:stop]) - means)
    return bool((departures > _EXPLAINED * spread + 1e-9).any())


def _relative(values: np.ndarray) -> np.ndarray:
    """Divide each series by its mean size. Negative values count as zero."""
    return np.maximum(values, 0) / (known_means(np.abs(values))[:, None] + 1e-300)


def _departures(index: np.ndarray, year: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what the level and the season leave of an index, and what of that is new.

    New is what lies beyond both the level and the season, give or take a block.
    """
    steps = np.arange(len(index))
    known = np.flatnonzero(~np.isnan(index))
    index = np.interp(steps, known, index[known]) if len(known) else np.zeros(len(index))
    lags = year * np.arange(1, _YEARS + 1)
    index -= steps * np.median(np.concatenate([(index[k:] - index[:-k]) / k for k in lags]))
    width = min(_YEARS * year | 1, len(index))
    season = np.zeros(len(index))
    others = steps[:, None] + np.append(-lags, lags)
    for _ in range(2):
        medians = np.median(sliding_window_view(index - season, width), 1)
        left = index - medians[(steps - width // 2).clip(0, len(medians) - 1)]
        same = np.where(
            (others >= 0) & (others < len(index)), left.take(others, mode="clip"), np.nan
        )
        # Of two middle values the smaller counts, since the other may be in a shock.
        low, high = (np.sort(same)[steps, ((~np.isnan(same)).sum(1) - k) // 2] for k in (1, 0))
        season = np.where(np.abs(low) < np.abs(high), low, high)
    near = sliding_window_view(np.pad(season, 1, "edge"), 3)
    novel = left - left.clip(np.minimum(near.min(1), 0), np.maximum(near.max(1), 0))
    # A shock that is the only other view of a date leaves no mirror image there.
    return np.where(np.abs(season) > 2 * np.abs(left), left, left - season), novel


def _runs(excess: np.ndarray, usual: float) -> list[tuple[int, int]]:
    """Return the runs above the usual that have begun and ended. Half a recovery is an end."""
    above = excess > usual
    last = len(above) - above[::-1].argmin()
    above[last:] = excess[last:] > 2 * excess[-2:].max()
    edges = np.flatnonzero(np.diff(above, prepend=False, append=False)).reshape(-1, 2)
    return [(first, stop) for first, stop in edges.tolist() if first > 0 and stop < len(above)]
