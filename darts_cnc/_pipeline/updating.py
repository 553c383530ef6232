"""Refitting on a newer panel, with the clusters and the tuning of an earlier fit.

Those change slowly, and cost the most. Each series' own effects, level and lags are fitted anew,
starting from those that it had.
"""

from dataclasses import replace

import numpy as np

from darts_cnc._clustering.joining import joined_labels
from darts_cnc._clustering.labels import Clustering
from darts_cnc._panel.covariates import KINDS
from darts_cnc._panel.panel import typical_length
from darts_cnc._pipeline.fitted import FittedPanel
from darts_cnc._pipeline.plan import FitInput, Plan
from darts_cnc._pipeline.selection import points
from darts_cnc._pipeline.stages import fit_clusters, fit_local
from darts_cnc._pipeline.training import prepare
from darts_cnc._pipeline.vintage import Vintage
from darts_cnc._runtime.call import Call
from darts_cnc._runtime.caveats import first_few
from darts_cnc._runtime.interrupts import interruptible
from darts_cnc._selection.settings import FixedSettings
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.protocol import LocalFit
from darts_cnc._stages.shrinkage import ShrinkageStage
from darts_cnc._stages.survey import Survey
from darts_cnc._stages.training import Training

_LEAST_KEPT = 0.5  # of the history. With less, the old tuning would not suit.


def update(
    plan: Plan, given: FitInput, last: FittedPanel, known: np.ndarray, call: Call
) -> FittedPanel:
    """Refit. ``known`` is each series' row in the last fit, or -1."""
    _check(given, last, known)
    plan = replace(plan, clustering=Clustering(plan.clustering.name or "metis"))
    clock = given.layout.clock
    now = Vintage.of(clock, given.panel.starts, given.panel.ends)
    vintage = last.vintage or Vintage.of(clock, last.starts, last.identity.ends)
    vintage = vintage._replace(added=vintage.added + int((known < 0).sum()))
    with interruptible():
        training = prepare(plan, given, call, last.covariate_names)
        plan = plan.for_panel(training.calendar, training.history.raw.lengths)
        if isinstance(stage := plan.cluster, ShrinkageStage):
            plan = replace(plan, cluster=_continued(stage, training, last, known))
        local = fit_local(plan, training)
        fitted = fit_clusters(plan, training, _labels(plan, training, local, last, known))
    if reason := vintage.outdated(now, len(known), clock):
        call.caveats.say(f"A fresh `fit` is due: {reason}.")
    return replace(fitted, local=local, vintage=vintage)


def _continued(
    stage: ShrinkageStage, training: Training, last: FittedPanel, known: np.ndarray
) -> ShrinkageStage:
    """Return the default with the last fit's tuning, starting from each series' last effects.

    Where its inputs have changed, only the settings can stay.
    """
    if not isinstance(before := last.stage, ShrinkageClusters) or not before.tuned.lasting:
        return stage
    tuned, codes = before.tuned, before.reading.codes
    stage = replace(stage, codes={kind: codes.get(kind, own) for kind, own in stage.codes.items()})
    if training.encoding or stage.with_codes(training).codes != stage.codes:
        return replace(stage, fixed=FixedSettings(**tuned.settings.as_arguments()))
    shocks = Survey(training).shocks(before.reading.locale, tuned.settings.seasons)
    screen = replace(tuned.screen, shocks=shocks, struck=np.zeros((0, len(shocks.depths)), bool))
    before = replace(before, tuned=replace(tuned, screen=screen))
    return stage.continuing(before, last.places(known), recent=False)


def _labels(
    plan: Plan, training: Training, local: LocalFit, last: FittedPanel, known: np.ndarray
) -> np.ndarray:
    labels, order, new = last.labels[known], training.order, known < 0
    if not new.any() or len(last.clusters.sizes) == 1:  # Then -1 has found the one label.
        return labels
    if np.bincount(last.labels).max() == 1:  # Each series has a model of its own.
        labels[new] = last.labels.max() + 1 + np.arange(new.sum())
        return labels
    found = points(plan, training, local, effects=bool(training.usable[new].any()))
    labels[order] = joined_labels(found, np.where(new, -1, labels)[order])
    return labels


def _check(given: FitInput, last: FittedPanel, known: np.ndarray) -> None:
    rows, counts = np.unique(known[known >= 0], return_counts=True)
    if not len(rows):
        raise ValueError("None of these series was in the last fit. Use `fit` for another panel.")
    if len(twice := np.flatnonzero(np.isin(known, rows[counts > 1]))):
        raise ValueError(f"A series is there twice: {first_few(twice, given.layout.describe)}.")
    for kind in KINDS:
        last.check_covariates(kind, given.covariates.get(kind) is not None)
    lengths = (last.identity.ends - last.starts)[known[known >= 0]]
    new = typical_length(given.panel.lengths[known >= 0])
    if new < _LEAST_KEPT * (old := typical_length(lengths)):
        raise ValueError(
            f"`update` needs the whole history, and not only what is new. A typical series has "
            f"{new} steps, where it had {old}. To start again from so few, use `fit`."
        )
