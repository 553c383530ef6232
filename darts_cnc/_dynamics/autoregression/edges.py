"""Lag coefficients, as each step of a fit hands them on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Edges:
    """No (owner, source) pair occurs twice."""

    owners: np.ndarray  # (edges,) the series predicted
    sources: np.ndarray  # (edges,) the series read
    coefs: np.ndarray  # (edges, H, k) on the nearest k lags
    intercepts: np.ndarray  # (n, H)
