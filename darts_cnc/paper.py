"""The configuration of the paper's experiments."""

from typing import Any

import numpy as np
from sklearn.svm import LinearSVR

from darts_cnc._default.search import PAPER_FIVE_MINUTES, PAPER_HOURLY
from darts_cnc._numerics.graph import HOW_TO_INSTALL, has_metis
from darts_cnc._wrapped.tuned_once import TunedOnce
from darts_cnc.model import CnCModel

__all__ = ["FIVE_MINUTE_LAGS", "HOURLY_LAGS", "recipe"]

HOURLY_LAGS = sorted(-lag for lag in PAPER_HOURLY)
FIVE_MINUTE_LAGS = sorted(-lag for lag in PAPER_FIVE_MINUTES)


def recipe(lags: int | list[int], **arguments: Any) -> CnCModel:
    """Return the paper's model: ``LinearSVR`` at both stages, and METIS with n / 10 clusters.

    ``C`` and ``epsilon`` are tuned over the paper's grid on one random series, then on one random
    cluster, and held fixed for the rest. At the paper's 1,000 iterations scikit-learn often warns
    that a fit has not converged. Further arguments go to `CnCModel`.
    """
    if str(arguments.get("clusterer", "metis")) in ("metis", "residual") and not has_metis():
        raise ImportError(f"The paper's recipe clusters with METIS. {HOW_TO_INSTALL}")
    grid = {"C": np.logspace(-4, 0, 10).tolist(), "epsilon": [0.0, 0.1, 0.01, 0.001]}
    svr = TunedOnce(LinearSVR(max_iter=1000), grid)
    return CnCModel(lags, local_model=svr, cluster_model=svr, **arguments)
