"""Cluster-and-Conquer forecasting of many related time series, for Darts."""

from darts_cnc import metrics
from darts_cnc.model import CnCModel
from darts_cnc.reduced_rank import ReducedRankVAR
from darts_cnc.shrinkage import ShrinkageRegressionModel
from darts_cnc.simulation import simulate

__all__ = ["CnCModel", "ReducedRankVAR", "ShrinkageRegressionModel", "metrics", "simulate"]
__version__ = "0.1.0"
