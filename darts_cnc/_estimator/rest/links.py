"""Lag coefficients, as each step of a fit hands them on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Links:
    """No (owner, source) pair occurs twice."""

    owners: np.ndarray  # (links,) the series predicted
    sources: np.ndarray  # (links,) the series read
    coefs: np.ndarray  # (links, H, k) on the nearest k lags
    intercepts: np.ndarray  # (n, H)
