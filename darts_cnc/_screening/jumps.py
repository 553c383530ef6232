"""Jumps: runs of values far from what the effects and the last values predict.

A linear filter would carry a share of each on. So a value further from the recent level than its
series' limit starts a jump, and counts as missing. The jump then ends in one of two ways:

    it passes    a value is nearer to the old level than to the jump's. The jump stays hidden.
    it lasts     it outgrows the panel's *patience*. All its values then count.

Until then it is in doubt. A forecast goes on from the old level, and adds the jump as far as the
panel's life table says that it will last. Where most jumps last, as in a flood or an epidemic, the
patience is zero and each is news.

A jump back to the level before one that had lasted is a *recovery*. Until that has lasted too, a
forecast goes on from where the earlier jump began.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from darts_cnc._numerics.jumps import GROSS, follow_jumps
from darts_cnc._screening.survival import Departures, Survival

# The limit is this multiple of the change that a series exceeds once in 50 steps. For normal noise
# that is five standard deviations.
_FACTOR, _USUAL_SHARE = 1.5, 0.98
_LEAST_FACTOR = 4.0  # median changes, which is 3.8 such deviations. It holds in a short history.
_LEAST_CHANGES, _MOST_CHANGES = 8, 600  # The second is a limit on work.
_LEAST_HEIGHT = 0.5  # limits. A lift that did not come has less, and ends with its plan.
_HEDGED = 0.25, 0.75  # the chances between which a forecast moves from the old level to the new


def jump_limits(values: np.ndarray, robust: np.ndarray) -> np.ndarray:
    """Return the limit (n,) of each series (n, T).

    It is infinite where a series seldom moves, or is not among the ``robust`` ones.
    """
    changes = np.sort(np.abs(np.diff(values[:, -_MOST_CHANGES:], prepend=np.nan)))
    counts, rows = (~np.isnan(changes)).sum(1), np.arange(len(changes))
    # Each jump makes two large changes.
    ranks = np.minimum(_USUAL_SHARE * counts, counts - 5).astype(np.int64).clip(0)
    limits = np.maximum(_FACTOR * changes[rows, ranks], _LEAST_FACTOR * changes[rows, counts // 2])
    moving = (changes > 1e-9).sum(1) > np.minimum(4 * (counts - ranks), counts / 2)
    judged = robust & moving & (counts >= _LEAST_CHANGES)
    return np.where(judged, limits, np.inf)


class Jumps(NamedTuple):
    """The jumps of n series. Each array has the shape (n, T), and only ``passed`` looks ahead."""

    ages: np.ndarray  # how many values the jump in doubt has had, or 0 without one
    spans: np.ndarray  # the steps since it began, or since the jump that it undoes
    heights: np.ndarray  # its mean distance from the old level, or 0 in a recovery
    recovering: np.ndarray  # a mask of the recoveries
    passed: np.ndarray  # a mask of the jumps that have passed

    @staticmethod
    def of(
        values: np.ndarray, lifts: np.ndarray, limits: np.ndarray, patience: np.ndarray
    ) -> "Jumps":
        """Follow what the effects leave (n, T), given the covariates' ``lifts`` (n, T or 1)."""
        shape = values.shape
        ages, spans = np.zeros((2, *shape), np.int32)
        found = Jumps(ages, spans, np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, bool))
        if patience.any():
            series = np.ascontiguousarray(values), np.ascontiguousarray(lifts)
            follow_jumps(series, limits, patience, tuple(found))
        return found

    def hidden(self, values: np.ndarray) -> np.ndarray:
        """Put NaN for each value that was in doubt when it came."""
        return np.where(self.ages > 0, np.nan, values)

    def have_lasted(self, rows: np.ndarray, columns: np.ndarray, steps: int) -> np.ndarray:
        """Say in which slots a jump has lasted, within so many steps up to these columns."""
        lasted = np.flatnonzero((self.ages > 0) & ~self.passed)
        firsts = rows * self.ages.shape[1]
        earliest, latest = firsts + np.maximum(columns - steps + 1, 0), firsts + columns
        return lasted.searchsorted(earliest) < lasted.searchsorted(latest, "right")

    @property
    def pending(self) -> np.ndarray:
        """Return a mask of the jumps that are still in doubt at the end."""
        return np.arange(self.spans.shape[1], 0, -1) <= self.spans[:, -1:]

    def set_aside(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the gross jumps that have passed, and of all that are pending."""
        sizes = np.abs(self.heights)
        passed = self.passed & (sizes > GROSS * limits[:, None])
        return passed, self.pending & (sizes[:, -1:] > _LEAST_HEIGHT * limits[:, None])

    def departures(self, ends: np.ndarray, limits: np.ndarray) -> tuple[Departures, Departures]:
        """List the plain jumps and the gross ones. Those that begin together count as one."""
        doubted = (self.ages > 0) & ~self.recovering
        rows, columns = np.nonzero(doubted & (np.diff(self.spans, append=0) != 1))
        ages, ended = self.ages[rows, columns], self.passed[rows, columns]
        reached = ages + (~ended & (columns + 1 < self.ages.shape[1]))
        times = ends[rows] + columns - self.spans[rows, columns]
        _, which, counts = np.unique(times, return_inverse=True, return_counts=True)
        sizes = np.abs(self.heights[rows, columns]) / limits[rows]
        plain, gross = (sizes > _LEAST_HEIGHT) & (sizes <= GROSS), sizes > GROSS
        firsts, weights = np.ones(len(ages)), 1 / counts[which]
        return (
            Departures(firsts, reached, ended, weights * plain),
            Departures(firsts, reached, ended, weights * gross),
        )


@dataclass(frozen=True)
class Belief:
    """What a panel says of its plain jumps, and of its gross ones."""

    patience: np.ndarray  # (2,) the most values of a jump that are doubted
    survivals: tuple[Survival, ...]

    @staticmethod
    def of(seen: tuple[Departures, ...], doubted: int) -> "Belief":
        """Be patient up to the first age that a quarter of the jumps go on to quadruple."""
        survivals = tuple(Survival.of(one, doubted) for one in seen)
        ages = 2 ** np.arange(max(int(np.log2(doubted + 1)) - 1, 1))
        lasting = (ages[one.chances(ages, 4 * ages) > 1 / 4] for one in survivals)
        return Belief(np.array([one.min(initial=doubted + 1) - 1 for one in lasting]), survivals)

    def chances(self, ages: np.ndarray, sizes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the chances (slots, steps) that jumps last so many more steps.

        They have these ``ages`` (slots,), which are 0 without a jump, and ``sizes`` in limits.
        """
        found = np.zeros((len(ages), len(steps)))
        for gross, (patience, survival) in enumerate(zip(self.patience, self.survivals)):
            slots = np.flatnonzero((ages > 0) & ((sizes > GROSS) == gross))
            own = ages[slots, None]
            found[slots] = survival.chances(own, np.minimum(own + steps, patience + 1).clip(own))
        return found


def hedged(chances: np.ndarray) -> np.ndarray:
    """Return the share of a jump that a forecast takes, given the chance that it lasts."""
    return np.interp(chances, _HEDGED, (0, 1))
