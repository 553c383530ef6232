"""The weights that a panel starts from, and how far its own may lie from them.

Noise is best forecast by a slow mean, and a random walk by its last value. So the prior lies
between two sets of weights, by the panel's *roughness*: its usual change over its usual surprise.
"""

import numpy as np

from darts_cnc._default.dynamics.inputs import INPUT_NAMES
from darts_cnc._numerics.arrays import hats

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
    """Return the prior's weights (steps, inputs) at these steps ahead."""
    return prior_basis(roughness, steps) @ _TABLE.T


def prior_variances(steps: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Return the variances (steps, ..., inputs) of what a panel adds to its weights at some steps.

    Its history lasts ``spans`` (...) steps.
    """
    deviations = _SIZES * np.exp(np.log(np.maximum(spans, 1) / 100)[..., None] * _POWERS)
    return np.multiply.outer(steps**-_SETTLING, np.minimum(deviations, _WIDEST_DEVIATION) ** 2)
