"""Stage 2 for a training panel: what is clustered, and into how many clusters."""

from dataclasses import replace

import numpy as np

from darts_cnc._adjustment.year import young_below
from darts_cnc._clustering.features import LAGS, Feature, Features, lag_feature, signal_points
from darts_cnc._clustering.graph import unit_length
from darts_cnc._clustering.groups import group_means, intraclass_correlation
from darts_cnc._linear.ragged import groups
from darts_cnc._panel.attributes import read_tags
from darts_cnc._panel.history import History
from darts_cnc._panel.layout import Layout
from darts_cnc._panel.panel import typical_length
from darts_cnc._pipeline.forecasting import Forecaster
from darts_cnc._pipeline.given import GivenPanel
from darts_cnc._pipeline.plan import Plan
from darts_cnc._pipeline.regrouping import regrouped
from darts_cnc._pipeline.stages import effect_features, fit_clusters, surveyed
from darts_cnc._runtime.call import Call
from darts_cnc._runtime.threads import one_thread
from darts_cnc._selection.holdout import HeldOutForecasts, HoldOut, planned_horizon
from darts_cnc._stages.protocol import LocalFit, Request
from darts_cnc._stages.training import Training

_RESIDUAL_STEPS = 512  # a limit on work
_LAG_WEIGHT = 2.0  # A series has the most to borrow in its lags, as they are measured worst.


def cluster(plan: Plan, training: Training, local: LocalFit) -> tuple[Plan, np.ndarray]:
    """Return the plan with what this stage has learned of the panel, and one label per series."""
    if not plan.clusters_on_effects(n := len(training.usable)):
        return plan, _by_likeness(plan, training, local)
    labels = _by_likeness(known := surveyed(plan, training), training, local)
    return known, regrouped(known, training, labels) if plan.may_regroup(n) else labels


def _by_likeness(plan: Plan, training: Training, local: LocalFit) -> np.ndarray:
    """Return one label per series, for the best of the counts if there are several."""
    clustering, runner, order = plan.clustering, training.call.runner, training.order
    features = points(plan, training, local)
    counts = clustering.counts(len(features))
    candidates = [clustering.labels(features, order, count, plan.seed, runner) for count in counts]
    if len(candidates) == 1:
        return candidates[0]
    if (holdout := _holdout(plan, training)) is None:
        training.call.caveats.say(
            "The history is too short to choose `n_clusters`; the largest is used."
        )
        return candidates[0]
    records = (_held_out_forecasts(plan, training, labels, holdout) for labels in candidates)
    losses = [np.nan_to_num(record.losses().sum(), nan=np.inf) for record in records]
    return candidates[np.argmin(losses)]


def points(plan: Plan, training: Training, local: LocalFit, effects: bool = True) -> np.ndarray:
    """Return what is clustered, in the training's order. Measuring the ``effects`` takes long."""
    order, lengths = training.order, training.history.raw.lengths
    if plan.clustering.name == "residual":
        return recent_residuals(training.history)[order]
    if not plan.clusters_on_effects(len(lengths)):
        return local.coefs[order]
    with one_thread():  # Idle threads of BLAS would go on spinning on the cores of the search.
        plan = plan.for_panel(training.calendar, lengths)
        found = effect_features(plan, training) if effects else {}
        return placed(
            feature_points(found, local.coefs, lengths, order), training.layout, lengths, order
        )


def feature_points(
    effects: Features, coefs: np.ndarray, lengths: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Return the points to cluster, of the rows in this ``order``.

    If no effect stands out, they are the lags, as in the paper.
    """
    coefs, lengths = coefs[order], lengths[order]
    effects = {name: Feature(*(part[order] for part in one)) for name, one in effects.items()}
    if not effects:
        return coefs
    screened, lags = effects[LAGS], lag_feature(coefs, lengths)
    rows = np.flatnonzero(~np.isnan(screened.values[:, 0]))
    lags.values[rows], lags.noise[rows] = screened.values[rows], screened.noise[rows]
    shapes = {name: one for name, one in effects.items() if name != LAGS}
    if not shapes or not (signal := signal_points(shapes)).size:
        return lags.values
    return np.hstack([signal, _LAG_WEIGHT * signal_points({LAGS: lags})])


def placed(
    features: np.ndarray, layout: Layout, lengths: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Move young series' `feature_points` toward the older ones with their most telling tag."""
    lengths = lengths[order]
    limit = young_below(layout.clock, typical_length(lengths))
    young, older = np.flatnonzero(lengths < limit), np.flatnonzero(lengths >= limit)
    if not (tags := read_tags(layout, order[young])).names:
        return features
    known, moved = unit_length(features[older]), unit_length(features)
    groupings = list(read_tags(layout, order[older]).groupings(tags))
    strengths = [intraclass_correlation(groups, known) for groups, _ in groupings]
    if not any(strengths):
        return features
    groups, theirs = groupings[np.argmax(strengths)]
    pulls = group_means(known, groups, moved[young], theirs) - moved[young]
    moved[young] += pulls * (1 - (1 - max(strengths)) * lengths[young, None] / limit)
    return moved


def recent_residuals(history: History) -> np.ndarray:
    """Return each series' last one-step errors, in columns by time modulo their count."""
    rows, back = np.arange(len(history.ends)), -history.scalar.lags[0]
    steps = int(np.clip(typical_length(history.raw.lengths) - back, 2, _RESIDUAL_STEPS))
    errors = history.innovations(rows, history.ends, steps)
    for alike in groups(history.ends % steps):
        errors[alike] = np.roll(errors[alike], history.ends[alike[0]] % steps, 1)
    return errors


def _holdout(plan: Plan, training: Training) -> HoldOut | None:
    """Plan the hold-out for any cluster model. That may be slow, so its horizon is short."""
    traits, history = plan.traits, training.history
    ahead = traits.shift + np.arange(traits.chunk or 1)
    horizon = planned_horizon(np.nan, history.scalar.lags, ahead)
    holdout = HoldOut.of(history.raw.lengths[training.usable], traits.min_length, ahead, horizon)
    return holdout and replace(holdout, budget=0)


def _held_out_forecasts(
    plan: Plan, training: Training, labels: np.ndarray, holdout: HoldOut
) -> HeldOutForecasts:
    """Fit these clusters without the held-out steps, and forecast those."""
    traits, history, earlier = plan.traits, training.history, training.without_last(holdout.length)
    first, last = earlier.row_span(traits)
    usable = training.usable & (last - first >= traits.min_length - sum(traits.window_lengths))
    # The encodings are among the covariates already.
    fitted = fit_clusters(plan, replace(earlier, usable=usable, encoding=None), labels)

    rows, steps = np.flatnonzero(usable), 4 * holdout.length
    values = history.raw.stretches(rows, history.ends[rows] - steps, steps)
    record = HeldOutForecasts.of(holdout, values, np.ones(1))
    origins = history.ends[rows, None] + holdout.columns(0)
    # Covariates may start late, or stop short of the last windows.
    kept = (
        origins + holdout.horizon - len(holdout.ahead) <= training.row_span(traits)[1][rows, None]
    )
    covariates = {kind: found for kind, found in training.covariates.items() if traits.reach(kind)}
    given = GivenPanel(training.layout, np.arange(len(labels)), history, covariates)
    request, call = Request(holdout.horizon, seed=plan.seed), Call(training.call.runner)
    forecaster = Forecaster(fitted, given, request, call)
    record.forecasts[kept] = forecaster.run(rows[kept.nonzero()[0]], origins[kept])[..., 0]
    record.weights[~kept] = 0
    return record
