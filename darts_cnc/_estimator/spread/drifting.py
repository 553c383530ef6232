"""How much drift makes paths last, and move together, as held-out errors do."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from darts_cnc._estimator.replay import Replay
from darts_cnc._estimator.rest.errors import error_count, error_draws, last_errors
from darts_cnc._estimator.spread.means import TINY, counted
from darts_cnc._estimator.spread.paths import Drift
from darts_cnc._estimator.spread.trial import PRIOR, Trial, correlation
from darts_cnc._linear.recursion import chunk_starts

ASSUMED = Drift(0.07, 0.03, 0.0)
_OWN_DRIFT = 0.01, 0.7  # The least also parts the paths that drew the same errors.
_MOST_COMMON, _PATHS = 0.25, 32


def drift_of(trial: Trial, scores: np.ndarray) -> Drift:
    """For the normal scores of the held-out values."""
    n = len(trial.record.floors)
    real, known = counted(scores.reshape(n, -1, trial.horizon), np.ones(1))
    like = known[:, np.arange(_PATHS) * known.shape[1] // _PATHS]
    drawn = _drawn_scores(trial) * like
    # The score of a zero is a mean, which hides part of any correlation.
    seen = np.clip((real**2).sum() / (known.sum() + TINY), 0.4, 1)
    lasting, common = (
        _excess(correlation(real, known, axis) / seen, correlation(drawn, like, axis))
        for axis in (2, 0)
    )
    assumed, cases, periods = ASSUMED.own + ASSUMED.common, trial.apart[-1], trial.periods[-1]
    lasting = max(cases * lasting + assumed * PRIOR / 4, 0) / (cases + PRIOR / 4)
    # However many series there are, each period shows what they share only once.
    common = min((periods * max(common, 0) + ASSUMED.common) / (periods + 1), _MOST_COMMON)
    both = min(common, max(lasting, ASSUMED.common / (periods + 1)))
    return Drift(float(np.clip(lasting - both, *_OWN_DRIFT)), float(both), float(common - both))


def _drawn_scores(trial: Trial) -> np.ndarray:
    """(n, paths, horizon) from the start of the hold-out, with next to no drift."""
    record, horizon = trial.record, trial.horizon
    sample, parts, chunk = record.sample, record.parts, len(record.sample.ahead)
    batch = parts.scaled.batch.without_last(parts.values.shape[1] - record.known)
    errors = last_errors(record.model, batch, error_count(record.known + sample.lags[0]))
    replay = Replay(sample, np.array([record.known]), horizon)
    draws = error_draws(0, _PATHS, len(chunk_starts(horizon, chunk)), chunk)
    paths = replay.rest(parts, replace(record.model, errors=errors), replay.starts(parts), draws)
    return ndtri(Drift(1e-4, 0.0, 0.0).levels(paths[:, 0], errors[:, 0], 0)).swapaxes(1, 2)


def _excess(real: float, drawn: float) -> float:
    """The share of perfectly correlated errors that lifts the drawn correlation to the real."""
    return (real - drawn) / max(1 - drawn, 0.05)
