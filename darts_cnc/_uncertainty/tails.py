"""The shape of errors: Johnson's SU, which runs from the normal to heavy tails."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

CENTRAL, WIDE = 0.8, 0.95  # the two intervals whose coverage is calibrated
_WEIGHTS = np.linspace(0.05, 1.2, 47)  # from all but normal to about Student's t with 2 degrees
_LOWEST_CENTRE = 0.25  # in scales above zero
# This is a quadrature rule for means over a normal score.
NODES = np.linspace(-4.5, 4.5, 37)
MASSES = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


@dataclass(frozen=True)
class Tails:
    """An error is ``sinh(weight * z)`` of a normal score z, scaled so that 80% lie within 1."""

    weight: float

    @staticmethod
    def with_ratio(ratio: float) -> "Tails":
        """Return the nearest tails whose 95% interval is so many times as wide as the 80% one."""
        central, wide = (np.sinh(_WEIGHTS * ndtri((1 + share) / 2)) for share in (CENTRAL, WIDE))
        return Tails(float(np.interp(ratio, wide / central, _WEIGHTS)))

    def errors(self, scores: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Turn normal scores into errors."""
        errors = np.multiply(self.weight, scores, out)
        unit = np.sinh(self.weight * ndtri((1 + CENTRAL) / 2))
        return np.divide(np.sinh(errors, out=errors), unit, out=errors)

    def widest(self, targets: np.ndarray) -> np.ndarray:
        """Return the largest scales at which these root mean squares leave most values above 0."""
        return targets / np.sqrt(np.maximum(_LOWEST_CENTRE + self.errors(NODES), 0) ** 2 @ MASSES)

    def centres(self, targets: np.ndarray, scales: np.ndarray, power: int) -> np.ndarray:
        """Return the c for which ``max(c + scales * error, 0)`` has the mean ``targets``.

        With a power of 2 in place of 1, that is its root mean square.
        """
        errors, grid = self.errors(NODES), np.sinh(np.linspace(-3, 3, 241))
        grid = grid[grid > -errors[-1]]
        reached = (np.maximum(grid[:, None] + errors, 0) ** power @ MASSES) ** (1 / power)
        ratios = np.divide(targets, scales, out=np.full(targets.shape, np.inf), where=scales > 0)
        # Far from zero nothing is cut off, and the variance simply adds to the square.
        far = np.maximum(ratios, reached[-1])
        shifted = targets * np.sqrt(1 - (power - 1) * (errors**2 @ MASSES) / far / far)
        return np.where(ratios < far, scales * np.interp(ratios, reached, grid), shifted)
