"""Mean reversion: where a level's own moves seldom last, it is drawn toward a slower mean of it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from darts_cnc._adjustment.smoothing import decayed_sums
from darts_cnc._linear.batch import known_means, known_medians
from darts_cnc._linear.per_series import PerSeries

# Frozen: saved models' forecasts depend on it. The slower mean has so many times the half-life.
_SLOWER = 8

_SHARES = np.linspace(0, 0.7, 15)  # the candidates
_REACH = 6.0  # median gaps. A wider gap is a shift, of which the share says nothing.
_LEAST_HORIZON = 12  # steps. What reverts sooner is for the lags to follow.
_MOST_STEPS = 500  # a limit on work


@dataclass(frozen=True)
class Reversion(PerSeries):
    """A *gap* is the slower mean less the level. A share of it is added to the level."""

    shared: ClassVar[tuple[str, ...]] = ("share",)

    share: float
    reaches: np.ndarray  # (n,) the widest gap that counts

    @staticmethod
    def none(n: int) -> "Reversion":
        return Reversion(0.0, np.zeros(n))

    @staticmethod
    def of(
        values: np.ndarray, levels: np.ndarray, half_life: float, share: float | None
    ) -> "Reversion":
        """Fit it to values and their levels (n, T). Without a ``share``, they stand for the panel.

        The share is the slope of the level's errors a half-life later on the gaps, by least
        absolute errors. That is a weighted median of their ratios.
        """
        later = round(min(max(half_life, _LEAST_HORIZON), values.shape[1] / 4))
        if share == 0 or half_life == np.inf or not later:
            return Reversion.none(len(values))
        gaps = _gaps(values, levels, half_life) + 0 * values
        reaches = _REACH * np.nan_to_num(known_medians(np.abs(gaps[:, -_MOST_STEPS:])))
        if share is None:
            gaps, levels = (one[:, -_MOST_STEPS - later : -later] for one in (gaps, levels))
            errors = values[:, -gaps.shape[1] :] - levels
            weights = np.abs(gaps) / (known_means(np.abs(errors))[:, None] + 1e-9)
            counted = (weights > 1e-6) & ~np.isnan(errors)
            passed = np.searchsorted(_SHARES[1:], errors[counted] / gaps[counted])
            below = np.bincount(passed, weights[counted], len(_SHARES)).cumsum()
            share = float(_SHARES[np.searchsorted(below, below[-1] / 2)])
        return Reversion(share, reaches)

    def apply(self, departures: np.ndarray, levels: np.ndarray, half_life: float) -> None:
        """Move the levels (n, T), and the values' departures from them, in place."""
        if self.share:
            reaches = self.reaches[:, None]
            pulls = self.share * _gaps(departures, levels, half_life).clip(-reaches, reaches)
            levels += pulls
            departures[:, 1:] -= pulls[:, :-1]


def _gaps(values: np.ndarray, levels: np.ndarray, half_life: float) -> np.ndarray:
    """Return the gaps (n, T). Only the levels at known values count."""
    known, kept = ~np.isnan(values), 0.5 ** (1 / _SLOWER / half_life)
    sums, weights = (decayed_sums(one, kept)[:, 1:] for one in (known * levels, known))
    return np.divide(sums, weights, out=levels.copy(), where=weights > 1e-200) - levels
