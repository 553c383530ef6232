"""The paper's three stages on a panel, and the one forecast path. No model object is needed."""

from darts_cnc._pipeline.fitted import FittedPanel
from darts_cnc._pipeline.forecasting import predict
from darts_cnc._pipeline.plan import FitInput, Plan
from darts_cnc._pipeline.refits import Refits
from darts_cnc._pipeline.selection import cluster, feature_points, placed
from darts_cnc._pipeline.stages import effect_features, fit_clusters, fit_local
from darts_cnc._pipeline.training import TooShortError, prepare
from darts_cnc._pipeline.updating import update

__all__ = [
    "FitInput",
    "FittedPanel",
    "Plan",
    "Refits",
    "TooShortError",
    "cluster",
    "fit_clusters",
    "fit_local",
    "feature_points",
    "effect_features",
    "placed",
    "predict",
    "prepare",
    "update",
]
