"""The paper's three stages, written once for a panel in memory and for one on Dask."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from darts_cnc._driver.forecasting import Forecaster
from darts_cnc._driver.holdout import HeldOutForecasts, HoldOut, planned_horizon
from darts_cnc._driver.preparing import Plan
from darts_cnc._driver.stage import ClusterFit, Clusters, FittedPanel, GivenPanel, LocalFit, Request
from darts_cnc._driver.training import Backend, Training
from darts_cnc._numerics.arrays import distinct_pairs, groups
from darts_cnc._numerics.features import (
    LAGS,
    Feature,
    Features,
    group_means,
    intraclass_correlation,
    joined_features,
    lag_feature,
    signal_points,
)
from darts_cnc._numerics.graph import unit_length
from darts_cnc._panel.calendar import young_below
from darts_cnc._panel.covariates import Codes, seen_codes
from darts_cnc._panel.panel import History, Tail, typical_length
from darts_cnc._panel.series import Layout
from darts_cnc._panel.tags import read_tags
from darts_cnc._runtime.call import Call
from darts_cnc._runtime.threads import one_thread

T = TypeVar("T")


class InMemory(Backend):
    """A panel in this process. It is one part, whose batches the stages run on threads."""

    def __init__(self, training: Training) -> None:
        self._training = training
        self.layout = training.layout
        self.calendar = training.calendar
        self.encoding = training.encoding
        self.lengths = training.history.raw.lengths
        self.usable = training.usable
        self.order = training.order
        self.seed = training.seed
        self.call = training.call

    def on_rows(self, task: Callable[[Training, np.ndarray], T], rows: np.ndarray) -> T:
        return task(self._training, rows)

    def map(
        self, task: Callable[..., T], title: str, *by_series: np.ndarray
    ) -> list[tuple[np.ndarray, T]]:
        return [(np.arange(len(self.lengths)), task(self._training, *by_series))]

    def map_clusters(self, task: Callable[[Training, np.ndarray], T], labels: np.ndarray) -> list:
        return [task(self._training, labels)]

    def seen_codes(self, known: Codes) -> Codes:
        return seen_codes(known, self._training.covariates, self._training.history.ends)


class Measured(NamedTuple):
    """The result of stage 1."""

    fit: LocalFit
    effects: Features  # empty unless the series are clustered on their effects


class Driver:
    """It runs the stages of one fit in turn. Its plan takes in what they learn of the panel."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.plan = plan
        self.backend = backend
        self._counts = plan.clustering.counts(len(backend.lengths))

    def fit_local(self, effects: bool = True, models: bool = True) -> Measured:
        """Stage 1: fit a small model to each series alone.

        Measuring the ``effects`` takes long. Without the ``models``, only coefficients are kept.
        """
        effects = effects and self._clusters_on_effects
        if effects:
            self.plan = replace(self.plan, cluster=self.plan.cluster.surveyed(self.backend))
        parts = self.backend.map(partial(_measure, self.plan, effects, models), "Local models")
        if len(parts) == 1:
            return parts[0][1]
        n = len(self.backend.lengths)
        coefs = np.empty((n, parts[0][1].fit.coefs.shape[1]))
        for rows, part in parts:
            coefs[rows] = part.fit.coefs
        measured = [(rows, part.effects) for rows, part in parts if part.effects]
        return Measured(LocalFit(coefs), joined_features(measured, n))

    def cluster(self, local: Measured) -> np.ndarray:
        """Stage 2: return a label for each series, from the fits of stage 1."""
        plan = self.plan
        backend = self.backend
        points = self.points(local)
        candidates = [
            plan.clustering.labels(points, backend.order, count, plan.seed, backend.call.runner)
            for count in self._counts
        ]
        if len(candidates) > 1:
            return backend.on_rows(partial(_best_labels, plan, candidates), backend.order)
        if not self._clusters_on_effects:
            return candidates[0]
        may_grow = plan.clustering.n_clusters is None
        return plan.cluster.regrouped(backend, candidates[0], plan.lags, may_grow)

    def fit_clusters(self, labels: np.ndarray) -> list:
        """Stage 3: fit one multivariate model per cluster. Return each part's `FittedPanel`."""
        stage = self.plan.cluster.surveyed(self.backend).with_prior(self.backend, labels)
        self.plan = replace(self.plan, cluster=stage)
        return self.backend.map_clusters(partial(_fit_part, self.plan), labels)

    def points(self, local: Measured) -> np.ndarray:
        """Return what is clustered, in the order in which a fit takes the series."""
        backend = self.backend
        if self.plan.clustering.name == "residual":
            return backend.on_rows(recent_residuals, backend.order)
        if not self._clusters_on_effects:
            return local.fit.coefs[backend.order]
        with one_thread():  # Idle threads of BLAS would go on spinning on the cores of the search.
            points = feature_points(local.effects, local.fit.coefs, backend.lengths, backend.order)
            return placed(points, backend.layout, backend.lengths, backend.order)

    @property
    def _clusters_on_effects(self) -> bool:
        """Say whether the series are clustered on their effects too, or on their lags alone."""
        has_choice = any(count not in (1, len(self.backend.lengths)) for count in self._counts)
        measured = self.plan.local.measures_effects and self.plan.cluster.measures_effects
        return measured and has_choice and self.plan.clustering.name == "metis"


