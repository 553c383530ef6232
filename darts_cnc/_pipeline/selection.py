"""Stage 2 for a training panel: what is clustered, and into how many clusters."""

from dataclasses import replace

import numpy as np

from darts_cnc._adjustment.year import young_below
from darts_cnc._clustering.features import Features, lag_feature, points
from darts_cnc._clustering.granger import granger_gain
from darts_cnc._clustering.graph import unit_length
from darts_cnc._clustering.groups import group_means, intraclass_correlation
from darts_cnc._linear.lagged_terms import own_terms
from darts_cnc._linear.products import lagged_sums
from darts_cnc._panel.attributes import read_tags
from darts_cnc._panel.history import BATCH_VALUES, History
from darts_cnc._panel.panel import typical_length
from darts_cnc._pipeline.forecasting import Forecaster
from darts_cnc._pipeline.given import GivenPanel
from darts_cnc._pipeline.plan import Plan
from darts_cnc._pipeline.stages import effect_features, fit_clusters
from darts_cnc._runtime.batches import split
from darts_cnc._runtime.call import Call
from darts_cnc._runtime.threads import one_thread
from darts_cnc._selection.holdout import holdout_horizon
from darts_cnc._stages.protocol import LocalFit, Request
from darts_cnc._stages.training import Training

_RESIDUAL_STEPS, _GRANGER_STEPS = 512, 8192
_MOST_GAIN = 0.05
_ORIGINS = 16
_LAG_WEIGHT = 2.0  # A series has the most to borrow in its lags, as they are measured worst.


def cluster(plan: Plan, training: Training, local: LocalFit) -> np.ndarray:
    """One label per series, for the best of the counts if there are several."""
    clustering, runner = plan.clustering, training.call.runner
    features, lengths = local.coefs, training.history.raw.lengths
    if clustering.name == "residual":
        features = recent_residuals(training.history)
    elif plan.clusters_on_effects(len(lengths)):
        with one_thread():  # Idle threads of BLAS would go on spinning on the cores of the search.
            effects = effect_features(plan.for_panel(training.calendar, lengths), training)
            features = _placed(feature_points(effects, local.coefs, lengths), training)
    counts = clustering.counts(len(features))
    candidates = [clustering.labels(features, count, plan.seed, runner) for count in counts]
    if plan.may_merge(lengths):
        return merged(training.history, candidates[0])
    if len(candidates) == 1:
        return candidates[0]
    return min(candidates, key=lambda labels: _held_out_error(plan, training, labels))


def merged(history: History, labels: np.ndarray) -> np.ndarray:
    """One cluster, if these would keep series from their leaders, as rivers from their sources."""
    with one_thread():
        cut_off = granger_gain(recent_residuals(history, _GRANGER_STEPS), labels) > _MOST_GAIN
    return np.zeros_like(labels) if cut_off else labels


def feature_points(effects: Features, coefs: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Where no effect stands out of the noise, they are the coefficients, as in the paper."""
    if not effects or not (signal := points(effects)).size:
        return coefs
    return np.hstack([signal, _LAG_WEIGHT * points({"lags": lag_feature(coefs, lengths)})])


def _placed(features: np.ndarray, training: Training) -> np.ndarray:
    """Young series are moved toward the older ones that share their most telling tag."""
    layout, lengths = training.layout, training.history.raw.lengths
    limit = young_below(layout.clock, typical_length(lengths))
    young, older = np.flatnonzero(lengths < limit), np.flatnonzero(lengths >= limit)
    if not (tags := read_tags(layout, young)).names:
        return features
    known, placed = unit_length(features[older]), unit_length(features)
    groupings = list(read_tags(layout, older).groupings(tags))
    strengths = [intraclass_correlation(groups, known) for groups, _ in groupings]
    if not any(strengths):
        return features
    groups, theirs = groupings[np.argmax(strengths)]
    pulls = group_means(known, groups, placed[young], theirs) - placed[young]
    placed[young] += pulls * (1 - (1 - max(strengths)) * lengths[young, None] / limit)
    return placed


def recent_residuals(history: History, most: int = _RESIDUAL_STEPS) -> np.ndarray:
    """Each series' last one-step errors, in columns by time. Near rows are correlated ones."""
    scalar, back, n = history.scalar, -history.scalar.lags[0], len(history.ends)
    steps = int(np.clip(typical_length(history.raw.lengths) - back, 2, most))
    out = np.zeros((n, steps), np.float32)
    for run in split(np.full(n, steps + back), BATCH_VALUES):
        rows = np.arange(run.start, run.stop)
        z = history.windows(rows, history.ends[rows], steps + back)
        z = (z - scalar.mean[rows, None]) / scalar.scale[rows, None]
        errors = (z[:, back:] - scalar.intercept[rows, None])[:, None]
        lagged_sums(own_terms(-scalar.coefs[rows, None], scalar.lags, back), z, errors)
        ticks = history.ends[rows, None] + np.arange(-steps, 0)
        limit = 3 * scalar.noise[rows, None]
        errors = errors[:, 0].clip(-limit, limit) * (ticks >= history.starts[rows, None] + back)
        out[rows[:, None], ticks % steps] = errors
    return out


def _held_out_error(plan: Plan, training: Training, labels: np.ndarray) -> float:
    """The scaled multi-step error of these clusters on the last fifth of the history."""
    traits, history = plan.traits, training.history
    held_out = (typical_length(history.raw.lengths[training.usable]) - traits.min_length) // 5
    ahead = traits.shift + np.arange(traits.chunk or 1)
    horizon = max(min(holdout_horizon(history.scalar.lags, ahead), held_out // 2), len(ahead))
    if held_out < horizon + traits.shift:
        training.call.caveats.say(
            "The history is too short to choose `n_clusters`; the largest is used."
        )
        return 0.0
    earlier = training.without_last(held_out)
    first, last = earlier.row_span(traits)
    usable = training.usable & (last - first >= traits.min_length - sum(traits.window_lengths))
    # The encodings are among the covariates already.
    fitted = fit_clusters(plan, replace(earlier, usable=usable, encoding=None), labels)
    clusters = fitted.clusters

    back = np.unique(np.linspace(horizon + traits.shift, held_out, _ORIGINS).astype(np.int64))
    rows = clusters.order.repeat(len(back))
    origins = (history.ends[clusters.order, None] - back).ravel()
    # Covariates may start late, or stop short of the last windows.
    kept = origins + horizon - len(ahead) <= training.row_span(traits)[1][rows]
    rows, origins = rows[kept], origins[kept]
    covariates = {kind: found for kind, found in training.covariates.items() if traits.reach(kind)}
    given = GivenPanel(training.layout, np.arange(len(labels)), history, covariates)
    request, call = Request(horizon, seed=plan.seed), Call(training.call.runner)
    paths = Forecaster(fitted, given, request, call).run(rows, origins)[..., 0]
    truth = history.raw.at(rows[:, None], origins[:, None] + traits.shift + np.arange(horizon))
    errors = (np.abs(paths - truth) / history.scalar.scale[rows, None])[~np.isnan(truth)]
    return float(np.nan_to_num(errors, nan=np.inf).sum())
