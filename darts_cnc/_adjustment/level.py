"""The level: an exponentially weighted mean of what the effects leave, without lone spikes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.smoothing import linear_recurrence
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._runtime.compiled import kernel, recurrence

# Frozen: saved models' forecasts depend on these three.
_QUICK_DECAY = 0.8  # of the mean from which a spike stands out
# In limits: what a value must exceed to extend a run, and the excess that makes a run a level.
_RUN_ALLOWANCE, _RUN_EXCESS = 0.25, 1.5

_USUAL_SHARE, _SPIKE_FACTOR = 0.98, 2.0  # A limit is so many times this quantile of the jumps.
_STEPS_FOR_LIMIT, _LEAST_STEPS = 1000, 12
_PRIOR_SHIFTS = 5  # So many shifts are assumed to have lasted, beside those that a panel has had.


@dataclass(frozen=True)
class Level(PerSeries):
    """Simple exponential smoothing, with a test for spikes and one for shifts.

    A value that jumps further than its series' limit counts as missing, unless the one before it
    jumped the same way. A run of values on one side of the level, long or far enough, becomes the
    new level: that is the CUSUM test (Page, 1954). Where shifts seldom last, as bursts do
    not, the level goes only part of the way. Nothing looks ahead.
    """

    shared = ("half_life", "lasting")

    half_life: float  # in steps. If infinite, the level is zero and the remainder has it all.
    limits: np.ndarray  # (n,)
    lasting: tuple[float, ...] | None = None  # the share of a shift up, and of one down. Else all.

    @property
    def decay(self) -> float:
        return 0.5 ** (1 / self.half_life)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's (n, T) departure from the level before it, and the level after it."""
        shares = self.lasting or (1.0, 1.0)
        return _filter(np.ascontiguousarray(values), self.limits, self.decay, shares)

    def learned(self, values: np.ndarray, departures: np.ndarray, levels: np.ndarray) -> "Level":
        """Return the level that counts as much of a shift as was left of most a half-life later.

        The arguments (n, T) are a panel's values, and their `split` by whole shifts.
        """
        later = round(min(self.half_life, values.shape[1]))
        moves = np.diff(levels[:, : values.shape[1] - later])
        # Smoothing alone moves the level by less than this.
        least = np.abs(departures[:, 1 : moves.shape[1] + 1]) / 2
        least = np.maximum(least, _RUN_ALLOWANCE * self.limits[:, None])
        rows, steps = np.nonzero(np.abs(moves) > least)
        moves = moves[rows, steps]
        left = (values[rows, steps + 1 + later] - levels[rows, steps]) / moves
        up, down = (
            np.nanmedian(np.append(left[side * moves > 0], np.ones(_PRIOR_SHIFTS))).clip(0, 1)
            for side in (1, -1)
        )
        return replace(self, lasting=(float(up), float(down)))

    @property
    def most_persistence(self) -> float:
        """Return the limit for the sum s of the remainder's own lag coefficients.

        A departure of 1 moves the level by ``(1 - decay) / (1 - s)`` in the end, and more than 2
        would be a runaway.
        """
        return (1 + self.decay) / 2 if self.decay < 1 else np.inf

    def feed_back(self, remainder: np.ndarray) -> np.ndarray:
        """Add to paths of the remainder (..., steps), in place, how far they draw the level."""
        if self.half_life < np.inf:
            remainder[..., 1:] += (1 - self.decay) * remainder[..., :-1].cumsum(-1)
        return remainder


def spike_limits(values: np.ndarray) -> np.ndarray:
    """Return, for each series (n, T), twice the jump that it exceeds once in 50 steps."""
    limits = np.full(len(values), np.inf)
    recent = np.ascontiguousarray(values[:, -_STEPS_FOR_LIMIT:])
    jumps = np.sort(np.abs(_filter(recent, limits, _QUICK_DECAY, (1.0, 1.0))[0]))
    counts = (~np.isnan(jumps)).sum(1)
    ranks = np.minimum(_USUAL_SHARE * counts, counts - 3).astype(np.int64).clip(0)
    usual = jumps[np.arange(len(jumps)), ranks]
    # In a series that hardly ever moves, each sale would be a spike.
    moves = (np.abs(np.diff(recent)) > 1e-9).sum(1) > 2 * (counts - ranks)
    judged = (counts >= _LEAST_STEPS) & moves & (usual > 1e-9)
    return np.where(judged, _SPIKE_FACTOR * usual, limits)


