"""A batch on the scale on which it is fitted."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._estimator.link import Link
from darts_cnc._linear.batch import Batch, mean_and_scale
from darts_cnc._linear.var import Var


@dataclass(frozen=True)
class ScaledBatch:
    """Linked and standardised values and features, with what undoes that."""

    batch: Batch
    link: Link
    blank: Var  # records the series' means and scales
    exog_mean: np.ndarray  # (n, q)
    exog_scale: np.ndarray  # (n, q)

    @staticmethod
    def of(batch: Batch, sqrt: bool) -> "ScaledBatch":
        nonnegative = batch.values.min(1) >= 0
        link = Link(nonnegative & sqrt)
        z = link.forward(batch.values)
        mean, scale = mean_and_scale(z, batch.weights)
        z = z - mean[:, None]
        z *= batch.inside / scale[:, None]
        weights = np.broadcast_to(batch.row_weights[:, None], batch.exog.shape)
        exog_mean, exog_scale = mean_and_scale(batch.exog, weights)
        exog = (batch.exog - exog_mean[..., None]) / exog_scale[..., None]
        blank = Var.unlinked(batch.lags, batch.ahead, batch.sizes)
        blank = replace(blank, bounded=True, mean=mean, scale=scale, nonnegative=nonnegative)
        return ScaledBatch(replace(batch, values=z, exog=exog), link, blank, exog_mean, exog_scale)
