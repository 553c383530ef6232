"""Closures: a flag among the covariates, one state of which always goes with a value of zero."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from darts_cnc._default.exogenous import Exogenous
from darts_cnc._numerics.records import Flags, PerSeries

# These are p-values for zeros that come by chance. One series needs a lower one, as there are many.
_PANEL_CHANCE = 1e-3
_SERIES_CHANCE = 1e-6
_OCCASIONS = 3  # separate runs of zeros. One may be a stock-out, or the time before a launch.
_EXCEPTIONS = 0.01  # the share of a panel's closed steps that may have a sale, as by a wrong flag


@dataclass(frozen=True)
class Closures(PerSeries):
    panel: Annotated[Flags, "Inputs states"]  # whether this state of this input closes a series
    states: Annotated[Flags, "n Inputs states"]  # the same for each series

    @staticmethod
    def find(values: np.ndarray, exogenous: Exogenous, panel: np.ndarray | None) -> "Closures":
        """Test each state of each flag against the rate of zeros in its other state.

        A series that was never in a state follows the ``panel``, and one that has sold in it
        does not. Without a ``panel``, these series stand for it.
        """
        shape = (len(values), exogenous.covariates.shape[1], 2)
        counts, sales, evidence, occasions = np.zeros((4, *shape))
        known = ~np.isnan(values)
        zero = values == 0
        for k in np.flatnonzero(exogenous.current):
            x = exogenous.covariates[:, k]
            in_state = np.stack([x == 0, x == 1], axis=1)
            flag = (in_state.any(1) | np.isnan(x)).all(1)[:, None]
            counts[:, k] = (in_state & known[:, None]).sum(2)
            closed = in_state & zero[:, None]
            zeros = closed.sum(2)
            rows = np.flatnonzero((zeros.astype(bool) & (zeros == counts[:, k])).any(1))
            if len(rows):
                occasions[rows, k] = _occasions(closed[rows], (known & ~zero)[rows])
            sales[:, k] = np.where(flag, counts[:, k] - zeros, np.maximum(counts[:, k], 1))
            otherwise = (zeros[:, ::-1] + 1) / (counts[:, k, ::-1] + 1)
            evidence[:, k] = -zeros * np.log(otherwise)
        evidence *= sales == 0
        if panel is None:
            always = sales.sum(0) <= _EXCEPTIONS * counts.sum(0)
            always &= occasions.sum(0) >= _OCCASIONS
            panel = always & (evidence.sum(0) > -np.log(_PANEL_CHANCE))
        own = (evidence > -np.log(_SERIES_CHANCE)) & (occasions >= _OCCASIONS)
        return Closures(panel, (panel & (sales == 0)) | own)

    def closed(self, exogenous: Exogenous) -> np.ndarray:
        """Return a mask (n, T) of the closed steps."""
        closed = np.zeros((len(self.states), exogenous.count), bool)
        for _, by_input in self.causes(exogenous):
            closed |= by_input
        return closed

    def causes(self, exogenous: Exogenous) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each input that can close a series, and a mask (n, T) of where it does."""
        for k, state in np.argwhere(self.states.any(0)):
            seen = True if exogenous.unseen is None else exogenous.unseen[k] == 0
            yield k, (exogenous.covariates[:, k] == state) & self.states[:, k, state, None] & seen

    def hidden(self, values: np.ndarray, exogenous: Exogenous) -> np.ndarray:
        """Return the values with NaN where closed, and where a zero's flag is unknown."""
        closed = self.closed(exogenous)
        for k in np.flatnonzero(self.states.any((0, 2))):
            unflagged = np.isnan(exogenous.covariates[:, k]) & (values == 0)
            closed |= unflagged & self.states[:, k].any(1, keepdims=True)
        return np.where(closed, np.nan, values) if closed.any() else values


def _occasions(closed: np.ndarray, sold: np.ndarray) -> np.ndarray:
    """Count the stretches (n, 2) of closed steps (n, 2, T) between which there is a sale (n, T)."""
    sales = np.maximum.accumulate(closed * (1 + sold.cumsum(1))[:, None], 2)
    return np.count_nonzero(np.diff(sales, prepend=0), 2)
