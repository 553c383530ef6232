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
    "departures": (0.1, 0.49, 0.51, 0.17, -0.08),
    "level": (0.05, 0.91, 0.99, 0.48, 0.71),
    "robust": (0.2, 0.03, 0.06, 0.33, 0.73),
    "band 0": (0.25, 0.59, 0.27, -0.16, -0.19),
    "band 1": (0.25, 0.79, 0.70, 0.26, 0.16),
    "band 2": (0.1, 0.30, -0.17, -0.01, -0.31),
    "band 3": (0.1, 0.10, 0.05, 0.20, 0.19),
    "band 4": (0.1, -0.04, 0.01, -0.11, 0.12),
    "growth": (0.4, 0.33, 0.75, -0.12, -0.50),
    "momentum": (0.3, 0.32, 0.07, 1.37, 0.49),
    "drift": (0.03, 0.00, 0.00, 0.00, 0.00),
    "unrest": (0.05, 0.00, 0.00, 0.00, 0.00),
    "launch": (0.5, 0.00, 0.00, 0.00, 0.00),
    "youth": (0.2, 0.00, 0.00, 0.00, 0.00),
    "phase": (0.1, -0.55, -0.56, 0.04, 0.00),
    "short moving": (0.2, 0.41, 0.99, 0.05, 0.10),
    "short steady": (0.2, 0.24, 0.78, 0.10, 0.28),
    "long moving": (0.2, -0.04, 0.24, 0.14, 0.07),
    "long steady": (0.2, -0.03, 0.06, -0.29, -0.02),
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
