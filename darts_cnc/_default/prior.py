"""The weights that a panel starts from, and how far its own may lie from them.

Noise is best forecast by a slow mean, and a random walk by its last value. So the prior lies
between two sets of weights, by the panel's *roughness*: its usual change over its usual surprise.
"""

import numpy as np

from darts_cnc._default.inputs import NAMES
from darts_cnc._linear.interpolation import hats

ROUGHNESSES = np.array([0.6, 1.35])  # of a random walk, and of white noise
STEPS = np.array([1, 27])
# For each input: the standard deviation of a panel's weight around the prior. Then the weight for a
# random walk at each of those steps, and the same for noise. `docs/method.md` says how the weights
# were fitted. The partners' are set by hand: a lead counts for much at once, and for little later.
TABLE = {
    "departures": (0.1, 0.50, 0.51, 0.13, -0.11),
    "level": (0.05, 0.92, 0.98, 0.49, 0.72),
    "robust": (0.2, 0.04, 0.06, 0.33, 0.75),
    "band 0": (0.25, 0.57, 0.27, -0.16, -0.19),
    "band 1": (0.25, 0.79, 0.73, 0.25, 0.15),
    "band 2": (0.1, 0.29, -0.18, 0.01, -0.30),
    "band 3": (0.1, 0.11, 0.05, 0.21, 0.20),
    "band 4": (0.1, -0.05, 0.01, -0.11, 0.12),
    "growth": (0.4, 0.33, 0.76, -0.11, -0.48),
    "momentum": (0.3, 0.30, 0.06, 1.37, 0.52),
    "drift": (0.03, 0.00, 0.00, 0.00, 0.00),
    "unrest": (0.05, 0.00, 0.00, 0.00, 0.00),
    "launch": (1.0, 0.00, 0.00, 0.00, 0.00),
    "youth": (0.5, 0.00, 0.00, 0.00, 0.00),
    "phase": (0.1, -0.54, -0.57, 0.05, 0.00),
    "short moving": (0.2, 0.41, 0.95, 0.04, 0.09),
    "short steady": (0.2, 0.32, 0.75, -0.03, 0.21),
    "long moving": (0.2, -0.02, 0.25, 0.15, 0.07),
    "long steady": (0.2, -0.08, 0.06, -0.36, -0.02),
    "short clear": (0.2, -0.06, -0.01, 0.33, 0.39),
    "long clear": (0.2, 0.12, -0.19, 0.08, -0.36),
    "partners": (0.3, -0.1, -0.9, -0.1, -0.9),
}
_ROWS = np.array([TABLE[name] for name in NAMES], float)
DEVIATIONS = _ROWS[:, 0]


def prior_basis(roughness: float, steps: np.ndarray) -> np.ndarray:
    """Return the share (steps, 4) of each of the table's columns of weights."""
    return np.kron(hats(np.array([roughness]), ROUGHNESSES), hats(steps, STEPS))


def prior_weights(roughness: float, steps: np.ndarray) -> np.ndarray:
    """Return the prior's weights (steps, inputs) at these steps ahead."""
    return prior_basis(roughness, steps) @ _ROWS[:, 1:].T
