"""A batch on the scale on which it is fitted."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._linear.batch import Batch, mean_and_scale
from darts_cnc._linear.var import Var


@dataclass(frozen=True)
class ScaledBatch:
    batch: Batch  # standardised
    blank: Var  # records the series' means and scales
    clips: np.ndarray  # (n,) the series to which a robust loss applies

    @staticmethod
    def of(batch: Batch, centred: bool, known: int, clips: np.ndarray) -> "ScaledBatch":
        """Departures from a moving level are not centred: they return to zero.

        Only the first ``known`` steps are measured.
        """
        mean, scale = mean_and_scale(batch.values[:, :known], batch.weights[:, :known])
        if not centred:
            mean, scale = 0 * mean, np.hypot(mean, scale)
        z = batch.values - mean[:, None]
        z *= batch.inside / scale[:, None]
        blank = Var.unlinked(batch.lags, batch.ahead, batch.sizes)
        blank = replace(blank, mean=mean, scale=scale)
        return ScaledBatch(replace(batch, values=z), blank, clips)
