"""How much drift makes paths last, and move together, as held-out errors do."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from darts_cnc._dynamics.innovations import innovation_count, innovation_draws, with_innovations
from darts_cnc._linear.recursion import chunk_starts
from darts_cnc._selection.replay import Replay
from darts_cnc._uncertainty.means import TINY, counted
from darts_cnc._uncertainty.paths import ExtraShocks
from darts_cnc._uncertainty.trial import PRIOR, Trial, correlation

ASSUMED = ExtraShocks(0.07, 0.03, 0.0)
_OWN_DRIFT = 0.01, 0.7  # The least also parts the paths that drew the same errors.
_MOST_COMMON, _PATHS = 0.25, 32


def drift_of(trial: Trial, scores: np.ndarray) -> ExtraShocks:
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
    return ExtraShocks(
        float(np.clip(lasting - both, *_OWN_DRIFT)), float(both), float(common - both)
    )


def _drawn_scores(trial: Trial) -> np.ndarray:
    """(n, paths, horizon) from the start of the hold-out, with next to no drift."""
    record, horizon = trial.record, trial.horizon
    sample, parts, chunk = record.sample, record.parts, len(record.sample.ahead)
    count = innovation_count(record.known + sample.lags[0])
    model = with_innovations(record.fit.dynamics, record.fit.remainder.training, count)
    replay = Replay(sample, np.array([record.known]), horizon)
    draws = innovation_draws(0, _PATHS, len(chunk_starts(horizon, chunk)), chunk)
    paths = replay.paths(replace(record.fit, dynamics=model), draws)
    parts.adjustment.level.feed_back(paths.swapaxes(2, 3))
    return ndtri(
        ExtraShocks(1e-4, 0.0, 0.0).probabilities(paths[:, 0], model.innovations[:, 0], 0)
    ).swapaxes(1, 2)


def _excess(real: float, drawn: float) -> float:
    """The share of perfectly correlated errors that lifts the drawn correlation to the real."""
    return (real - drawn) / max(1 - drawn, 0.05)
