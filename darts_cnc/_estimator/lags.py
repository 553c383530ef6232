"""Finding season lengths in the data, and lags to suit them."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, signal

PAPER_FIVE_MINUTES = (*range(1, 15), 24, 25, 26)
PAPER_HOURLY = (*range(1, 25), *range(168, 192), *range(336, 360))


def detect_seasons(values: np.ndarray) -> tuple[int, ...]:
    """A short season and perhaps a multiple of it, from the mean autocorrelation of (n, T).

    NaN marks gaps and padding.
    """
    values = values[(~np.isnan(values)).sum(1) >= 12]
    if not len(values):
        return ()
    seen, time = ~np.isnan(values), np.arange(values.shape[1])
    x = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    time = (time - (seen @ time / seen.sum(1))[:, None]) * seen
    x -= time * ((x * time).sum(1) / (time * time).sum(1))[:, None]
    varying = x.std(1) > 1e-12 * np.nanmax(np.abs(values), axis=1)
    if not varying.any():
        return ()
    x, seen = x[varying], seen[varying]
    x /= np.sqrt((x * x).sum(1) / seen.sum(1))[:, None]
    reach = int(np.median(seen.shape[1] - seen.argmax(1))) // 3 + 2
    products, pairs = (
        fft.irfft((np.abs(fft.rfft(a, 2 * x.shape[1])) ** 2).sum(0))[:reach]
        for a in (x, 1.0 * seen)
    )
    correlation, noise = products / np.maximum(pairs, 1), 4 / np.sqrt(seen.sum())

    peaks, found = signal.find_peaks(correlation, height=noise, prominence=0.1 + noise)
    if not len(peaks):
        return ()
    # Every multiple of a season is a peak too, so take the first that is nearly the highest.
    heights = found["peak_heights"]
    strong = peaks[heights >= 0.6 * heights.max()]
    short = int(strong[0])
    multiples = correlation[short::short]
    bumps = multiples[1:-1] - np.maximum(multiples[:-2], multiples[2:])
    if len(bumps) and bumps.max() > max(0.02, noise / 2):
        return short, short * (2 + int(np.argmax(bumps >= 0.6 * bumps.max())))
    return (short,)


def usable_seasons(seasons: Sequence[int], length: int) -> tuple[int, ...]:
    """The seasons of which a history holds two periods."""
    return tuple(season for season in seasons if 2 * season <= length)


def auto_lags(seasons: Sequence[int], length: int) -> list[int]:
    """Darts lags for these seasons, reaching back a third of the history at most."""
    short = seasons[0] if seasons else 12
    if tuple(seasons[:2]) == (24, 168):
        lags = set(PAPER_HOURLY)
    elif short == 288:
        lags = set(PAPER_FIVE_MINUTES)
    elif short <= 7:
        lags = set(range(1, max(2 * short, 8) + 1))
    else:
        lags = set(range(1, (short + 1 if short <= 24 else 12) + 1))
        lags |= {season for season in seasons if season <= 400}
    return sorted(-lag for lag in lags if lag <= max(length // 3, 1))
