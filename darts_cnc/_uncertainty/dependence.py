"""The extra shocks that make sample paths last, and move together, as held-out errors do."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from darts_cnc._dynamics.innovations import innovation_count, innovation_draws, with_innovations
from darts_cnc._linear.recursion import chunk_starts
from darts_cnc._selection.replay import Replay, SampleFit
from darts_cnc._uncertainty.means import TINY, counted, mean_correlation
from darts_cnc._uncertainty.paths import ExtraShocks

PRIOR_ERRORS = 20.0  # An assumption is worth so many independent held-out errors.
ASSUMED = ExtraShocks(0.07, 0.03, 0.0)
_OWN_SHARE = 0.01, 0.7  # The least also parts the paths that drew the same innovations.
_MOST_COMMON, _PATHS = 0.25, 32


def extra_shocks(scores: np.ndarray, fit: SampleFit, n_series: int, periods: float) -> ExtraShocks:
    """Match the correlations of normal scores (n, origins, horizon), over steps and over series.

    The scores are those of the held-out values, which span so many horizons.
    """
    real, known = counted(scores, np.ones(1))
    like = known[:, np.arange(_PATHS) * known.shape[1] // _PATHS]
    drawn = _drawn_scores(fit, scores.shape[2]) * like
    # The score of a zero is a mean, which hides part of any correlation.
    seen = np.clip((real**2).sum() / (known.sum() + TINY), 0.4, 1)
    lasting, common = (
        _excess(mean_correlation(real, known, axis) / seen, mean_correlation(drawn, like, axis))
        for axis in (2, 0)
    )
    assumed, cases, prior = ASSUMED.own + ASSUMED.common, n_series * periods, PRIOR_ERRORS / 4
    lasting = max(cases * lasting + assumed * prior, 0) / (cases + prior)
    # However many series there are, each period shows what they share only once.
    common = min((periods * max(common, 0) + ASSUMED.common) / (periods + 1), _MOST_COMMON)
    both = min(common, max(lasting, ASSUMED.common / (periods + 1)))
    own = np.clip(lasting - both, *_OWN_SHARE)
    return ExtraShocks(float(own), float(both), float(common - both))


def _drawn_scores(fit: SampleFit, horizon: int) -> np.ndarray:
    """Return the scores (n, paths, horizon) of paths from the hold-out's start, without shocks."""
    sample, chunk = fit.sample, len(fit.sample.ahead)
    count = innovation_count(sample.known + sample.lags[0])
    model = with_innovations(fit.dynamics, fit.remainder.training, count)
    draws = innovation_draws(0, _PATHS, len(chunk_starts(horizon, chunk)), chunk)
    replay = Replay(sample, np.array([sample.known]), horizon)
    paths = replay.paths(replace(fit, dynamics=model), draws)[:, 0]
    fit.parts.adjustment.level.feed_back(paths.swapaxes(1, 2))
    probabilities = ExtraShocks(1e-4, 0.0, 0.0).probabilities(paths, model.innovations[:, 0], 0)
    return ndtri(probabilities).swapaxes(1, 2)


def _excess(real: float, drawn: float) -> float:
    """Return the share of perfectly correlated errors that lifts one correlation to the other."""
    return (real - drawn) / max(1 - drawn, 0.05)
