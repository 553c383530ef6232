"""How long departures last: a life table, by ages that double.

A departure that has reached the age ``2**b`` reaches ``2**(b + 1)`` with the chance
``2**-hazard[b]``. Between those ages the chance falls as a power of the age, and the last hazard
holds for all greater ages. The chances are the panel's own, as in Kaplan and Meier's estimate, with
a few assumed cases added.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_N_BANDS = 12
_ASSUMED_CASES = 8.0
# Of the assumed cases, a young one passes three times in four as its age doubles. One that has
# lasted beyond doubt all but stays.
_YOUNG_HAZARD, _OLD_HAZARD = 2.0, 0.03
_DOUBTED_DAYS, _DOUBTED_STEPS = 14, 7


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
    hazards: np.ndarray  # (bands,)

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
        doublings, count = np.log2(ages), len(self.hazards)
        within = np.interp(doublings, np.arange(count + 1), np.append(0, self.hazards.cumsum()))
        return within + self.hazards[-1] * np.maximum(doublings - count, 0)
