"""The link ``g``: the scale on which a series is linear."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._linear.per_series import PerSeries


@dataclass(frozen=True)
class Link(PerSeries):
    """The identity or the square root, which keeps the sign of a value that turns negative."""

    root: np.ndarray  # (n,)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """``values`` is (n, ...), and is left as it is."""
        if not self.root.any():
            return values
        linked = np.abs(values)
        np.copysign(np.sqrt(linked, out=linked), values, out=linked)
        linked[~self.root] = values[~self.root]
        return linked

    def back(self, values: np.ndarray) -> np.ndarray:
        """Undo `forward`, in place."""
        if self.root.any():
            root = self.root.reshape(-1, *[1] * (values.ndim - 1))
            np.multiply(values, np.abs(values), out=values, where=root)
        return values
