"""Own lags where a seasonal table rests on few periods: the mean of two autoregressions.

Such a table ``S`` holds much of each value's noise. In the remainder ``r``, values one period apart
then seem opposed (Nickell's bias, 1981), and lags that long would learn to undo the table. So the
first model has only the shorter lags, and no prior on their sum: it returns to the table. The
second is fitted to ``r + S`` with all lags, which carry the level and the season on as they last
stood. With the lag polynomials A and B, the mean of their fits is

    r(t) = (1 - w) A(L) r(t) + w (B(L) (r + S)(t) - S(t))

That is one autoregression, whose intercept ``w (B(L) - 1) S(t)`` repeats with the season. Each
series weighs the two by their precision (Bates and Granger, 1969), times prior odds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from darts_cnc._dynamics.autoregression.own_lags import OwnFit, OwnRegression, OwnSettings
from darts_cnc._linear.batch import Batch, mean_and_scale
from darts_cnc._linear.remainder import Remainder

# These were measured on a few weeks each of hourly loads, road traffic, taxi rides and M4.
_ODDS = 0.25  # of the second model, where both leave the same noise
_REACH = 0.75  # of the period, from which on the first model has no lags


class OwnLags(NamedTuple):
    """The fitted mean. Where no season is in doubt, it is one model with all lags."""

    fits: list[OwnFit]
    weights: np.ndarray  # (models, n, 1)
    units: np.ndarray  # (models, n, 1) of each model's values, over those of the remainder

    @property
    def coefs(self) -> np.ndarray:
        total = np.zeros(self.fits[-1].coefs.shape)
        for fit, weight in zip(self.fits, self.weights):
            total[..., -fit.coefs.shape[2] :] += weight[..., None] * fit.coefs
        return total

    @property
    def intercepts(self) -> np.ndarray:
        return (self.weights * self.units * [fit.intercepts for fit in self.fits]).sum(0)

    def residuals(self) -> np.ndarray:
        """Return the errors (n, H, T), as `OwnFit` does."""
        if len(self.fits) == 1:
            return self.fits[0].residuals()
        return np.add(*((w * unit)[..., None] * fit.residuals() for fit, w, unit in zip(*self)))

    def periodic_intercepts(self, remainder: Remainder, factors: np.ndarray) -> np.ndarray:
        """Return them (n, H, P) by the phase of the origin, for lags that ``factors`` scale."""
        assert remainder.season is not None
        season, batch = remainder.season / remainder.scale[:, None], remainder.batch
        coefs = self.fits[1].coefs * factors
        tables = -np.stack([np.roll(season, -offset, 1) for offset in batch.ahead], 1)
        for k, lag in enumerate(batch.lags):
            tables += coefs[..., k, None] * np.roll(season, -lag, 1)[:, None]
        return self.weights[1, ..., None] * tables


class OwnLagsRegression:
    """The moments of each model, kept so that each choice of settings costs only a solve."""

    def __init__(self, remainder: Remainder) -> None:
        batches, self._units = _batches(remainder)
        self._regressions = [
            OwnRegression(batch, remainder.centred, remainder.robust) for batch in batches
        ]
        noises = np.array([one.noise[:, None] for one in self._regressions]) * self._units**2
        odds = np.array([1, _ODDS])[: len(batches), None, None] / noises
        self.variance = self._regressions[0].variance
        odds[:-1, self.variance == 0] = 0  # The first model has then had nothing to learn from.
        self._weights = odds / odds.sum(0)

    def fit(self, settings: OwnSettings, panels: tuple[np.ndarray, ...], rough: bool) -> OwnLags:
        """Fit each model as `OwnRegression` does. ``panels`` has a prior for each, or is empty."""
        each = [settings._replace(level_penalty=0.0), settings][-len(self._regressions) :]
        tasks = zip(self._regressions, each, panels or (None, None))
        fits = [regression.fit(own, panel, rough) for regression, own, panel in tasks]
        return OwnLags(fits, self._weights, self._units)


def _batches(remainder: Remainder) -> tuple[list[Batch], np.ndarray]:
    """Return what each model is fitted to, and the units (models, n, 1) in which it is."""
    batch, season = remainder.training, remainder.season
    ones = np.ones((len(batch.ends), 1))
    if season is None:
        return [batch], ones[None]
    period, steps = season.shape[1], batch.values.shape[1]
    near = batch.lags[batch.lags >= min(1 - _REACH * period, batch.lags[-1])]
    phases = (batch.ends[:, None] + np.arange(-steps, 0)) % period
    values = np.take_along_axis(season / remainder.scale[:, None], phases, 1)
    values = (values + batch.values) * batch.inside
    units = np.maximum(mean_and_scale(values, batch.weights)[1][:, None], 1)
    batches = [replace(batch, lags=near), replace(batch, values=values / units)]
    return batches, np.array([ones, units])
