"""Zeros, and values far above their forecast. Each has a chance of its own."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.special import expit

from darts_cnc._default.effects.link import small_counts
from darts_cnc._numerics.arrays import TINY, row_means, without_missing
from darts_cnc._numerics.records import Flags, Floats, PerSeries

# Rarer zeros are left to the tails.
_LEAST_ZEROS = 2
_LEAST_SHARE = 0.01
_POISSON = np.array([0.0, 1.0])  # The odds of a rare sale are its mean.
# These are prior precisions of the intercept and the slope, around the panel's and around that.
_SERIES_PENALTY = np.array([1.0, 10.0])
_PANEL_PENALTY = np.array([0.1, 0.1])
# Of a damped Newton's method.
_NEWTON_STEPS = 8
_LONGEST_STEP = 1.5
_SETTLED = 1e-4
_PRIOR_SALES = 2.0  # A lift of 1 counts as so many sales.


@dataclass(frozen=True)
class Zeros(PerSeries):
    """The log odds of a sale are a line in the logarithm of the forecast."""

    panel: Annotated[Floats, "2"]  # intercept and slope
    lines: Annotated[Floats, "n 2"]
    least: Annotated[Floats, "n"]  # the smallest sale; 0 for a series that is seldom zero
    lone: Annotated[Floats, "n"]  # a typical sale next to a zero
    lifts: Annotated[Floats, "n"]  # factors that make the fitted sizes of sales unbiased
    whole: Annotated[Flags, "n"]  # whether sales are small whole numbers
    knee: float = 0.02  # of a sale. Smaller forecasts are all alike.

    @staticmethod
    def of(
        values: np.ndarray, fits: np.ndarray, weights: np.ndarray, prior: "Zeros | None"
    ) -> "Zeros":
        """Fit nonnegative values and their fits (n, T). Without a ``prior``, they are the panel."""
        n = len(values)
        zero = values == 0
        often = zero.sum(1) >= np.maximum(_LEAST_ZEROS, _LEAST_SHARE * (values >= 0).sum(1))
        rows = np.flatnonzero(often & (values > 0).any(1))
        values = values[rows]
        fits = fits[rows]
        weights = weights[rows]
        zero = zero[rows]
        sold = values > 0
        beside = np.pad(zero, ((0, 0), (1, 1)))
        roots = np.sqrt(np.nan_to_num(values))
        least = np.where(sold, values, np.inf).min(1)
        lone = row_means(roots, 1.0 * (sold & (beside[:, :-2] | beside[:, 2:]))) ** 2
        lone = np.maximum(lone, least)

        x, known = without_missing(
            np.log(fits / lone[:, None] + Zeros.knee) + 0 * values, np.sqrt(weights)
        )
        as_one = x.reshape(1, -1), sold.reshape(1, -1), known.reshape(1, -1)
        panel = prior.panel if prior else _logistic(*as_one, _POISSON, _PANEL_PENALTY)[0]
        lines = _logistic(x, sold, known, panel, _SERIES_PENALTY)
        found = Zeros(panel, lines, least, lone, np.ones(len(rows)), small_counts(values))

        sizes, known = without_missing(np.sqrt(found.sales(fits)[1]), weights * sold)
        assumed = _PRIOR_SALES * np.sqrt(lone)
        lifts = ((roots * known).sum(1) + assumed) / ((sizes * known).sum(1) + assumed + TINY)
        return replace(found, lifts=lifts.clip(0.3, 3) ** 2)._among(rows, n)

    def _among(self, rows: np.ndarray, n: int) -> "Zeros":
        arrays: dict = {
            k: np.zeros((n, *one.shape[1:]), one.dtype) for k, one in self.arrays().items()
        }
        for name, array in self.arrays().items():
            arrays[name][rows] = array
        return replace(self, **arrays)

    def sales(self, forecasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance (n, T) that each value is not zero, and its size if so."""
        chances = np.ones(forecasts.shape)
        sizes = forecasts.copy()
        rows = np.flatnonzero(self.least)
        own = self.take(rows)
        expected = np.maximum(forecasts[rows], 0)
        lone = own.lone[:, None]
        intercepts, slopes = own.lines.T[..., None]
        chances[rows] = found = expit(intercepts + slopes * np.log(expected / lone + self.knee))
        sizes[rows] = (expected + (1 - found) * lone) * own.lifts[:, None]
        return chances, sizes

    def hidden(self, values: np.ndarray) -> np.ndarray:
        """Return the values (n, T), with NaN for the zeros that are explained here."""
        return np.where((values == 0) & (self.least > 0)[:, None], np.nan, values)


def _logistic(
    x: np.ndarray, sold: np.ndarray, weights: np.ndarray, prior: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """Return lines (n, 2) by a logistic regression of each row, with a ridge toward the prior."""
    lines = np.tile(prior, (len(x), 1))
    powers = np.stack([weights, weights * x, weights * x**2])
    for _ in range(_NEWTON_STEPS):
        chances = expit(lines[:, :1] + lines[:, 1:] * x)
        slopes = np.einsum("knt,nt->nk", powers[:2], sold - chances) - penalty * (lines - prior)
        curves = np.einsum("knt,nt->nk", powers, chances * (1 - chances))[:, [[0, 1], [1, 2]]]
        steps = np.linalg.solve(curves + np.diag(penalty), slopes[..., None])[..., 0]
        lines += steps / np.maximum(np.abs(steps).max(1, keepdims=True) / _LONGEST_STEP, 1)
        if np.abs(steps).max(initial=0) < _SETTLED:
            break
    return lines


SURGE = 8.0  # mean absolute errors


@dataclass(frozen=True)
class Surges(PerSeries):
    chances: Annotated[Floats, "n"]  # that a sale is one
    sizes: Annotated[Floats, "n"]  # what one adds, over the forecast
    calm: Annotated[Floats, "n"]  # the mean of the other values, over the forecast

    @staticmethod
    def none(n: int) -> "Surges":
        return Surges(np.zeros(n), np.zeros(n), np.ones(n))

    @staticmethod
    def of(values: np.ndarray, fits: np.ndarray, surges: np.ndarray) -> "Surges":
        """Measure the ``surges``, a mask (n, T). A value or fit that is NaN does not count."""
        known = ~np.isnan(values + fits)
        others = known & ~surges
        counts = surges.sum(1)
        usual = np.where(known, fits, 0).sum(1) / np.maximum(known.sum(1), 1)
        counts = counts * (usual > 0)
        sizes = np.where(surges, values - fits, 0).sum(1) / np.where(counts, counts * usual, np.inf)
        sums, fitted = (np.where(others, one, 0).sum(1) for one in (values, fits))
        calm = np.where(counts * fitted > 0, sums / (fitted + TINY), 1)
        return Surges(counts / np.maximum((known & (values > 0)).sum(1), 1), sizes, calm)
