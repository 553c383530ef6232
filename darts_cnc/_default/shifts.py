"""Shifts: a level that has left the range in which a series has lived.

A steady history teaches the regression to lean on slow means, and says nothing of a new level. So
the further the faster means all lie outside the series' usual range, the more the forecast goes on
from the anchor alone. With the distance z of the nearest of them, in robust standard
deviations, that share is the garrote ``max(1 - (3 / z)⁴, 0)``.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from darts_cnc._default.state import MovingMeans
from darts_cnc._linear.batch import known_medians
from darts_cnc._linear.normal_means import clear_share
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._numerics.moving_means import MIDDLE

# Frozen: saved models' forecasts depend on these three.
_THRESHOLD = 3.0  # Noise all but never takes four means so far.
_NOISE = 0.4  # the deviation of the fast mean of white noise, over its mean surprise
_YOUNG = 12  # values. A series has no range yet that it could leave, and half of one at 18.

_MOST_STEPS = 200  # on which the range is measured, a limit on work
_NORMAL_MEDIAN = 0.6745  # the median size of a standard normal value


@dataclass(frozen=True)
class UsualRange(PerSeries):
    centres: np.ndarray  # (n,) the median of each series' fast mean
    deviations: np.ndarray  # (n,) of that mean around it, from their median size

    @staticmethod
    def of(fast_means: np.ndarray, lengths: np.ndarray, surprises: np.ndarray) -> "UsualRange":
        """Measure it on fast means (n, T), of which NaN does not count.

        A series that wanders teaches the regression to follow its level, and needs no help. So its
        range is widened by as much again as it exceeds that of noise with these mean surprises.
        """
        back = np.arange(_MOST_STEPS) * np.maximum(lengths / _MOST_STEPS, 1)[:, None]
        columns = fast_means.shape[1] - 1 - back[:, : max(lengths.max(), 1)].astype(np.int64)
        sampled = np.take_along_axis(fast_means, columns.clip(0), 1)
        centres = known_medians(sampled)
        deviations = known_medians(np.abs(sampled - centres[:, None])) / _NORMAL_MEDIAN
        deviations *= np.maximum(deviations / (_NOISE * surprises + 1e-300), 1)
        return UsualRange(np.nan_to_num(centres), np.nan_to_num(deviations))

    def shifts(self, state: MovingMeans) -> np.ndarray:
        """Return the share (slots,) of a shift. This range has a row for each."""
        means = state.robust_means, *state.means[:, 1 : MIDDLE + 1].T
        above = reduce(np.minimum, means) - self.centres
        below = self.centres - reduce(np.maximum, means)
        nearest = np.maximum(above, below).clip(0)
        deviations = np.maximum(self.deviations, _NOISE * state.usual_surprises)
        settled = (state.counts / _YOUNG - 1).clip(0, 1)
        return settled * clear_share(nearest, deviations**2 + 1e-12, _THRESHOLD)
