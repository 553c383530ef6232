"""The level: a slow mean of what the effects leave, from the past alone and without lone spikes."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._runtime.compiled import kernel, subkernel

_QUICK_DECAY = 0.8  # of the mean from which a spike stands out
_USUAL_SHARE, _SPIKE_FACTOR = 0.98, 2.0
# In limits: what a value must exceed to extend a run, and the excess that makes a run a level.
_RUN_ALLOWANCE, _RUN_EXCESS, _LEAST_RUN = 0.25, 1.5, 3
_STEPS_FOR_LIMIT, _LEAST_STEPS = 1000, 12


@dataclass(frozen=True)
class Level(PerSeries):
    """A value that jumps further than its series' limit counts as missing, unless the one before
    it jumped the same way. A run of values on one side of the level, long or far enough, becomes
    the new level. Nothing looks ahead.
    """

    shared = ("half_life",)

    half_life: float  # in steps. If infinite, the level is zero and the rest has it all.
    limits: np.ndarray  # (n,)

    @staticmethod
    def of(values: np.ndarray, half_life: float, drop_spikes: bool) -> "Level":
        """The limit is twice the jump that a series exceeds once in 50 steps."""
        limits = np.full(len(values), np.inf)
        if drop_spikes:
            recent = np.ascontiguousarray(values[:, -_STEPS_FOR_LIMIT:])
            jumps = np.sort(np.abs(_filter(recent, limits, _QUICK_DECAY)[0]))
            counts = (~np.isnan(jumps)).sum(1)
            ranks = np.minimum(_USUAL_SHARE * counts, counts - 3).astype(np.int64).clip(0)
            usual = jumps[np.arange(len(jumps)), ranks]
            # In a series that hardly ever moves, each sale would be a spike.
            moves = (np.abs(np.diff(recent)) > 1e-9).sum(1) > 2 * (counts - ranks)
            judged = (counts >= _LEAST_STEPS) & moves & (usual > 1e-9)
            limits[judged] = _SPIKE_FACTOR * usual[judged]
        return Level(half_life, limits)

    @property
    def decay(self) -> float:
        return 0.5 ** (1 / self.half_life)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (n, T): each value's departure from the level before it, and the level after it."""
        return _filter(np.ascontiguousarray(values), self.limits, self.decay)

    @property
    def most_persistence(self) -> float:
        """The limit for the sum s of the rest's own lags. A departure of 1 moves the level by
        ``(1 - decay) / (1 - s)`` in the end, and more than 2 would be a runaway.
        """
        return (1 + self.decay) / 2 if self.decay < 1 else np.inf

    def fading(self, filler: ScalarAR) -> ScalarAR:
        """The level stands still in a gap, so what fills the rest there must return to zero."""
        if self.decay == 1:
            return filler
        shares = self.decay / np.maximum(filler.coefs.sum(1, keepdims=True), self.decay)
        zeros = np.zeros(len(shares))
        return replace(filler, coefs=filler.coefs * shares, intercept=zeros, mean=zeros)

    def followed(self, rest: np.ndarray) -> np.ndarray:
        """Add to paths of the rest (n, steps, samples), in place, how far they draw the level."""
        if self.half_life < np.inf:
            rest[:, 1:] += (1 - self.decay) * rest[:, :-1].cumsum(1)
        return rest


@kernel
def _filter(values: np.ndarray, limits: np.ndarray, decay: float) -> tuple[np.ndarray, np.ndarray]:
    departures, levels = np.empty(values.shape), np.empty(values.shape)
    for i in range(values.shape[0]):
        kept = _without_spikes(values[i], limits[i])
        _follow(kept, limits[i], decay, departures[i], levels[i])
    return departures, levels


@subkernel
def _without_spikes(values: np.ndarray, limit: float) -> np.ndarray:
    kept, quick, last_jump = values.copy(), np.nan, 0.0
    for t, value in enumerate(values):
        if value != value:
            continue
        quick = quick if quick == quick else value
        jump = value - quick
        if abs(jump) > limit and last_jump * np.sign(jump) < limit / 2:
            kept[t] = np.nan
        else:
            quick += (1 - _QUICK_DECAY) * jump
        last_jump = jump
    return kept


@subkernel
def _follow(
    values: np.ndarray, limit: float, decay: float, departures: np.ndarray, levels: np.ndarray
) -> None:
    level = weight = 0.0
    started, runs = False, np.zeros((2, 3))
    for t in range(values.size):
        value = values[t]
        moves = not np.isnan(value) and decay < 1
        if moves and not started:
            level, started = value, True
        departures[t], weight = value - level, weight * decay + (1.0 if moves else 0.0)
        if moves:
            level += departures[t] / weight
            side = _confirmed(runs, value, departures[t] / limit)
            if side >= 0:
                level, weight = runs[side, 2] / runs[side, 1], runs[side, 1]
                runs[:] = 0
        levels[t] = level


@subkernel
def _confirmed(runs: np.ndarray, value: float, departure: float) -> int:
    """Page's cumulative sums. ``runs`` holds excess, length and total, for above and for below.

    Returns the side on which a new level is confirmed, or -1.
    """
    for side in range(2):
        runs[side, 0] += min(departure * (1 - 2 * side), 1.0) - _RUN_ALLOWANCE
        runs[side, 1] += 1
        runs[side, 2] += value
        if runs[side, 0] <= 0:
            runs[side] = 0
        elif runs[side, 0] > _RUN_EXCESS and runs[side, 1] >= _LEAST_RUN:
            return side
    return -1
