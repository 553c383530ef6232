"""The predictive distribution of each forecast value: a hurdle model (Cragg, 1971)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from darts_cnc._adjustment.link import Link
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import TINY
from darts_cnc._uncertainty.surges import Surges
from darts_cnc._uncertainty.tails import MASSES, NODES, Tails
from darts_cnc._uncertainty.zeros import Zeros

_LEAST = 1e-12  # of a probability or a scale
_RARE_ZEROS = 0.2  # Below this share of zeros, their chance is moved less to meet a mean.


@dataclass(frozen=True)
class PredictiveDistribution(PerSeries):
    """With some chance a value is a *sale*, and else zero. A sale's root lies around a centre."""

    shared = ("tails", "headroom")

    tails: Tails
    headroom: float
    chances: np.ndarray  # (n, T)
    centres: np.ndarray  # (n, T)
    scales: np.ndarray  # (n, T) half the width of the 80% interval around the centre
    forecasts: np.ndarray  # (n, T) in the series' units
    added: np.ndarray  # (n, T) by a surge, in those units too
    link: Link
    zeros: Zeros
    surges: Surges
    floors: np.ndarray  # (n,)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles (n, T, k), for probabilities of that shape or of shape (k,)."""
        chances = self.chances[..., None]
        if (chances == 1).all():
            return self._sales(ndtri(probabilities))
        above = (1 - probabilities) / np.maximum(chances, TINY)
        scores = -ndtri(np.minimum(above, 1 - _LEAST))
        return np.where((above < 1) | (chances == 1), self._sales(scores), 0.0)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        """Keep these k values, as (k, 1)."""
        names = ("chances", "centres", "scales", "forecasts", "added")
        cells: dict[str, Any] = {name: getattr(self, name)[rows, columns, None] for name in names}
        none: dict[str, Any] = dict.fromkeys(cells)  # Whole rows of these would be large.
        return replace(replace(self, **none).take(rows), **cells)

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
        """Move the distribution so that these (n, T) are its means.

        What surges add to a mean goes to their size, and so leaves the other sales where they are.
        """
        chances, calm = self.surges.chances[:, None], self.surges.calm[:, None]
        calm = np.where(chances > 0, np.minimum(calm * self.forecasts, means), means)
        moved = replace(self, surges=Surges.none(len(means)))._moved(calm)
        sizes = (means - calm) / np.maximum(chances * moved.chances, _LEAST)
        return replace(moved, surges=self.surges, added=sizes)

    def _moved(self, means: np.ndarray) -> Self:
        floored = (self.floors == 0)[:, None]
        targets = self.link.transform(means / np.maximum(self.chances, _LEAST))
        # Without this limit, a low mean would be all zeros and a far tail.
        scales = np.minimum(self.scales, np.where(floored, self.tails.widest(targets), np.inf))
        centres = np.where(floored, self.tails.centres(targets, scales, 2), targets)
        # A mean that was cut off at zero is no reason to be certain.
        cut, chances = floored & (means == 0), self.chances.copy()
        centres, scales = np.where(cut, self.centres, centres), np.where(cut, self.scales, scales)
        moved = replace(self, chances=chances, centres=centres, scales=scales)
        # The chance makes up for what is left, as by rounding, but rare zeros stay rare.
        rows = np.flatnonzero(self.zeros.least)
        reached = moved.take(rows)._sales(NODES) @ MASSES * chances[rows]
        powers = np.minimum((1 - chances[rows]) / _RARE_ZEROS, 1) * ~cut[rows]
        chances[rows] = np.minimum(chances[rows] * (means[rows] / (reached + TINY)) ** powers, 1)
        return moved

    def _sales(self, scores: np.ndarray) -> np.ndarray:
        surging = scores > -ndtri(self.surges.chances)[:, None, None]
        spare = scores if scores.ndim == 3 else None  # Those of paths are large, and are used up.
        values = np.multiply(self.scales[..., None], self.tails.errors(scores, spare), spare)
        values += self.centres[..., None]
        values = self.link.inverse(values)
        np.add(values, self.added[..., None], out=values, where=surging)
        # Beyond a series' highest value, and its forecast, a value levels off within the headroom.
        bounds = np.maximum(np.abs(self.forecasts), self.link.highest[:, None])
        if len(rows := np.flatnonzero(self.floors)):  # A walk around zero has no natural size.
            ends = self.link.take(rows).inverse(np.abs(self.centres[rows]) + self.scales[rows])
            bounds[rows] = np.maximum(bounds[rows], ends)
        if len(far := np.flatnonzero(np.abs(values) > bounds[..., None])):
            own, bound = values.flat[far], bounds.ravel()[far // values.shape[2]]
            excess = self.headroom * np.tanh((np.abs(own) / bound - 1) / self.headroom)
            values.flat[far] = np.sign(own) * bound * (1 + excess)
        least = np.where(self.zeros.least > 0, self.zeros.least, self.floors)
        np.maximum(values, least[:, None, None], out=values)
        return np.rint(values, out=values, where=self.zeros.whole[:, None, None])
