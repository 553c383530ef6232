"""The predictive distribution of each forecast value: a hurdle model (Cragg, 1971)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from darts_cnc._adjustment.link import Link
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import TINY
from darts_cnc._uncertainty.tails import MASSES, NODES, Tails
from darts_cnc._uncertainty.zeros import Zeros

_LEAST = 1e-12  # of a probability or a scale
_RARE_ZEROS = 0.2  # Below this share of zeros, their chance is moved less to meet a mean.


@dataclass(frozen=True)
class PredictiveDistribution(PerSeries):
    """With some chance a value is a *sale*, and else zero. A sale's root lies around a centre."""

    shared = ("tails",)

    tails: Tails
    chances: np.ndarray  # (n, T)
    centres: np.ndarray  # (n, T)
    scales: np.ndarray  # (n, T) half the width of the 80% interval around the centre
    link: Link
    zeros: Zeros
    floors: np.ndarray  # (n,)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles (n, T, k), for probabilities of that shape or of shape (k,)."""
        chances = self.chances[..., None]
        if (chances == 1).all():
            return self._sales(ndtri(probabilities))
        above = (1 - probabilities) / np.maximum(chances, TINY)
        scores = -ndtri(np.minimum(above, 1 - _LEAST))
        return np.where((above < 1) | (chances == 1), self._sales(scores), 0.0)

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Return the errors (n, T) in units of the scale, and NaN for a zero that chance gives."""
        errors = self.link.transform(self.zeros.hidden(values)) - self.centres
        return errors / np.maximum(self.scales, _LEAST)

    def above_least(self) -> Self:
        """Move the centres down by as much as the floor of the least sale lifts the mean root."""
        rows, centres = np.flatnonzero(self.zeros.least), self.centres.copy()
        least = self.link.take(rows).transform(self.zeros.least[rows, None])
        excess = np.maximum(centres[rows] - least, 0)
        centres[rows] = least + self.tails.centres(excess, self.scales[rows], 1)
        return replace(self, centres=centres)

    def with_means(self, means: np.ndarray) -> Self:
        """Move the distribution so that these (n, T) are its means."""
        floored = (self.floors == 0)[:, None]
        targets = self.link.transform(means / np.maximum(self.chances, _LEAST))
        # Without this limit, a low mean would be all zeros and a far tail.
        scales = np.minimum(self.scales, np.where(floored, self.tails.widest(targets), np.inf))
        centres = np.where(floored, self.tails.centres(targets, scales, 2), targets)
        chances = np.where(floored & (means == 0), 0, self.chances)
        moved = replace(self, chances=chances, centres=centres, scales=scales)
        # The chance makes up for what is left, as by rounding, but rare zeros stay rare.
        rows = np.flatnonzero(self.zeros.least)
        reached = moved.take(rows)._sales(NODES) @ MASSES * chances[rows]
        powers = np.minimum((1 - chances[rows]) / _RARE_ZEROS, 1)
        chances[rows] = np.minimum(chances[rows] * (means[rows] / (reached + TINY)) ** powers, 1)
        return moved

    def _sales(self, scores: np.ndarray) -> np.ndarray:
        spare = scores if scores.ndim == 3 else None  # Those of paths are large, and are used up.
        values = np.multiply(self.scales[..., None], self.tails.errors(scores, spare), spare)
        values += self.centres[..., None]
        values = self.link.inverse(values)
        least = np.where(self.zeros.least > 0, self.zeros.least, self.floors)
        np.maximum(values, least[:, None, None], out=values)
        return np.rint(values, out=values, where=self.zeros.whole[:, None, None])