def _filter_calm(values: np.ndarray, limits: np.ndarray, decay: float, shares: tuple) -> tuple:
    """Filter in NumPy. Without a spike or a run, both means are linear in the values.

    The other series go through the loops as lists, on which Python is quicker than on arrays.
    """
    known, kept = ~np.isnan(values), values.copy()
    if (limits < np.inf).any():
        gains = np.where(known & (known.cumsum(1) == 1), 1, known * (1 - _QUICK_DECAY))
        quick = linear_recurrence(1 - gains, gains * np.where(known, values, 0))
        jumps = np.abs(values - quick) > _QUICK_DECAY * limits[:, None]
        for i in np.flatnonzero(jumps.any(1)):
            _drop_spikes(row := values[i].tolist(), float(limits[i]))
            kept[i], known[i] = row, ~np.isnan(row)
    if decay == 1:
        return kept, np.zeros(kept.shape)
    gains = np.where(known, 1 / linear_recurrence(np.full(kept.shape, decay), 1.0 * known), 0)
    levels = linear_recurrence(1 - gains, gains * np.where(known, kept, 0))
    departures = (kept - np.roll(levels, 1, 1)) * (known.cumsum(1) > 1)
    shifting = np.zeros(kept.shape, bool)
    for side in (1, -1) if (limits < np.inf).any() else ():
        steps = np.minimum(departures * (side / limits)[:, None], 1) - _RUN_ALLOWANCE
        sums = np.where(known, steps, 0).cumsum(1)
        shifting |= sums - np.minimum.accumulate(sums, 1) > _RUN_EXCESS
    for i in np.flatnonzero(shifting.any(1)):
        row, level = kept[i].tolist(), levels[i].tolist()
        _follow(row, float(limits[i]), float(decay), shares, level)
        first = shifting[i].argmax()  # Not even the last digit before it may depend on the run.
        departures[i, first:], levels[i, first:] = row[first:], level[first:]
    return departures, levels


@kernel(_filter_calm)
def _filter(
    values: np.ndarray, limits: np.ndarray, decay: float, shares: tuple
) -> tuple[np.ndarray, np.ndarray]:
    departures, levels = np.empty(values.shape), np.empty(values.shape)
    for i in range(values.shape[0]):
        for t in range(values.shape[1]):
            departures[i, t], levels[i, t] = values[i, t], 0.0
        _drop_spikes(departures[i], limits[i])
        _follow(departures[i], limits[i], decay, shares, levels[i])
    return departures, levels


@recurrence
def _drop_spikes(values: np.ndarray, limit: float) -> None:
    quick, last_jump, gain = math.nan, 0.0, 1 - _QUICK_DECAY
    for t in range(len(values) if limit < math.inf else 0):
        value = values[t]
        if value != value:
            continue
        if quick != quick:
            quick = value
        jump = value - quick
        if abs(jump) > limit and (last_jump if jump > 0 else -last_jump) < limit / 2:
            values[t] = math.nan
        else:
            quick += gain * jump
        last_jump = jump


@recurrence
def _follow(
    values: np.ndarray,
    limit: float,
    decay: float,
    shares: tuple,
    levels: np.ndarray,
) -> None:
    """Turn the values into their departures. A new level is found by Page's cumulative sums.

    A run above the level, and one below it, each has its excess, its length and its total.
    """
    level = weight = up = up_length = up_total = down = down_length = down_total = 0.0
    started, unit = False, 1 / limit
    for t in range(len(values) if decay < 1 else 0):
        value = values[t]
        weight *= decay
        if value == value:
            if not started:
                level, started = value, True
            values[t] = departure = value - level
            weight += 1
            level += departure * (1 / weight)
        levels[t] = level
        if value != value or not unit:
            continue
        step = departure * unit
        up += (step if step < 1 else 1.0) - _RUN_ALLOWANCE
        down += (-step if step > -1 else 1.0) - _RUN_ALLOWANCE
        if up > 0:
            up_length, up_total = up_length + 1, up_total + value
        else:
            up = up_length = up_total = 0.0
        if down > 0:
            down_length, down_total = down_length + 1, down_total + value
        else:
            down = down_length = down_total = 0.0
        rises = up > _RUN_EXCESS
        if rises or down > _RUN_EXCESS:
            length, share = (up_length, shares[0]) if rises else (down_length, shares[1])
            shifted = (up_total if rises else down_total) / length
            levels[t] = level = share * shifted + (1 - share) * level
            weight = share * length + (1 - share) * weight
            up = up_length = up_total = down = down_length = down_total = 0.0