def _measure(plan: Plan, effects: bool, models: bool, training: Training) -> Measured:
    fit = plan.local.fit_local(training)
    return Measured(
        fit if models else LocalFit(fit.coefs), plan.cluster.features(training) if effects else {}
    )


def _fit_part(plan: Plan, training: Training, labels: np.ndarray) -> FittedPanel:
    stage = plan.cluster
    clusters = Clusters.of(labels, training.usable, training.order if stage.sorts_members else None)
    stage.check_memory(clusters.sizes.max(), training.history.raw.lengths.max())
    fit = stage.fit_clusters(training, clusters)
    for text, places in fit.doubts().items():
        training.call.caveats.add(text, clusters.order[places], training.layout.describe)
    return _fitted_panel(plan, training, labels, clusters, fit)


def _fitted_panel(
    plan: Plan, training: Training, labels: np.ndarray, clusters: Clusters, stage: ClusterFit
) -> FittedPanel:
    """Keep the fit, with as much of the training data as a forecast from its end reads."""
    history = training.history
    traits = plan.traits
    given = training.given_covariates
    length = max(traits.window, -history.scalar.lags[0])
    tail = _tail(history, labels, clusters, length)
    earliest = tail.origins[np.searchsorted(tail.rows, np.arange(len(labels)))]
    short = np.flatnonzero(~training.usable) if plan.cluster.borrows else None
    if short is not None:
        earliest[short] = history.starts[short]
    reaches = {kind: reach for kind in given if (reach := traits.reach(kind))}
    return FittedPanel(
        layout=training.layout,
        identity=training.identity,
        traits=traits,
        starts=history.starts,
        gaps=history.raw.gaps(),
        scalar=history.scalar,
        labels=labels,
        clusters=clusters,
        stage=stage,
        covariate_names={kind: given[kind].names for kind in reaches},
        bounds=plan.bounds,
        encoding=training.encoding,
        tail=tail,
        tail_covariates={
            kind: given[kind].since(earliest + min(reach[0], -length) - (traits.chunk or 1) + 1)
            for kind, reach in reaches.items()
        },
        short=None if short is None else history.raw.take(short),
        lags=plan.lags,
        local=None,
    )


def _tail(history: History, labels: np.ndarray, clusters: Clusters, length: int) -> Tail:
    """Return each series' own last window, and its partners' windows at that time."""
    which, origins, _ = distinct_pairs(labels[clusters.order], history.ends[clusters.order])
    rows, origins, _ = distinct_pairs(
        np.concatenate([np.arange(len(labels)), clusters.members(which)]),
        np.concatenate([history.ends, origins.repeat(clusters.sizes[which])]),
    )
    return Tail(history.starts, history.ends, rows, origins, history.windows(rows, origins, length))


def _best_labels(
    plan: Plan, candidates: list[np.ndarray], training: Training, _: np.ndarray
) -> np.ndarray:
    """Return the partition of the whole panel that forecasts its held-out steps best."""
    holdout = _holdout(plan, training)
    if holdout is None:
        training.call.caveats.say(
            "The history is too short to choose `n_clusters`; the largest is used."
        )
        return candidates[0]
    records = (_held_out_forecasts(plan, training, labels, holdout) for labels in candidates)
    losses = [np.nan_to_num(record.losses().sum(), nan=np.inf) for record in records]
    return candidates[np.argmin(losses)]


