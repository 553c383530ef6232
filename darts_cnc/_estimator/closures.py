"""Closures: a flag whose one state always goes with a value of zero."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from darts_cnc._estimator.term import Steps
from darts_cnc._linear.per_series import PerSeries

# The zeros must be this unlikely to be chance. The bar for one series is higher: there are many.
_PANEL_CHANCE, _SERIES_CHANCE = 1e-3, 1e-6
_EXCEPTIONS = 0.01


@dataclass(frozen=True)
class Closures(PerSeries):
    shared = ("panel",)

    panel: np.ndarray  # (q, 2) whether this state of this input closes a series
    states: np.ndarray  # (n, q, 2) the same for each series

    @staticmethod
    def find(values: np.ndarray, steps: Steps, pooled: "Closures | None") -> "Closures":
        """A series that was never closed follows the panel. One that has sold then does not."""
        shape = (len(values), steps.covariates.shape[1], 2)
        counts, sales, surprise = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        known, zero = ~np.isnan(values), values == 0
        for k in np.flatnonzero(steps.current):
            x = steps.covariates[:, k]
            in_state = np.stack([x == 0, x == 1], axis=1)
            flag = (in_state.any(1) | np.isnan(x)).all(1)[:, None]
            counts[:, k], zeros = (
                (in_state & known[:, None]).sum(2),
                (in_state & zero[:, None]).sum(2),
            )
            sales[:, k] = np.where(flag, counts[:, k] - zeros, np.maximum(counts[:, k], 1))
            otherwise = (zeros[:, ::-1] + 1) / (counts[:, k, ::-1] + 1)
            surprise[:, k] = -zeros * np.log(otherwise)
        surprise *= sales == 0
        if pooled is None:
            always = sales.sum(0) <= _EXCEPTIONS * counts.sum(0)
            panel = always & (surprise.sum(0) > -np.log(_PANEL_CHANCE))
        else:
            panel = pooled.panel
        return Closures(panel, (panel & (sales == 0)) | (surprise > -np.log(_SERIES_CHANCE)))

    @staticmethod
    def find_own(values: np.ndarray, steps: Steps) -> "Closures":
        """Only those that a series shows by itself."""
        none = np.zeros((0, steps.covariates.shape[1], 2), bool)
        return Closures.find(values, steps, Closures(np.zeros(none.shape[1:], bool), none))

    def closed(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        """(n, T)."""
        closed = np.zeros((len(rows), steps.covariates.shape[2]), bool)
        for _, by_input in self.causes(steps, rows):
            closed |= by_input
        return closed

    def causes(self, steps: Steps, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each input that can close a series, and where it does (n, T)."""
        for k, state in np.argwhere(self.states.any(0)):
            seen = True if steps.unseen is None else steps.unseen[k] == 0
            yield k, (steps.covariates[:, k] == state) & self.states[rows, k, state, None] & seen

    def hidden(self, values: np.ndarray, steps: Steps, rows: np.ndarray) -> np.ndarray:
        """The values with NaN where closed, and where a zero comes without its flag."""
        closed = self.closed(steps, rows)
        for k in np.flatnonzero(self.states.any((0, 2))):
            unflagged = np.isnan(steps.covariates[:, k]) & (values == 0)
            closed |= unflagged & self.states[rows, k].any(1, keepdims=True)
        return np.where(closed, np.nan, values) if closed.any() else values
