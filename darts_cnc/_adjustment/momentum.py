"""Momentum: how growth has lately departed from the steady one. It is Holt's damped slope.

With the changes ``Δx`` of what the effects and the steady growth leave, and each series' gain β,

    slope[t] = (1 - β / 2) slope[t - 1] + β (Δx[t] - slope[t - 1])

Nothing looks ahead, so the slope goes on moving after the fit.
"""

from dataclasses import dataclass

import numpy as np

from darts_cnc._adjustment.drift import GAINS, fading
from darts_cnc._adjustment.smoothing import decayed_sums
from darts_cnc._linear.batch import known_means
from darts_cnc._linear.normal_means import grid_posteriors
from darts_cnc._linear.per_series import PerSeries

# Frozen: saved models' forecasts depend on it. A slope fades at this share of its gain.
_REVERSION = 0.5

_JUMP = 3.0  # mean absolute changes. A larger one is a shift of the level.
_HORIZON, _HALF_LIFE = 12, 300  # steps, over which a gain is judged, and its evidence halves


@dataclass(frozen=True)
class Momentum(PerSeries):
    shared = ("panel",)

    panel: np.ndarray  # (candidates,) the share of series that have each gain
    gains: np.ndarray  # (n,)
    limits: np.ndarray  # (n,) of a change

    @staticmethod
    def none(n: int) -> "Momentum":
        return Momentum(np.zeros(0), np.zeros(n), np.zeros(n))

    @staticmethod
    def of(values: np.ndarray, sizes: np.ndarray, panel: np.ndarray | None) -> "Momentum":
        """Estimate each gain by how well its slope predicts the rise of the values (n, T).

        Without a ``panel``, these clusters stand for it. The errors are taken to be Laplace's.
        """
        values = values[:, -4 * _HALF_LIFE :]
        limits = _JUMP * np.nan_to_num(known_means(np.abs(np.diff(values))))
        rises, changes = values[:, _HORIZON:] - values[:, :-_HORIZON], _changes(values, limits)
        known = ~np.isnan(rises)
        rises, changes = np.where(known, rises, 0), changes[:, : max(known.shape[1] - 1, 0)].copy()
        weights = known * fading(known.sum(1), known.shape[1], _HALF_LIFE)
        losses = []
        for gain, lasting in zip(GAINS, _lasting(GAINS, np.array([_HORIZON - 1]))):
            errors = decayed_sums(changes, _kept(gain))[:, : known.shape[1]]
            errors *= -gain * lasting
            errors += rises
            losses.append(np.einsum("nt,nt->n", weights, np.abs(errors, out=errors)))
        counts = weights.sum(1) / (_HORIZON / 2)  # The rises overlap.
        shares, found = grid_posteriors((-counts * np.log(np.add(losses, 1e-9))).T, sizes, panel)
        return Momentum(shares, found @ GAINS, limits)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the slope (n, T + 1) before each of the values (n, T), and after the last."""
        if not self.gains.any():
            return np.broadcast_to(0.0, (len(values), values.shape[1] + 1))
        return decayed_sums(self.gains[:, None] * _changes(values, self.limits), _kept(self.gains))

    def gained(self, slopes: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Return how far slopes (n, origins) carry a forecast by each of these offsets."""
        return slopes[..., None] * _lasting(self.gains, ahead)[:, None]


def _changes(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return the change (n, T) into each step, within its limit, or zero if it is unknown."""
    changes = np.zeros(values.shape)
    np.subtract(values[:, 1:], values[:, :-1], out=changes[:, 1:])
    changes[np.isnan(changes)] = 0
    return changes.clip(-limits[:, None], limits[:, None])


def _kept(gains: np.ndarray) -> np.ndarray:
    return 1 - (1 + _REVERSION) * gains


def _lasting(gains: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Return ``1 + d + ... + d**h`` (n, offsets), for the share d of a slope that lasts a step."""
    return ((1 - _REVERSION * gains[:, None]) ** np.arange(ahead[-1] + 1.0)).cumsum(1)[:, ahead]
