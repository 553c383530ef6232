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
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._numerics import loops
from darts_cnc._numerics.records import Floats, Ints

_N_BANDS = 12
_ASSUMED_CASES = 8.0
# Of the assumed cases, a young one passes three times in four as its age doubles. One that has
# lasted beyond doubt all but stays.
_YOUNG_HAZARD = 2.0
_OLD_HAZARD = 0.03
_DOUBTED_DAYS = 14
_DOUBTED_STEPS = 7


def doubted_steps(step_days: float) -> int:
    """Return for how many steps a person doubts a change: 69 hours, 14 days, 5 weeks or 3 months.

    The evidence of many short steps is less than their count, so this goes with the root of a step.
    """
    return max(round(_DOUBTED_DAYS / step_days**0.5), 1) if step_days > 0 else _DOUBTED_STEPS


class Departures(NamedTuple):
    """Each field has an entry for each departure of a panel."""

    firsts: np.ndarray  # the age at which it was noticed
    lasts: np.ndarray  # the age that it reached
    ended: np.ndarray  # whether it was seen to end then
    weights: np.ndarray


@dataclass(frozen=True)
class Survival:
    """How long departures last: a life table, by ages that double.

    A departure that has reached the age ``2**b`` reaches ``2**(b + 1)`` with the chance
    ``2**-hazard[b]``. Between those ages the chance falls as a power of the age, and the last
    hazard holds for all greater ages. The chances are the panel's own, as in Kaplan and Meier's
    estimate, with a few assumed cases added.
    """

    hazards: Annotated[Floats, "bands"]

    @staticmethod
    def of(seen: Departures, doubted: float) -> "Survival":
        """Estimate the table. The assumed cases stay once they have passed the ``doubted`` age."""
        ages = 2.0 ** np.arange(_N_BANDS)[:, None]
        entered = (seen.firsts < 2 * ages) & (ages <= seen.lasts)
        survived = entered & (2 * ages <= seen.lasts)
        decided = survived | (entered & seen.ended)
        young = np.log2((doubted + 1) / ages[:, 0]).clip(0, 1)
        assumed = 2 ** -(_OLD_HAZARD + young * (_YOUNG_HAZARD - _OLD_HAZARD))
        stayed = survived @ seen.weights + _ASSUMED_CASES * assumed
        return Survival(-np.log2(stayed / (decided @ seen.weights + _ASSUMED_CASES)))

    def chances(self, ages: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Return the chance that a departure of each age, from 1 on, reaches the ``later`` one."""
        return 2 ** (self._total(ages) - self._total(later))

    def _total(self, ages: np.ndarray) -> np.ndarray:
        """Return the cumulative hazard."""
        doublings = np.log2(ages)
        count = len(self.hazards)
        within = np.interp(doublings, np.arange(count + 1), np.append(0, self.hazards.cumsum()))
        return within + self.hazards[-1] * np.maximum(doublings - count, 0)


# The limit is this multiple of the change that a series exceeds once in 50 steps. For normal noise
# that is five standard deviations.
_FACTOR = 1.5
_USUAL_SHARE = 0.98
_LEAST_FACTOR = 4.0  # median changes, which is 3.8 such deviations. It holds in a short history.
# The second is a limit on work.
_LEAST_CHANGES = 8
_MOST_CHANGES = 600
_LEAST_HEIGHT = 0.5  # limits. A lift that did not come has less, and ends with its plan.


class JumpConstants(NamedTuple):
    """A fitted model keeps its own."""

    gain: float = 0.2  # of the means from which a jump stands out
    gross: float = 2.5  # limits. A higher jump has a patience of its own.
    memory: float = 8.0  # patiences from the start of a lasting jump, in which it can be undone
    # A lift is taken not to have come if half of it is missing, and half of so many limits. It goes
    # on so while half of the second share of it is missing.
    flop: float = 0.6
    still_flopped: float = 0.6
    # The chances between which a forecast moves from the old level to the new.
    hedge: tuple[float, ...] = (0.25, 0.75)

    def hedged(self, chances: np.ndarray) -> np.ndarray:
        """Return the share of a jump that a forecast takes, given the chance that it lasts."""
        return np.interp(chances, self.hedge, (0, 1))


_CONSTANTS = JumpConstants()


def jump_limits(values: np.ndarray, robust: np.ndarray) -> np.ndarray:
    """Return the limit (n,) of each series (n, T).

    It is infinite where a series seldom moves, or is not among the ``robust`` ones.
    """
    changes = np.sort(np.abs(np.diff(values[:, -_MOST_CHANGES:], prepend=np.nan)))
    counts = (~np.isnan(changes)).sum(1)
    rows = np.arange(len(changes))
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
        values: np.ndarray,
        lifts: np.ndarray,
        limits: np.ndarray,
        patience: np.ndarray,
        constants: JumpConstants = _CONSTANTS,
    ) -> "Jumps":
        """Follow what the effects leave (n, T), given the covariates' ``lifts`` (n, T or 1)."""
        shape = values.shape
        ages, spans = np.zeros((2, *shape), np.int32)
        found = Jumps(ages, spans, np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, bool))
        if patience.any():
            series = np.ascontiguousarray(values), np.ascontiguousarray(lifts)
            loops.follow_jumps(series, limits, patience, constants[:5], tuple(found))
        return found

    def hidden(self, values: np.ndarray) -> np.ndarray:
        """Put NaN for each value that was in doubt when it came."""
        return np.where(self.ages > 0, np.nan, values)

    def have_lasted(self, rows: np.ndarray, columns: np.ndarray, steps: int) -> np.ndarray:
        """Say in which slots a jump has lasted, within so many steps up to these columns."""
        lasted = np.flatnonzero((self.ages > 0) & ~self.passed)
        firsts = rows * self.ages.shape[1]
        earliest = firsts + np.maximum(columns - steps + 1, 0)
        latest = firsts + columns
        return lasted.searchsorted(earliest) < lasted.searchsorted(latest, "right")

    @property
    def pending(self) -> np.ndarray:
        """Return a mask of the jumps that are still in doubt at the end."""
        return np.arange(self.spans.shape[1], 0, -1) <= self.spans[:, -1:]

    def set_aside(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the gross jumps that have passed, and of all that are pending."""
        sizes = np.abs(self.heights)
        passed = self.passed & (sizes > _CONSTANTS.gross * limits[:, None])
        return passed, self.pending & (sizes[:, -1:] > _LEAST_HEIGHT * limits[:, None])

    def departures(self, ends: np.ndarray, limits: np.ndarray) -> tuple[Departures, Departures]:
        """List the plain jumps and the gross ones. Those that begin together count as one."""
        doubted = (self.ages > 0) & ~self.recovering
        rows, columns = np.nonzero(doubted & (np.diff(self.spans, append=0) != 1))
        ages = self.ages[rows, columns]
        ended = self.passed[rows, columns]
        reached = ages + (~ended & (columns + 1 < self.ages.shape[1]))
        times = ends[rows] + columns - self.spans[rows, columns]
        _, which, counts = np.unique(times, return_inverse=True, return_counts=True)
        sizes = np.abs(self.heights[rows, columns]) / limits[rows]
        plain = (sizes > _LEAST_HEIGHT) & (sizes <= _CONSTANTS.gross)
        gross = sizes > _CONSTANTS.gross
        firsts = np.ones(len(ages))
        weights = 1 / counts[which]
        return (
            Departures(firsts, reached, ended, weights * plain),
            Departures(firsts, reached, ended, weights * gross),
        )


@dataclass(frozen=True)
class Belief:
    """What a panel says of its plain jumps, and of its gross ones."""

    patience: Annotated[Ints, "2"]  # the most values of a jump that are doubted
    survivals: Annotated[tuple[Survival, ...], "2"]

    @staticmethod
    def of(seen: tuple[Departures, ...], doubted: int) -> "Belief":
        """Be patient up to the first age that a quarter of the jumps go on to quadruple."""
        survivals = tuple(Survival.of(one, doubted) for one in seen)
        ages = 2 ** np.arange(max(int(np.log2(doubted + 1)) - 1, 1))
        lasting = (ages[one.chances(ages, 4 * ages) > 1 / 4] for one in survivals)
        return Belief(np.array([one.min(initial=doubted + 1) - 1 for one in lasting]), survivals)

    def chances(self, ages: np.ndarray, gross: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the chances (slots, steps) that jumps last so many more steps.

        They have these ``ages`` (slots,), which are 0 without a jump. A mask marks the ``gross``.
        """
        found = np.zeros((len(ages), len(steps)))
        for kind, (patience, survival) in enumerate(zip(self.patience, self.survivals)):
            slots = np.flatnonzero((ages > 0) & (gross == kind))
            own = ages[slots, None]
            found[slots] = survival.chances(own, np.minimum(own + steps, patience + 1).clip(own))
        return found
