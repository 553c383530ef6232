"""The power with which errors grow with something else."""

import numpy as np

from darts_cnc._uncertainty.means import TINY, row_means

_PANEL_PULL, _SERIES_PULL = 2.0, 20.0


class Power:
    """A gamma regression of absolute errors (n, T) on a logarithm, within each series."""

    def __init__(self, errors: np.ndarray, logs: np.ndarray, weights: np.ndarray) -> None:
        self._errors, self._weights = errors, weights
        self._x = logs - row_means(logs, weights)[:, None]
        self._spreads = np.einsum("nt,nt->n", self._x**2, weights)

    def of_panel(self, prior: float) -> float:
        power = prior
        for _ in range(3):
            gradient = self._gradients(power).sum() + _PANEL_PULL * (prior - power)
            power = float(np.clip(power + gradient / (self._spreads.sum() + _PANEL_PULL), -1, 1))
        return power

    def of_series(self, panel: float) -> np.ndarray:
        """(n,) one Newton step from the panel's."""
        return (panel + self._gradients(panel) / (self._spreads + _SERIES_PULL)).clip(-1, 1)

    def _gradients(self, power: float) -> np.ndarray:
        left, weights = self._errors * np.exp(-power * self._x), self._weights
        return np.einsum("nt,nt->n", left * self._x, weights) / (row_means(left, weights) + TINY)
