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

from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.dynamics.inputs import INPUT_NAMES
from darts_cnc._numerics.arrays import bounds_of, hats, run_sums
from darts_cnc._numerics.records import Floats

ROUGHNESSES = np.array([0.6, 1.35])  # of a random walk, and of white noise
STEPS = np.array([1, 27])
# For each input: the weight for a random walk at each of those steps, and the same for noise.
# `benchmarks/prior.py` fits them. The other inputs start at zero.
FITTED_WEIGHTS = {
    "own lags": (0.09, 0.08, 0.23, 0.24),
    "departures": (0.25, 0.23, 0.11, 0.13),
    "robust mean": (-0.08, 0.20, 0.51, 0.81),
    "mean 0": (0.39, 0.33, 0.24, -0.04),
    "mean 1": (0.21, 0.44, -0.10, 0.03),
    "mean 3": (-0.50, -0.69, -0.27, -0.27),
    "mean 9": (0.30, 0.50, 0.03, -0.10),
    "mean 27": (0.00, 0.03, -0.04, -0.03),
    "mean inf": (-0.01, -0.19, 0.04, -0.20),
    "growth": (0.77, 0.00, 0.00, 0.00),
    "momentum": (0.48, 0.07, 0.31, 0.19),
}
# The base holds the partners' part once. A lead counts for much at once, and for little later.
_ASSUMED = {"partners": (0, -0.9, 0, -0.9)}
_TABLE = np.array([(FITTED_WEIGHTS | _ASSUMED).get(name, (0, 0, 0, 0)) for name in INPUT_NAMES])

# These were measured on the windows of that benchmark.
# The standard deviation of a panel's weight around the prior after 100 steps of history, and the
# power of the history's length with which it grows. What a short history shows of a drift may be
# steep. What it shows of its own lags or of young series is mostly chance.
_USUAL_DEVIATION = 0.2, 0
_DEVIATIONS = {
    "partners": (0.3, 0),
    "unled": (0.5, 0),
    "own lags": (0.04, 0.6),
    "departures": (0.07, 0),
    "growth": (0.4, 0),
    "offset": (0.1, 0),
    "drift": (0.015, -0.5),
    "launch": (0.7, 1),
    "youth": (0.7, 1),
    "strength": (0.1, 0),
}
_SIZES, _POWERS = np.array([_DEVIATIONS.get(name, _USUAL_DEVIATION) for name in INPUT_NAMES]).T
_WIDEST_DEVIATION = 1.0
_SETTLING = 0.3  # The further a horizon, the less its weights differ from those before.


def prior_basis(roughness: float, steps: np.ndarray) -> np.ndarray:
    """Return the share (steps, 4) of each of the table's columns of weights."""
    return np.kron(hats(np.array([roughness]), ROUGHNESSES), hats(steps, STEPS))


def prior_weights(roughness: float, steps: np.ndarray) -> np.ndarray:
    """Return the prior's weights (steps, inputs) at these steps ahead.

    Noise is best forecast by a slow mean, and a random walk by its last value. So the prior lies
    between two sets of weights, by the panel's *roughness*: its usual change over its usual
    surprise.
    """
    return prior_basis(roughness, steps) @ _TABLE.T


