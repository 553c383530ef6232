"""How much of their partners' lags the series read, judged on held-out steps."""

from typing import NamedTuple

import numpy as np

from darts_cnc._default.autoregression.fitting import LEADS_ONLY, last_errors
from darts_cnc._default.lag_models import LagModels
from darts_cnc._linear.batch import known_means

# Lighter ones cost more, and are tried only while each beats the last.
PENALTIES = (0.1, 1e-2, 1e-3, 1e-4, 1e-6)
_MARGIN = 0.005  # of the loss. Less seldom carries over to the next period.
_STEPS_PER_PARTNER = 4  # With fewer, cross terms can only win by chance.


class Partnered(NamedTuple):
    """The mean held-out error one chunk ahead, in units of each series' mean change."""

    alone: float
    loss: float
    cross_penalty: float
    helps: bool  # whether the loss is clearly below that without partners


def partnered(models: LagModels, penalties: tuple[float, ...]) -> Partnered:
    """Return the best of the penalties, for models of a sample whose last steps are held out."""
    sample, series = models.data.sample, models.series
    changes = np.nan_to_num(known_means(np.abs(np.diff(models.data.linked))))
    factors = np.divide(series.scale, changes, out=np.zeros(len(changes)), where=changes > 0)

    def losses(penalty: float) -> np.ndarray:
        errors = last_errors(models.cluster.fit(penalty), series.batch, sample.held_out)
        return factors @ errors / len(factors)

    if sample.context.length < _STEPS_PER_PARTNER * np.median(sample.context.sizes):
        penalties = ()
    alone, best, best_penalty = losses(np.inf), losses(LEADS_ONLY), LEADS_ONLY
    for penalty in penalties:
        found = losses(penalty)
        if not _clearly_lower(found, best, _MARGIN * (best_penalty == LEADS_ONLY)):
            break
        best, best_penalty = found, penalty
    return Partnered(alone.sum(), best.sum(), best_penalty, _clearly_lower(best, alone, _MARGIN))


def _clearly_lower(losses: np.ndarray, others: np.ndarray, margin: float) -> bool:
    """Say whether the sum over the steps is lower by a margin, plus its standard error."""
    gains = others - losses
    return bool(gains.sum() > margin * others.sum() + gains.std() * np.sqrt(len(gains)))
