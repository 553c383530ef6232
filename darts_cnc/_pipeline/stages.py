"""Stages 1 and 3. Stage 2 is in ``selection.py``."""

import numpy as np

from darts_cnc._clustering.features import Features
from darts_cnc._pipeline.fitted import FittedPanel
from darts_cnc._pipeline.plan import Plan
from darts_cnc._pipeline.training import check_memory
from darts_cnc._stages.protocol import Clusters, LocalFit
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.training import Training


def fit_local(plan: Plan, training: Training) -> LocalFit:
    """Fit a small model of each series alone."""
    return plan.local.fit_local(training)


def effect_features(plan: Plan, training: Training) -> Features:
    """Run the rest of the default's stage 1, for a plan that knows its panel."""
    assert isinstance(plan.cluster, ShrinkageStage)
    return plan.cluster.features(training)


def fit_clusters(plan: Plan, training: Training, labels: np.ndarray) -> FittedPanel:
    """Fit one multivariate model per cluster, with settings that a sample of the clusters chose."""
    clusters, lengths = Clusters.of(labels, training.usable), training.history.raw.lengths
    check_memory(plan.cluster, clusters.sizes.max(), lengths.max())
    stage = plan.for_panel(training.calendar, lengths).cluster.for_all_parts()
    if len(sample := stage.tuning_sample(clusters, lengths, plan.seed)):
        stage = stage.tuned(training, clusters, sample)
    return FittedPanel.of(plan, training, labels, stage.fit_clusters(training, clusters))
