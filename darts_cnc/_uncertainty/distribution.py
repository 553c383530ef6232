"""The distribution of each forecast value."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from darts_cnc._adjustment.link import Link
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import TINY
from darts_cnc._uncertainty.tails import MASSES, NODES, Tails
from darts_cnc._uncertainty.zeros import Zeros

_LEAST_LEVEL = 1e-12
_RARE_ZEROS = 0.2


@dataclass(frozen=True)
class Distribution(PerSeries):
    """With some chance a value is not zero. Its root then lies around a centre."""

    shared = ("tails",)

    tails: Tails
    chances: np.ndarray  # (n, T)
    centres: np.ndarray  # (n, T)
    scales: np.ndarray  # (n, T) half the width of the 80% interval around the centre


@dataclass(frozen=True)
class PredictiveDistribution:
    """A distribution, with all that brings it back to the series' units."""

    of_roots: Distribution
    link: Link
    zeros: Zeros
    floors: np.ndarray  # (n,)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(n, T, k), for levels of that shape or of shape (k,)."""
        chances = self.of_roots.chances[..., None]
        if (chances == 1).all():
            return self._sales(ndtri(levels))
        above = (1 - levels) / np.maximum(chances, TINY)
        scores = -ndtri(np.minimum(above, 1 - _LEAST_LEVEL))
        return np.where((above < 1) | (chances == 1), self._sales(scores), 0.0)

    def scores(self, values: np.ndarray) -> np.ndarray:
        """(n, T) normal scores. That of a zero is the mean of all that it could be."""
        own = self.of_roots
        scores = own.tails.scores(self.errors(values)).clip(-3, 3)
        zero = (1 - own.chances).clip(_LEAST_LEVEL, 1 - _LEAST_LEVEL)
        of_zero = -np.exp(-(ndtri(zero) ** 2) / 2) / np.sqrt(2 * np.pi) / zero
        of_sale = ndtri(zero + (1 - zero) * ndtr(scores))
        return np.where(np.isnan(scores) & (values == 0), of_zero, of_sale).clip(-3, 3)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """(n, T) in units of the scale. NaN for a zero that is left to chance."""
        errors = self.link.transform(self.zeros.hidden(values)) - self.of_roots.centres
        return errors / np.maximum(self.of_roots.scales, _LEAST_LEVEL)

    def above_least(self) -> "PredictiveDistribution":
        """Moved down by as much as the floor of the least sale lifts the mean root."""
        rows, own = np.flatnonzero(self.zeros.least), self.of_roots
        least = self.link.take(rows).transform(self.zeros.least[rows, None])
        centres = own.centres.copy()
        excess = np.maximum(centres[rows] - least, 0)
        centres[rows] = least + own.tails.centres(excess, own.scales[rows], 1)
        return replace(self, of_roots=replace(own, centres=centres))

    def with_means(self, means: np.ndarray) -> "PredictiveDistribution":
        """Moved so that these (n, T) are its means."""
        own, floored = self.of_roots, (self.floors == 0)[:, None]
        targets = self.link.transform(means / np.maximum(own.chances, _LEAST_LEVEL))
        # Else a low mean would be all zeros, and a far tail.
        scales = np.minimum(own.scales, np.where(floored, own.tails.widest(targets), np.inf))
        centres = np.where(floored, own.tails.centres(targets, scales, 2), targets)
        chances = np.where(floored & (means == 0), 0, own.chances)
        moved = replace(self, of_roots=Distribution(own.tails, chances, centres, scales))
        # The chance makes up for what is left, as by rounding, but rare zeros stay rare.
        rows = np.flatnonzero(self.zeros.least)
        reached = moved._take(rows)._sales(NODES) @ MASSES * chances[rows]
        powers = np.minimum((1 - chances[rows]) / _RARE_ZEROS, 1)
        chances[rows] = np.minimum(chances[rows] * (means[rows] / (reached + TINY)) ** powers, 1)
        return moved

    def _take(self, rows: np.ndarray) -> "PredictiveDistribution":
        roots, link, zeros = self.of_roots.take(rows), self.link.take(rows), self.zeros.take(rows)
        return PredictiveDistribution(roots, link, zeros, self.floors[rows])

    def _sales(self, scores: np.ndarray) -> np.ndarray:
        own, zeros = self.of_roots, self.zeros
        spare = scores if scores.ndim == 3 else None  # Those of paths are large, and are used up.
        values = np.multiply(own.scales[..., None], own.tails.errors(scores, spare), spare)
        values += own.centres[..., None]
        values = self.link.inverse(values)
        least = np.where(zeros.least > 0, zeros.least, self.floors)
        np.maximum(values, least[:, None, None], out=values)
        return np.rint(values, out=values, where=zeros.whole[:, None, None])
