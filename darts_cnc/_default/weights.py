"""The regression's weights, shrunk cluster → panel → prior.

At each horizon, a group of series minimises, over its weights w,

    mean of huber(target - inputs · w) + noise * Σ_k ((w_k - start_k) / deviation_k)²

That is the posterior mode under a normal prior. The ``start`` is the parent's weights, plus what
the group added to those at the horizon before. So a horizon that the history cannot teach keeps
what the last one has learned. The partners' weight alone starts afresh, since a lead at one horizon
says nothing of the next. The ``noise`` is the variance of a mean of the errors,

    noise = variance * (h / span * (1 / series + correlation) + 1 / examples)

Errors h steps ahead overlap, so a span of origins holds only span / h independent ones. Series that
share their shocks count as fewer, by Kish's design effect.
"""

from typing import NamedTuple

import numpy as np

from darts_cnc._default.inputs import NAMES
from darts_cnc._default.prior import DEVIATIONS
from darts_cnc._linear.ragged import bounds_of

# These were measured on the benchmarks' development windows.
_HUBER = 1.2  # median absolute errors, beyond which an error counts by its size alone
_LEAST_CORRELATION = 0.02  # The weights move with time, which no count of series makes up for.
_CLUSTER_SHARE = 0.3  # of a panel's deviations, by which a cluster's weights differ from it
_SETTLING = 0.3  # The further a horizon, the less its weights differ from those before.

_PASSES = 3  # of reweighting, a limit on work
_LEAST_ERROR = 1e-3  # in surprises. It keeps the loss of an exact fit finite.
_IS_PARTNERS = np.array(NAMES) == "partners"


class Examples(NamedTuple):
    """Forecasts of n series from past origins, in units of each series' mean surprise.

    The last axis of each array holds the origins of one series after those of another.
    """

    steps: np.ndarray  # (steps,) ahead
    inputs: np.ndarray  # (steps, inputs, slots)
    targets: np.ndarray  # (steps, slots) what the cluster's autoregression misses by
    weights: np.ndarray  # (steps, slots) zero where there is no target
    times: np.ndarray  # (slots,) of the origins
    tolerances: np.ndarray  # (slots,) factors on Huber's limit
    spans: np.ndarray  # (n,) the steps over which each series' origins lie


class PanelWeights(NamedTuple):
    """All arrays have a row for each horizon."""

    weights: np.ndarray  # (steps, inputs)
    limits: np.ndarray  # of Huber's loss
    variances: np.ndarray  # of the errors, as that loss counts them
    correlations: np.ndarray  # between two series' errors at one origin

    @property
    def partners_help(self) -> bool:
        """Say whether their part of the nearest forecast, taken whole, would lower its error.

        The base holds that part once, so it counts 1 + weight times, and must count over a half.
        """
        return bool(1 + self.weights[0, _IS_PARTNERS][0] > 0.5)


def panel_weights(
    examples: Examples, prior: np.ndarray, free: np.ndarray | bool = True
) -> PanelWeights:
    """Fit the weights of all series together. The ``prior`` may have further horizons.

    Only the weights of a mask of ``free`` inputs move.
    """
    weights = prior.copy()
    limits, variances, correlations = np.ones((3, len(prior)))
    for j, step in enumerate(examples.steps):
        counted = np.flatnonzero(examples.weights[j])
        if not len(counted):
            break
        inputs, targets = examples.inputs[j][:, counted], examples.targets[j, counted]
        start = weights[j].copy()
        span = max(np.median(examples.spans) - step, 1)
        errors = targets - start @ inputs
        for done in range(_PASSES):
            limits[j] = _HUBER * np.median(np.abs(errors)) + _LEAST_ERROR
            shares = _huber_weights(errors, limits[j] * examples.tolerances[counted])
            shares *= examples.weights[j, counted]
            shares /= shares.sum()
            scores = len(errors) * shares * errors
            variances[j] = np.mean(scores**2) + _LEAST_ERROR**2
            if not done:
                correlations[j] = _LEAST_CORRELATION + correlation(scores, examples.times[counted])
            shared = 1 / len(examples.spans) + correlations[j]
            noise = variances[j] * (step / span * shared + 1 / len(errors))
            weighted = inputs * shares
            gram = weighted @ inputs.T
            added = _ridge(gram, weighted @ targets - gram @ start, noise / _variances(step, free))
            errors = targets - (start + added) @ inputs
        weights[j] += added
        weights[j + 1 :] += added * ~_IS_PARTNERS
    return PanelWeights(weights, limits, variances, correlations)


def cluster_weights(examples: Examples, sizes: np.ndarray, panel: PanelWeights) -> np.ndarray:
    """Return each cluster's weights (clusters, steps, inputs), by one reweighting step.

    The partners' weight stays the panel's, since these examples are those that their lags were
    fitted to.
    """
    n, firsts = len(examples.spans), bounds_of(sizes)[:-1]
    weights = np.tile(panel.weights, (len(sizes), 1, 1))
    spans = np.maximum.reduceat(examples.spans, firsts)

    def totals(by_series: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_series, firsts)

    for j, step in enumerate(examples.steps):
        inputs = examples.inputs[j].reshape(len(DEVIATIONS), n, -1).swapaxes(0, 1)
        fitted = (weights[:, j].repeat(sizes, 0)[:, None] @ inputs)[:, 0]
        errors = examples.targets[j].reshape(n, -1) - fitted
        shares = _huber_weights(errors.ravel(), panel.limits[j] * examples.tolerances)
        shares = (shares * examples.weights[j]).reshape(n, -1)
        shares /= totals(shares.sum(1)).repeat(sizes)[:, None] + 1e-300
        counts = np.maximum(totals((shares > 0).sum(1)), 1)
        shared = 1 / sizes + panel.correlations[j]
        noise = panel.variances[j] * (step / np.maximum(spans - step, 1) * shared + 1 / counts)
        weighted = inputs * shares[:, None]
        grams = totals(weighted @ inputs.swapaxes(1, 2))
        moments = totals((weighted @ errors[..., None])[..., 0])
        variances = _CLUSTER_SHARE**2 * _variances(step, ~_IS_PARTNERS)
        weights[:, j:] += _ridge(grams, moments, noise[:, None] / variances)[:, None]
    return weights


def with_partners(examples: Examples, panel: PanelWeights) -> PanelWeights:
    """Fit the partners' weight again, on examples that their lags were not fitted to."""
    return panel._replace(weights=panel_weights(examples, panel.weights, _IS_PARTNERS).weights)


def _variances(step: int, free: np.ndarray | bool) -> np.ndarray:
    """Return the prior variances of what a panel adds to its weights at so many steps ahead."""
    return np.where(free, DEVIATIONS**2 / step**_SETTLING, 1e-18)


def _huber_weights(errors: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return the weights under which squared errors have the slope of Huber's loss."""
    return 1 / np.maximum(np.abs(errors) / limits, 1)


def _ridge(grams: np.ndarray, moments: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Solve ``(gram + diag(penalties)) w = moment``, for any leading axes."""
    matrices = grams + penalties[..., None] * np.eye(grams.shape[-1])
    return np.linalg.solve(matrices, moments[..., None])[..., 0]


def correlation(scores: np.ndarray, times: np.ndarray) -> float:
    """Return the mean correlation between two scores of the same time, by the method of moments."""
    groups = np.unique(times, return_inverse=True)[1]
    centred = scores - scores.mean()
    sums, squares, counts = (np.bincount(groups, one) for one in (centred, centred**2, None))
    found = (sums**2 - squares).sum() / (squares @ (counts - 1) + 1e-300)
    return float(np.clip(found, 0, 1))
