"""Seasonal mean profiles, smoothed as far as their own noise calls for."""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

# The oldest period weighs this much against the newest: profiles drift.
_OLDEST_WEIGHT = 0.3
_PERIODS_FOR_NOISE = 12


def seasonal_profile(
    x: np.ndarray, weights: np.ndarray, lengths: np.ndarray, season: int
) -> np.ndarray:
    """The mean of right-aligned series (n, T) at each phase of their last period: (n, season).

    The means pass a Wiener filter: each frequency keeps the share of its power that exceeds
    the noise, which is measured from how the periods differ. Under two periods, nothing is kept.
    """
    n, steps = x.shape
    padding = ((0, 0), (-steps % season, 0))
    x, weights = (np.pad(a, padding).reshape(n, -1, season) for a in (x, weights))
    periods = np.maximum(lengths / season, 1)
    recency = _OLDEST_WEIGHT ** (np.arange(x.shape[1])[::-1] / periods[:, None])
    totals = np.einsum("nks,nk->ns", weights, recency)
    means = np.einsum("nks,nks,nk->ns", x, weights, recency) / np.maximum(totals, 1e-300)

    seen = weights > 0
    counts = seen.sum((1, 2)) / season
    recent = slice(-_PERIODS_FOR_NOISE, None)
    departures = (x[:, recent] - means[:, None]) * seen[:, recent]
    noise = (np.abs(fft.rfft(departures)) ** 2).sum(1)
    noise /= np.maximum(seen[:, recent].sum((1, 2)) / season * (counts - 1), 1e-9)[:, None]
    spectrum = fft.rfft(means)
    power, width = np.abs(spectrum) ** 2, season / 100
    noise = gaussian_filter1d(noise, max(width, 1), mode="mirror")
    if width > 0.25:
        power = gaussian_filter1d(power, width, mode="mirror")
    gain = np.clip(1 - noise / (power + 1e-12), 0, 1) * (counts >= 1.5)[:, None]
    return fft.irfft(spectrum * gain, season)
