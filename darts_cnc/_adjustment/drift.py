"""The drift of seasonal shapes: how each has lately departed from its table.

It is the seasonal equation of Holt and Winters, on what the effects leave. With ``x`` that less its
recent mean, and a gain γ for each series,

    drift[t + period] = (1 - 0.03 γ) drift[t] + γ (x[t] - drift[t])

Without a moving level, the first drift follows that mean too. Nothing looks ahead, so
shapes go on moving after the fit.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from darts_cnc._adjustment.smoothing import decayed_sums
from darts_cnc._linear.batch import known_means
from darts_cnc._linear.normal_means import grid_posteriors
from darts_cnc._linear.per_series import PerSeries

# Frozen: saved models' forecasts depend on these two.
_REVERSION = 0.03  # Old drift fades, since the table knows more periods.
_MEAN_RATE = 0.5  # of the gain. The mean moves more slowly, since the lags follow it too.

GAINS = np.array([0, 0.006, 0.02, 0.06, 0.18, 0.5])  # the candidates, which a posterior mixes
_SPIKE = 2.0  # root mean square changes over a period
_HALF_LIFE, _LEAST_HALF_LIFE = 30, 300  # periods, and steps, over which evidence on a gain halves


@dataclass(frozen=True)
class Drift(PerSeries):
    shared: ClassVar[tuple[str, ...]] = ("periods", "panel")

    periods: np.ndarray  # (k,) in steps. Each drift is of what those before it leave.
    panel: np.ndarray  # (k, candidates) the share of the panel that has each gain
    gains: np.ndarray  # (n, k)
    limits: np.ndarray  # (n, k) of a change over a period, so that a lone spike leaves no drift
    centres: np.ndarray  # (n, 1) from which the first drift's mean moves, or (n, 0) if it stays

    @staticmethod
    def none(n: int) -> "Drift":
        each = np.zeros((n, 0))
        return Drift(np.zeros(0, np.int64), np.zeros((0, 0)), each, each, each)

    @staticmethod
    def of(
        values: np.ndarray,
        periods: np.ndarray,
        sizes: np.ndarray,
        panel: np.ndarray | None,
        with_mean: bool,
    ) -> "Drift":
        """Estimate each gain by how well it predicts the values (n, T) one period ahead.

        Without a ``panel``, these clusters stand for it. ``with_mean``, the first drift also
        follows the mean, for a model that has no moving level.
        """
        gains, limits = np.zeros((2, len(values), len(periods)))
        shares = np.zeros((len(periods), len(GAINS)))
        centres = np.zeros((len(values), 0))
        if with_mean:
            centres = np.nan_to_num(known_means(values))[:, None]
        for k, period in enumerate(periods.tolist()):
            half_life = max(_HALF_LIFE * period, _LEAST_HALF_LIFE)
            recent = values[:, -4 * half_life :]
            squares = known_means((recent[:, period:] - recent[:, :-period]) ** 2)
            limits[:, k] = _SPIKE * np.nan_to_num(squares) ** 0.5
            x = _centred(_clipped(recent, period, limits[:, k]), period)
            evidence = _log_likelihoods(x, period, half_life)
            shares[k], found = grid_posteriors(evidence, sizes, None if panel is None else panel[k])
            gains[:, k] = found @ GAINS
            if k + 1 < len(periods):
                drift = Drift(periods, shares, gains, limits, centres)._ahead(values, k)
                values = values - drift[:, :-period]
        return Drift(periods, shares, gains, limits, centres)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return what the drifts leave of values (n, T), and each drift (n, T + its period)."""
        drifts = []
        for k, period in enumerate(self.periods):
            drifts.append(self._ahead(values, k))
            values = values - drifts[-1][:, :-period]
        return values, drifts

    def shapes(self, drifts: list[np.ndarray], rows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Return one period of each drift from these columns on, side by side on a last axis."""
        cuts = (
            one[rows[..., None], origins[..., None] + np.arange(period)]
            for one, period in zip(drifts, self.periods)
        )
        return np.concatenate([np.zeros((*np.broadcast(rows, origins).shape, 0)), *cuts], -1)

    def repeated(self, shapes: np.ndarray, ahead: np.ndarray) -> list[np.ndarray]:
        """Return each drift in `shapes` at these offsets from their origin."""
        firsts = self.periods.cumsum() - self.periods
        return [shapes[..., first + ahead % one] for first, one in zip(firsts, self.periods)]

    def _ahead(self, values: np.ndarray, k: int) -> np.ndarray:
        period = int(self.periods[k])
        clipped, gains = _clipped(values, period, self.limits[:, k]), self.gains[:, k]
        x = _centred(clipped, period)
        drifts = _followed(x, gains, period)
        if k == 0 and self.centres.size:
            drifts += _followed(clipped - x - self.centres, _MEAN_RATE * gains, period)
        return drifts


def _followed(x: np.ndarray, gains: np.ndarray, period: int) -> np.ndarray:
    """Return the drift (n, T + period) of values (n, T), under gains (n,) or (1,)."""
    return decayed_sums(gains[:, None] * x, 1 - (1 + _REVERSION) * gains, period)


def _centred(values: np.ndarray, period: int) -> np.ndarray:
    """Take out the mean of the last period, twice. A season stays, and a straight line goes."""
    known = ~np.isnan(values)
    x, known = np.where(known, values, 0), known[:1] if (known == known[:1]).all() else known
    counts = known.cumsum(1)
    shares = known / np.maximum(_over_last(counts, period), 1)
    for _ in range(2):
        x -= _over_last(x.cumsum(1), period) * shares
    return np.where(known & (counts > period), x, np.nan)


def _over_last(sums: np.ndarray, count: int) -> np.ndarray:
    """Turn cumulative sums into those of the last ``count`` steps."""
    moving = np.empty_like(sums)
    moving[:, :count] = sums[:, :count]
    np.subtract(sums[:, count:], sums[:, :-count], out=moving[:, count:])
    return moving


def _clipped(values: np.ndarray, period: int, limits: np.ndarray) -> np.ndarray:
    """Keep each value within its limit of those one and two periods before. Without them, NaN."""
    padded = np.pad(values, ((0, 0), (2 * period, 0)), constant_values=np.nan)
    before = padded[:, period:-period], padded[:, : -2 * period]
    return values.clip(np.fmin(*before) - limits[:, None], np.fmax(*before) + limits[:, None])


def fading(counts: np.ndarray, steps: int, longest: float) -> np.ndarray:
    """Return weights (n, steps) that halve twice over each count (n,), or in ``longest`` steps."""
    half_lives, which = np.unique(np.clip(counts / 2, 1, longest), return_inverse=True)
    return np.exp2(np.arange(1.0 - steps, 1) / half_lives[:, None])[which]


def _log_likelihoods(x: np.ndarray, period: int, half_life: float) -> np.ndarray:
    """Return them (n, candidates) for normal errors of unknown size. Recent ones count more.

    Where a few large values make up the squares, as in a slow mover, the evidence is less.
    """
    known = ~np.isnan(x)
    weights, filled = known * fading(known.sum(1), x.shape[1], half_life), np.where(known, x, 0)
    squares, totals = filled * filled, []
    kurtosis = (
        known.sum(1) * np.einsum("nt,nt->n", squares, squares) / (squares.sum(1) ** 2 + 1e-300)
    )
    for gain in GAINS[:, None]:
        errors = filled - _followed(x, gain, period)[:, :-period] if gain.any() else filled
        totals.append(np.einsum("nt,nt,nt->n", weights, errors, errors))
    counts = weights.sum(1) * 3 / np.maximum(kurtosis, 3)
    return (-counts / 2 * np.log(np.add(totals, 1e-9))).T
