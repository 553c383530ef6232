"""What an adjustment leaves of the training series, and all that the dynamics see of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from darts_cnc._linear.batch import Batch
from darts_cnc._linear.var import Var
from darts_cnc._runtime.memo import Memo


@dataclass(frozen=True)
class Remainder:
    """The remainder of n series is ``mean + scale * batch.values``, with its gaps filled."""

    batch: Batch
    mean: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)
    centred: bool  # If not, it departs from a moving level, and a model must return to zero.
    most_persistence: float  # the sum of own lag coefficients above which that level runs away
    robust: np.ndarray  # (n,) the series whose large errors a fit may clip
    held_out: int  # the last steps, from which a fit may not learn
    # (n, P) a season that was taken out, by the phase of the panel's clock. It is given only where
    # it rests on so few periods that the dynamics do well to doubt it.
    season: np.ndarray | None
    shared_work: Memo = field(default_factory=Memo)  # for fits that differ only in their settings

    @cached_property
    def training(self) -> Batch:
        """Return the steps from which a fit may learn."""
        return self.batch.without_last(self.held_out) if self.held_out else self.batch

    def blank_var(self) -> Var:
        """Return a vector autoregression without terms, which forecasts the mean."""
        blank = Var.without_edges(self.batch.lags, self.batch.ahead, self.batch.sizes)
        return replace(blank, mean=self.mean, scale=self.scale)
