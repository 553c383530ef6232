"""Stages 1 and 3. Stage 2 is in ``selection.py``."""

from dataclasses import replace

import numpy as np

from darts_cnc._clustering.features import Features
from darts_cnc._clustering.labels import lone_in_order
from darts_cnc._pipeline.fitted import FittedPanel
from darts_cnc._pipeline.plan import Plan
from darts_cnc._pipeline.training import check_memory
from darts_cnc._runtime.threads import one_thread
from darts_cnc._stages.protocol import Clusters, LocalFit
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.training import Training


def fit_local(plan: Plan, training: Training) -> LocalFit:
    """Fit a small model of each series alone."""
    return plan.local.fit_local(training)


def surveyed(plan: Plan, training: Training) -> Plan:
    """Return the default's plan with all that follows from the whole panel."""
    stage = plan.for_panel(training.calendar, training.history.raw.lengths).cluster
    assert isinstance(stage, ShrinkageStage)
    with one_thread():
        return replace(plan, cluster=stage.surveyed(training))


def effect_features(plan: Plan, training: Training) -> Features:
    """Run the rest of the default's stage 1, for a plan that knows its panel."""
    assert isinstance(plan.cluster, ShrinkageStage)
    return plan.cluster.features(training)


def fit_clusters(plan: Plan, training: Training, labels: np.ndarray) -> FittedPanel:
    """Fit one multivariate model per cluster, with settings that a sample of the clusters chose."""
    order, lengths = training.order, training.history.raw.lengths
    clusters = Clusters.of(labels, training.usable, order if plan.cluster.sorts_members else None)
    check_memory(plan.cluster, clusters.sizes.max(), lengths.max())
    stage = plan.for_panel(training.calendar, lengths).cluster.for_all_parts()
    tuned_on = Clusters.of(lone_in_order(labels, order), training.usable, order)
    if len(sample := stage.tuning_sample(tuned_on, lengths, plan.seed)):
        stage = stage.tuned(training, tuned_on, sample)
    fitted = stage.fit_clusters(training, clusters)
    for text, places in fitted.doubts().items():
        training.call.caveats.add(text, clusters.order[places], training.layout.describe)
    return FittedPanel.of(plan, training, labels, clusters, fitted)
