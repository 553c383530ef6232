"""What one call of ``fit``, ``predict`` or a backtest carries through the package."""

import copy
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from darts_cnc._runtime.batches import Runner
from darts_cnc._runtime.caveats import Caveats

# Keyword arguments that are handed on unread, to Darts or to a model of the user's.
Options: TypeAlias = dict[str, Any]
RandomState: TypeAlias = int | np.random.RandomState | None


@dataclass(frozen=True)
class Call:
    """Where its work runs, and what its one warning will say."""

    runner: Runner = Runner()
    caveats: Caveats = field(default_factory=Caveats)


def seed_of(random_state: RandomState) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(copy.deepcopy(random_state).randint(2**31))
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(random_state, int | np.integer) or not 0 <= random_state < 2**32:
        raise ValueError(f"`random_state` must be None or in [0, 2**32), not {random_state!r}.")
    return int(random_state)