def prior_variances(steps: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Return the variances (steps, ..., inputs) of what a panel adds to its weights at some steps.

    Its history lasts ``spans`` (...) steps.
    """
    deviations = _SIZES * np.exp(np.log(np.maximum(spans, 1) / 100)[..., None] * _POWERS)
    return np.multiply.outer(steps**-_SETTLING, np.minimum(deviations, _WIDEST_DEVIATION) ** 2)


# These were measured on the benchmarks' development windows.
_HUBER = 0.6  # median absolute errors, beyond which an error counts by its size alone
_LEAST_CORRELATION = 0.02  # The weights move with time, which no count of series makes up for.
_CLUSTER_SHARE = 0.15  # of a panel's deviations, by which a cluster's weights differ from it

_PASSES = 2  # of reweighting, a limit on work
_LEAST_ERROR = 1e-3  # in surprises. It keeps the loss of an exact fit finite.
_FIXED = 1e18  # the penalty of a weight that does not move
_IS_PARTNERS = np.array(INPUT_NAMES) == "partners"
_OF_PARTNERS = np.isin(INPUT_NAMES, ["partners", "unled"])
# These are shares: of an excursion that passes, and of a led series' forecast that its lags lose.
_IS_SHARE = np.isin(INPUT_NAMES, ["return", "unled"])
_BOUNDS = np.where(_IS_SHARE, [[0], [1]], [[-np.inf], [np.inf]])


class Examples(NamedTuple):
    """Forecasts of n series from past origins, in units of the surprise that was usual then.

    The last axis of each array holds the origins of one series after those of another.
    """

    steps: np.ndarray  # (steps,) ahead
    inputs: np.ndarray  # (steps, inputs, slots)
    targets: np.ndarray  # (steps, slots) what the base of the forecast misses by
    weights: np.ndarray  # (steps, slots) zero where there is no target
    times: np.ndarray  # (slots,) of the origins
    tolerances: np.ndarray  # (slots,) factors on Huber's limit
    spans: np.ndarray  # (n,) the steps over which each series' origins lie

    @property
    def n_taught(self) -> int:
        """Return how many of the first horizons have a target."""
        return int(self.weights.any(1).cumprod().sum())


class PanelWeights(NamedTuple):
    """All arrays have a row for each horizon."""

    weights: Annotated[Floats, "knots inputs"]
    limits: Annotated[Floats, "knots"]  # of Huber's loss
    variances: Annotated[Floats, "knots"]  # of the errors, as that loss counts them
    correlations: Annotated[Floats, "knots"]  # between two series' errors at one origin

    @property
    def partners_help(self) -> bool:
        """Say whether their part of the nearest forecast, taken whole, would lower its error.

        The base holds that part once, so it counts 1 + weight times, and must count over a half.
        """
        return bool(1 + self.weights[0, _IS_PARTNERS][0] > 0.5)


class NormalEquations(NamedTuple):
    """One step of reweighted least squares at one horizon: ``gram @ weights = moment``."""

    gram: np.ndarray
    moment: np.ndarray
    penalties: np.ndarray  # (inputs,) the noise over the prior's variances
    limit: float
    variance: float
    correlation: float


def normal_equations(
    examples: Examples, knot: int, weights: np.ndarray, together: float | None = None
) -> NormalEquations:
    """Reweight the examples of one horizon by their errors under these weights (inputs,).

    ``together`` is the correlation between series, if it has been measured.
    """
    inputs = examples.inputs[knot]
    targets = examples.targets[knot]
    step = examples.steps[knot]
    counted = np.flatnonzero(examples.weights[knot])
    errors = targets - weights @ inputs
    limit = _HUBER * np.median(np.abs(errors[counted])) + _LEAST_ERROR
    shares = _huber_weights(errors, limit * examples.tolerances) * examples.weights[knot]
    shares /= shares.sum()
    scores = len(counted) * (shares * errors)[counted]
    variance = np.mean(scores**2) + _LEAST_ERROR**2
    if together is None:
        together = _LEAST_CORRELATION + correlation(scores, examples.times[counted])
    span = np.median(examples.spans)
    shared = 1 / len(examples.spans) + together
    noise = variance * _noise_share(step, span, shared, len(counted))
    roots = np.sqrt(shares)
    weighted = inputs * roots
    return NormalEquations(
        gram=weighted @ weighted.T,
        moment=weighted @ (targets * roots),
        penalties=noise / prior_variances(step, span),
        limit=limit,
        variance=variance,
        correlation=together,
    )


def panel_weights(
    examples: Examples, prior: np.ndarray, free: np.ndarray | bool = True
) -> PanelWeights:
    """Fit the weights of all series together. The ``prior`` may have further horizons.

    Only the weights of a mask of ``free`` inputs move.
    """
    weights = prior.copy()
    limits, variances, correlations = np.ones((3, len(prior)))
    for j in range(examples.n_taught):
        added = np.zeros(len(INPUT_NAMES))
        together = None
        for _ in range(_PASSES):
            found = normal_equations(examples, j, weights[j] + added, together)
            penalties = np.where(free, found.penalties, _FIXED)
            together = found.correlation
            added = _ridge(found.gram, found.moment - found.gram @ weights[j], penalties)
            added = (weights[j] + added).clip(*_BOUNDS) - weights[j]
        limits[j] = found.limit
        variances[j] = found.variance
        correlations[j] = found.correlation
        weights[j] += added
        weights[j + 1 :] += added * ~_IS_PARTNERS
    return PanelWeights(weights, limits, variances, correlations)


def cluster_weights(examples: Examples, sizes: np.ndarray, panel: PanelWeights) -> np.ndarray:
    """Return each cluster's weights (clusters, steps, inputs), by one reweighting step.

    The partners' weights stay the panel's, since their lags were fitted to these examples. So does
    that of an excursion's return, as a cluster has seen too few.
    """
    n = len(examples.spans)
    firsts = bounds_of(sizes)[:-1]
    weights = np.tile(panel.weights, (len(sizes), 1, 1))
    spans = np.maximum.reduceat(examples.spans, firsts)
    variances = _CLUSTER_SHARE**2 * prior_variances(examples.steps, spans)

    def totals(by_series: np.ndarray) -> np.ndarray:
        return run_sums(by_series, np.ones(n), sizes)

    for j, step in enumerate(examples.steps):
        inputs = examples.inputs[j].reshape(len(INPUT_NAMES), n, -1).swapaxes(0, 1)
        fitted = (weights[:, j].repeat(sizes, 0)[:, None] @ inputs)[:, 0]
        errors = examples.targets[j].reshape(n, -1) - fitted
        shares = _huber_weights(errors.ravel(), panel.limits[j] * examples.tolerances)
        shares = (shares * examples.weights[j]).reshape(n, -1)
        shares /= totals(shares.sum(1)).repeat(sizes)[:, None] + 1e-300
        counts = np.maximum(totals(1.0 * (shares > 0).sum(1)), 1)
        shared = 1 / sizes + panel.correlations[j]
        noise = panel.variances[j] * _noise_share(step, spans, shared, counts)
        weighted = inputs * shares[:, None]
        grams = totals(weighted @ inputs.swapaxes(1, 2))
        moments = totals((weighted @ errors[..., None])[..., 0])
        penalties = np.where(_OF_PARTNERS | _IS_SHARE, _FIXED, noise[:, None] / variances[j])
        weights[:, j:] += _ridge(grams, moments, penalties)[:, None]
    return weights


def with_partners(examples: Examples, panel: PanelWeights, knots: np.ndarray) -> PanelWeights:
    """Fit the partners' weights again, on examples that their lags were not fitted to.

    Beyond those examples, the share that is left of their lags fades geometrically.
    """
    weights = panel_weights(examples, panel.weights, _OF_PARTNERS).weights
    last = examples.n_taught
    powers = knots[last:] / knots[last - 1]
    for name, sign in ("partners", 1), ("unled", -1):
        column = weights[:, INPUT_NAMES.index(name)]
        share = np.clip(1 + sign * column[last - 1], 0, 1)
        column[last:] = sign * (share**powers - 1)
    return panel._replace(weights=weights)


def _noise_share(
    step: int, spans: np.ndarray, shared: np.ndarray | float, counts: np.ndarray | int
) -> np.ndarray:
    """Return the noise over the variance. ``shared`` is ``1 / series + correlation``."""
    return step / np.maximum(spans - step, 1) * shared + 1 / counts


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
