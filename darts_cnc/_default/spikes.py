"""Spikes: lone values far from their neighbours, which the dynamics do not read.

A linear filter would carry a share of each on. So a value that jumps further from the recent mean
than its series' limit counts as missing, unless the value before it jumped the same way. Where the
panel's jumps last, as in a flood or an epidemic, they are news, and none is dropped.
"""

from dataclasses import replace

import numpy as np

from darts_cnc._adjustment.adjustment import Adjusted
from darts_cnc._numerics.moving_means import drop_spikes

# The limit is this multiple of the change that a series exceeds once in 50 steps. For normal noise
# that is five standard deviations.
_FACTOR, _USUAL_SHARE = 1.5, 0.98
_LEAST_CHANGES, _MOST_CHANGES = 12, 600  # The second is a limit on work.
_ASSUMED_SPIKES = 5  # So many jumps are taken to have passed at once, beside the panel's own.


def spike_limits(values: np.ndarray) -> np.ndarray:
    """Return each series' limit (n,). It is infinite where a series (n, T) seldom moves."""
    changes = np.sort(np.abs(np.diff(values[:, -_MOST_CHANGES:], prepend=np.nan)))
    counts = (~np.isnan(changes)).sum(1)
    # Each spike makes two large changes.
    ranks = np.minimum(_USUAL_SHARE * counts, counts - 5).astype(np.int64).clip(0)
    usual = changes[np.arange(len(changes)), ranks]
    judged = (counts >= _LEAST_CHANGES) & ((changes > 1e-9).sum(1) > 4 * (counts - ranks))
    return np.where(judged, _FACTOR * usual, np.inf)


def jumps_last(values: np.ndarray, limits: np.ndarray) -> bool:
    """Say whether most jumps beyond the limits, after a calm step, keep half of their size."""
    changes = np.diff(values)
    calm, jumps, later = changes[:, :-2], changes[:, 1:-1], changes[:, 2:]
    found = (np.abs(jumps) > limits[:, None]) & (np.abs(calm) < limits[:, None] / 2)
    kept = 1 + later[found] / jumps[found]
    return bool((kept > 0.5).sum() > (kept <= 0.5).sum() + _ASSUMED_SPIKES)


def without_spikes(past: Adjusted, limits: np.ndarray) -> Adjusted:
    """Put NaN for each spike. Nothing looks ahead."""
    if (limits == np.inf).all():
        return past
    values = past.values.copy()
    drop_spikes(values, limits)
    return replace(past, values=values)
