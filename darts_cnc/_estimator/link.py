"""The link ``g``: the scale on which effects add up, and compare between series."""

import math
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._linear.batch import mean_and_scale
from darts_cnc._linear.per_series import PerSeries

# Frozen: saved models' forecasts depend on it.
_KNEE = 0.05  # of the mean. Below it the logarithm turns straight, so that it takes zeros.

_MOST_NEGATIVE = 0.05
_STEADIEST, _STEPS_FOR_STRETCH = 30.0, 8
_TOP = 2.0
_RATIOS = 0.2, 5.0
_SPARSE = 0.3


def sparse(values: np.ndarray) -> np.ndarray:
    """Which series are often zero, and never negative."""
    if not (zero := values == 0).any():
        return np.zeros(len(values), bool)
    often_zero = zero.sum(1) > _SPARSE * (~np.isnan(values)).sum(1)
    return often_zero & ~(values < 0).any(1)


@dataclass(frozen=True)
class Link(PerSeries):
    """The identity, a square root or a logarithm. On each, 0.01 is about 1% of the series' mean.

    The logarithm turns straight again far above all that a series has shown. So an effect or a
    drift that is carried beyond its evidence grows as a line, and not as an exponential.
    """

    power: np.ndarray  # (n,) 1, 0.5 or 0
    size: np.ndarray  # (n,) the mean absolute value
    stretch: np.ndarray  # (n,) above 1 for a series so steady that 1% would be a huge change
    top: np.ndarray  # (n,) over the size

    @staticmethod
    def of(values: np.ndarray, power: float, sparse_power: float) -> "Link":
        """A series that is often negative keeps the identity. NaN marks missing values."""
        known, x = 1.0 * ~(missing := np.isnan(values)), np.where(missing, 0, values)
        counts = np.maximum(known.sum(1), 1)
        size = np.abs(x).sum(1) / counts
        size[size == 0] = 1
        positive = (x < 0).sum(1) <= _MOST_NEGATIVE * counts
        stretch = np.maximum(size / (_STEADIEST * mean_and_scale(x, known)[1]), 1)
        top = _TOP * np.maximum(np.abs(x).max(1) / size, 1)
        powers = np.where(sparse(values), sparse_power, power)
        return Link(np.where(positive, powers, 1.0), size, stretch, top)

    def like(self, others: "Link", values: np.ndarray) -> "Link":
        """A few values may be steady by chance. Then the stretch is that of the others."""
        few = (~np.isnan(values)).sum(1) < _STEPS_FOR_STRETCH
        return replace(self, stretch=np.where(few, np.median(others.stretch), self.stretch))

    def resized(self, values: np.ndarray, effects: np.ndarray) -> "Link":
        """With the size that the values (n, T) would have had without these effects.

        A history that lies within one trough of the year is not the size of its series.
        """
        known = ~np.isnan(values)
        usual = self.back(self.forward(self.size[:, None]) + effects) / self.size[:, None]
        ratios = ((usual * known).sum(1) / np.maximum(known.sum(1), 1)).clip(*_RATIOS)
        ratios[(values < 0).any(1) | ~known.any(1)] = 1
        return replace(self, size=self.size / ratios, top=np.maximum(self.top * ratios, _TOP))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Of (n, T)."""
        x = values / self.size[:, None]
        for rows in _rows(self.power == 0.5):
            roots = np.sqrt(np.abs(part := x[rows]))
            x[rows] = np.copysign(np.add(roots, roots, out=roots), part, out=roots)
        for rows in _rows(self.power == 0):
            top = self.top[rows, None]
            inside = np.maximum(np.minimum(x[rows], top), -top)
            x[rows] = np.arcsinh(inside / _KNEE) + (x[rows] - inside) / top
        if (self.stretch != 1).any():
            x *= self.stretch[:, None]
        return x

    def back(self, linked: np.ndarray) -> np.ndarray:
        """Undo `forward`, in place. ``linked`` is (n, ...) and contiguous."""
        x, roots = linked.reshape(len(linked), math.prod(linked.shape[1:])), self.power == 0.5
        if (self.stretch != 1).any():
            x /= self.stretch[:, None]
        for rows in _rows(roots):
            x[rows] *= np.abs(x[rows])
        for rows in _rows(self.power == 0):
            top = self.top[rows, None]
            inside = np.maximum(np.minimum(x[rows], limit := np.arcsinh(top / _KNEE)), -limit)
            grown = np.exp(inside)  # NumPy's `sinh` takes three times as long.
            x[rows] = (grown - 1 / grown) * (_KNEE / 2) + (x[rows] - inside) * top
        x *= np.where(roots, self.size / 4, self.size)[:, None]
        return x.reshape(linked.shape)


def _rows(chosen: np.ndarray) -> list[slice | np.ndarray]:
    """An index for them, if there are any. A slice spares a copy."""
    return [] if not chosen.any() else [slice(None) if chosen.all() else chosen]
