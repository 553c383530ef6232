"""The level: a slow mean of what the effects leave, from the past alone and without lone spikes."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._runtime.compiled import kernel

_QUICK_DECAY = 0.8  # of the mean from which a spike stands out
_USUAL_SHARE, _SPIKE_FACTOR = 0.98, 2.0
_STEPS_FOR_LIMIT, _LEAST_STEPS = 1000, 12


@dataclass(frozen=True)
class Level(PerSeries):
    """A value that jumps further than its series' limit counts as missing, unless the one before
    it jumped the same way. So a new level loses only its first value, and nothing looks ahead.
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

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (n, T): each value's departure from the level before it, and the level after it."""
        decay = 0.5 ** (1 / self.half_life)
        return _filter(np.ascontiguousarray(values), self.limits, decay)

    def followed(self, rest: np.ndarray) -> np.ndarray:
        """Add to paths of the rest (n, steps, samples), in place, how far they draw the level."""
        if self.half_life < np.inf:
            rest[:, 1:] += (1 - 0.5 ** (1 / self.half_life)) * rest[:, :-1].cumsum(1)
        return rest


@kernel
def _filter(values: np.ndarray, limits: np.ndarray, decay: float) -> tuple[np.ndarray, np.ndarray]:
    departures, levels = np.empty(values.shape), np.empty(values.shape)
    for i in range(values.shape[0]):
        level = quick = weight = last_jump = 0.0
        started = False
        for t in range(values.shape[1]):
            value = values[i, t]
            weight *= decay
            if value == value:
                if not started:
                    quick, level, started = value, value if decay < 1 else 0.0, True
                jump = value - quick
                if abs(jump) > limits[i] and last_jump * np.sign(jump) < limits[i] / 2:
                    value = np.nan
                last_jump = jump
            departures[i, t] = value - level
            if value == value:
                weight += 1
                quick += (1 - _QUICK_DECAY) * (value - quick)
                level += (value - level) / weight if decay < 1 else 0.0
            levels[i, t] = level
    return departures, levels
