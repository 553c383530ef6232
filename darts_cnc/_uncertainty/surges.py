"""Rare values far above their forecast, such as bulk orders. They get a chance of their own."""

from dataclasses import dataclass

import numpy as np

from darts_cnc._linear.per_series import PerSeries
from darts_cnc._uncertainty.means import TINY

SURGE = 8.0  # mean absolute errors


@dataclass(frozen=True)
class Surges(PerSeries):
    chances: np.ndarray  # (n,) that a sale is one
    sizes: np.ndarray  # (n,) what one adds, over the forecast
    calm: np.ndarray  # (n,) the mean of the other values, over the forecast

    @staticmethod
    def none(n: int) -> "Surges":
        return Surges(np.zeros(n), np.zeros(n), np.ones(n))

    @staticmethod
    def of(values: np.ndarray, fits: np.ndarray, surges: np.ndarray) -> "Surges":
        """Measure the ``surges``, a mask (n, T). A value or fit that is NaN does not count."""
        known = ~np.isnan(values + fits)
        others, counts = known & ~surges, surges.sum(1)
        usual = np.where(known, fits, 0).sum(1) / np.maximum(known.sum(1), 1)
        counts = counts * (usual > 0)
        sizes = np.where(surges, values - fits, 0).sum(1) / np.where(counts, counts * usual, np.inf)
        sums, fitted = (np.where(others, one, 0).sum(1) for one in (values, fits))
        calm = np.where(counts * fitted > 0, sums / (fitted + TINY), 1)
        return Surges(counts / np.maximum((known & (values > 0)).sum(1), 1), sizes, calm)
