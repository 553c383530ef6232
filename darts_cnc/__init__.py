"""Cluster-and-Conquer forecasting of many related time series, for Darts."""

import numpy.typing  # noqa: F401 (Darts 0.48 uses it unimported, which NumPy 1.26 does not allow)

from darts_cnc import metrics
from darts_cnc._table_model import TableCnCModel
from darts_cnc.model import CnCModel
from darts_cnc.reduced_rank import ReducedRankVAR
from darts_cnc.shrinkage import ShrinkageRegressionModel
from darts_cnc.simulation import simulate

__all__ = [
    "CnCModel",
    "ReducedRankVAR",
    "ShrinkageRegressionModel",
    "TableCnCModel",
    "metrics",
    "simulate",
]
__version__ = "0.3.0"