def _holdout(plan: Plan, training: Training) -> HoldOut | None:
    """Plan the hold-out for any cluster model. That may be slow, so its horizon is short."""
    traits = plan.traits
    history = training.history
    ahead = traits.shift + np.arange(traits.chunk or 1)
    horizon = planned_horizon(np.nan, history.scalar.lags, ahead)
    holdout = HoldOut.of(history.raw.lengths[training.usable], traits.min_length, ahead, horizon)
    return holdout and replace(holdout, budget=0)


def _held_out_forecasts(
    plan: Plan, training: Training, labels: np.ndarray, holdout: HoldOut
) -> HeldOutForecasts:
    """Fit these clusters without the held-out steps, and forecast those."""
    traits = plan.traits
    history = training.history
    earlier = training.without_last(holdout.length)
    first, last = earlier.row_span(traits)
    usable = training.usable & (last - first >= traits.min_length - sum(traits.window_lengths))
    # The encodings are among the covariates already.
    backend = InMemory(replace(earlier, usable=usable, encoding=None))
    (fitted,) = Driver(plan, backend).fit_clusters(labels)

    rows = np.flatnonzero(usable)
    steps = 4 * holdout.length
    values = history.raw.stretches(rows, history.ends[rows] - steps, steps)
    record = HeldOutForecasts.of(holdout, values, np.ones(1))
    origins = history.ends[rows, None] + holdout.columns(0)
    # Covariates may start late, or stop short of the last windows.
    kept = (
        origins + holdout.horizon - len(holdout.ahead) <= training.row_span(traits)[1][rows, None]
    )
    covariates = {kind: found for kind, found in training.covariates.items() if traits.reach(kind)}
    given = GivenPanel(training.layout, np.arange(len(labels)), history, covariates)
    request = Request(holdout.horizon, seed=plan.seed)
    call = Call(training.call.runner)
    forecaster = Forecaster(fitted, given, request, call)
    record.forecasts[kept] = forecaster.run(rows[kept.nonzero()[0]], origins[kept])[..., 0]
    record.weights[~kept] = 0
    return record


_RESIDUAL_STEPS = 512  # a limit on work


_LAG_WEIGHT = 2.0  # A series has the most to borrow in its lags, as they are measured worst.


def feature_points(
    effects: Features, coefs: np.ndarray, lengths: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Return the points to cluster, of the rows in this ``order``.

    If no effect stands out, they are the lags, as in the paper.
    """
    coefs = coefs[order]
    lengths = lengths[order]
    effects = {name: Feature(*(part[order] for part in one)) for name, one in effects.items()}
    if not effects:
        return coefs
    screened = effects[LAGS]
    lags = lag_feature(coefs, lengths)
    rows = np.flatnonzero(~np.isnan(screened.values[:, 0]))
    lags.values[rows] = screened.values[rows]
    lags.noise[rows] = screened.noise[rows]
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
    young = np.flatnonzero(lengths < limit)
    older = np.flatnonzero(lengths >= limit)
    tags = read_tags(layout, order[young])
    if not tags.names:
        return features
    known = unit_length(features[older])
    moved = unit_length(features)
    groupings = list(read_tags(layout, order[older]).groupings(tags))
    strengths = [intraclass_correlation(groups, known) for groups, _ in groupings]
    if not any(strengths):
        return features
    groups, theirs = groupings[np.argmax(strengths)]
    pulls = group_means(known, groups, moved[young], theirs) - moved[young]
    moved[young] += pulls * (1 - (1 - max(strengths)) * lengths[young, None] / limit)
    return moved


def recent_residuals(training: Training, rows: np.ndarray) -> np.ndarray:
    """Return these series' last one-step errors, in columns by time modulo their count."""
    history = training.history
    back = -history.scalar.lags[0]
    ends = history.ends[rows]
    steps = int(np.clip(typical_length(history.raw.lengths) - back, 2, _RESIDUAL_STEPS))
    errors = history.innovations(rows, ends, steps)
    for alike in groups(ends % steps):
        errors[alike] = np.roll(errors[alike], ends[alike[0]] % steps, 1)
    return errors
