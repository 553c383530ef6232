"""Fitting the dynamics: first the panel's prior on a sample of it, and then each cluster."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.dynamics.autoregression import LEADS_ONLY, last_errors, last_innovations
from darts_cnc._default.dynamics.filter import Filter
from darts_cnc._default.dynamics.inputs import KNOTS, MOST_SEASONS
from darts_cnc._default.dynamics.lag_models import LagModels, PanelLags, departure_lags
from darts_cnc._default.dynamics.regression import DirectRegression
from darts_cnc._default.dynamics.replay import Replay, past_origins
from darts_cnc._default.dynamics.weights import (
    Examples,
    PanelWeights,
    cluster_weights,
    panel_weights,
    prior_weights,
    with_partners,
)
from darts_cnc._default.effects.adjustment import Decomposition
from darts_cnc._default.effects.batch import Batch
from darts_cnc._default.screening.jumps import Belief, Jumps, doubted_steps, jump_limits
from darts_cnc._numerics.arrays import at_columns, known_means
from darts_cnc._numerics.records import Ints
from darts_cnc._numerics.var import ENVELOPE, Var

# These limit the work: the origins of the panel's sample in all, and of a trial on each side of its
# hold-out. Then the least of each series, and the most in the fit of its cluster.
_SAMPLE_ORIGINS = 8000
_TRIAL_ORIGINS = 1000
_LEAST_ORIGINS = 8
_CLUSTER_ORIGINS = 60
_NEAR_KNOTS = 4  # at which the clusters' weights and the errors are measured, a limit on work
_LEAST_PERIODS = 2.5  # of a season, for the filter to follow its shape


class Design(NamedTuple):
    """What follows from the panel's size and calendar alone."""

    periods: Annotated[Ints, "seasons"]  # of the seasons that the filter follows
    knots: Annotated[Ints, "knots"]  # the steps ahead that have weights
    steps: Annotated[Ints, "steps"]  # the first of those, which the history can teach
    n_origins: int  # of each series

    @staticmethod
    def of(batch: Batch, seasons: tuple[int, ...], horizon: int) -> "Design":
        """Plan for a sample of the panel, and for forecasts of about ``horizon`` steps."""
        length = batch.context.length
        ahead = batch.ahead
        periods = [one for one in seasons if _LEAST_PERIODS * one <= length][:MOST_SEASONS]
        # A shifted chunk cannot be continued.
        knots = np.unique(ahead[0] + np.minimum(KNOTS, len(ahead))) if ahead[0] else KNOTS
        count = min(np.searchsorted(knots, horizon) + 1, np.searchsorted(knots, length - 1))
        n_origins = max(min(_SAMPLE_ORIGINS // len(batch.ends), length), _LEAST_ORIGINS)
        return Design(np.array(periods, np.int64), knots, knots[: max(count, 1)], int(n_origins))

    def near(self) -> "Design":
        """Leave out the steps to which only the panel's weights are fitted, as they take long."""
        return self._replace(steps=self.steps[:_NEAR_KNOTS])


@dataclass(frozen=True)
class DynamicsPrior:
    """What a sample of the panel says of the dynamics of all its series."""

    design: Design
    lags: PanelLags
    belief: Belief
    cross_penalty: float
    weights: PanelWeights


@dataclass(frozen=True)
class DynamicsFit:
    """The dynamics of a sample, with what went into their fit."""

    model: DirectRegression
    models: LagModels
    replay: Replay

    @property
    def data(self) -> Decomposition:
        return self.models.data

    def with_weights(self, weights: np.ndarray) -> "DynamicsFit":
        """Give the clusters these weights (clusters, knots, inputs), or all the same ones."""
        weights = np.broadcast_to(weights, (len(self.model.var.sizes), *weights.shape[-2:]))
        return replace(self, model=replace(self.model, weights=weights))

    def examples(self, wanted: np.ndarray | bool = True) -> Examples:
        """Return the regression's rows, of a mask (n, origins, steps) of the replay's targets."""
        return self.replay.examples(self.models.past.values, self.models.surprises, wanted)

    @cached_property
    def forecasts(self) -> np.ndarray:
        """Return those (n, origins, steps) of the replay, in the series' units."""
        return self.replay.forecasts(self.model)

    @cached_property
    def one_step(self) -> np.ndarray:
        """Return rough fits (n, T) of every value, in its units. NaN marks a series' first.

        The regression runs from a few origins only. So these come from the departures' lags, moved
        by their mean distance from its nearest forecasts.
        """
        data = self.data
        replay = self.replay
        fits = self.models.one_step()
        settled = replay.state.jump_ages.reshape(replay.columns.shape) == 0
        counted = settled & (replay.weights[..., 0] > 0)
        gaps = replay.adjusted(self.model)[..., 0] - at_columns(fits, replay.targets[..., 0])
        fits += (np.where(counted, gaps, 0).sum(1) / (counted.sum(1) + 1))[:, None]
        fits = data.adjustment.in_units(fits + data.total, data.floors)
        return np.where(np.cumsum(~np.isnan(data.values), 1) > 1, fits, np.nan)

    def replayed(self, columns: np.ndarray, steps: np.ndarray) -> Replay:
        """Return the run from other origins (n, origins), so many steps ahead."""
        bank = Filter(self.model.periods, -self.model.departures.lags[0], steps[-1])
        state = bank.at_origins(self.data.adjusted, self.models.jumps, columns).state
        return Replay.of(self.data, self.model, self.models.filled, (columns, state), steps)


@dataclass(frozen=True)
class Learner:
    """A sample, filtered up to some past origins, with its autoregressions."""

    design: Design
    columns: np.ndarray  # (n, origins) as `past_origins` gives them
    models: LagModels

    @staticmethod
    def of(
        data: Decomposition, design: Design, columns: np.ndarray, prior: DynamicsPrior | None = None
    ) -> "Learner":
        """Without a ``prior``, the sample stands for the panel, and is fitted roughly."""
        past = data.adjusted
        doubted = doubted_steps(data.batch.context.dates.step_days)
        limits = jump_limits(past.values[:, : data.batch.known], data.robust)
        patience = prior.belief.patience if prior else np.full(2, doubted)
        jumps = Jumps.of(past.values, past.lifts, limits, patience)
        belief = prior.belief if prior else Belief.of(jumps.departures(past.ends, limits), doubted)
        if (belief.patience < patience).any():
            jumps = Jumps.of(past.values, past.lifts, limits, belief.patience)
        bank = Filter(design.periods, -departure_lags(data.batch.lags)[0], design.steps[-1])
        filtered = bank.at_origins(past, jumps, columns)
        lags = prior.lags if prior else None
        believed = replace(past, values=jumps.hidden(past.values))
        models = LagModels(data, limits, belief, jumps, believed, filtered, lags)
        return Learner(design, columns, models)

    @staticmethod
    def across_holdout(data: Decomposition, design: Design) -> "Learner":
        """Take origins before a sample's held-out steps, and then as many among those."""
        batch = data.batch
        count = max(_TRIAL_ORIGINS // len(batch.ends), _LEAST_ORIGINS)
        earlier = past_origins(batch, min(count, batch.known), batch.known, staggered=True)
        whole = replace(batch, held_out=0)
        steps = batch.held_out
        later = past_origins(whole, min(count, steps), steps, staggered=True)
        return Learner.of(data, design.near(), np.hstack([earlier, later]))

    @cached_property
    def roughness(self) -> float:
        return self.models.filtered.state.roughness()

    @property
    def prior_weights(self) -> np.ndarray:
        return prior_weights(self.roughness, self.design.knots)

    def replayed(self, var: Var) -> DynamicsFit:
        """Run these autoregressions from the origins. The dynamics have no weights as yet."""
        models = self.models
        model = models.regression(var, self.design.periods, self.design.knots)
        origins = self.columns, models.filtered.state
        replay = Replay.of(models.data, model, models.filled, origins, self.design.steps)
        return DynamicsFit(model, models, replay)

    def rough(self, cross_penalty: float) -> DynamicsFit:
        """Do the same for a cross penalty. An envelope stands in for stability."""
        if cross_penalty not in self._fits:
            var = replace(self.models.cluster.fit(cross_penalty), envelope=ENVELOPE)
            self._fits[cross_penalty] = self.replayed(var)
        return self._fits[cross_penalty]

    @cached_property
    def _fits(self) -> dict[float, DynamicsFit]:
        return {}


def learn_dynamics(
    data: Decomposition, design: Design, cross_penalty: float | None, trial: Learner | None
) -> DynamicsPrior:
    """Learn the panel's lags and weights from a sample, and the cross penalty unless it is given.

    Cross terms always seem to help on the steps that they were fitted to. So they get their weight
    on the held-out steps of a ``trial``.
    """
    columns = past_origins(data.batch, design.n_origins, data.batch.known, staggered=True)
    learner = Learner.of(data, design, columns)
    weights = panel_weights(learner.rough(np.inf).examples(), learner.prior_weights)
    penalty = LEADS_ONLY if cross_penalty is None else cross_penalty
    prior = DynamicsPrior(design, learner.models.panel, learner.models.belief, penalty, weights)
    if trial is None or (cross_penalty or 0) >= LEADS_ONLY or data.batch.context.sizes.max() == 1:
        return prior
    best = partnered(trial.models, PENALTIES if cross_penalty is None else (cross_penalty,))
    if not best.helps:
        return prior
    penalty = best.cross_penalty if cross_penalty is None else cross_penalty
    fit = trial.rough(penalty)
    weights = with_partners(fit.examples(fit.replay.held_out), weights, design.knots)
    if not weights.partners_help:
        return replace(prior, weights=weights)
    return replace(prior, cross_penalty=penalty, weights=weights)


def fit_dynamics(data: Decomposition, prior: DynamicsPrior, n_innovations: int) -> DynamicsFit:
    """Fit each cluster's autoregressions and weights."""
    count = min(prior.design.n_origins, _CLUSTER_ORIGINS)
    columns = past_origins(data.batch, count, data.batch.known, staggered=False)
    learner = Learner.of(data, prior.design.near(), columns, prior)
    fit = learner.replayed(learner.models.stable_var(prior.cross_penalty))
    fit = fit.with_weights(cluster_weights(fit.examples(), data.batch.context.sizes, prior.weights))
    if not n_innovations:
        return fit
    innovations = last_innovations(fit.model.var, fit.models.series.lagged, n_innovations)
    return replace(fit, model=replace(fit.model, innovations=innovations))


# Lighter ones cost more, and are tried only while each beats the last.
PENALTIES = (0.1, 1e-2, 1e-3, 1e-4, 1e-6)
_MARGIN = 0.005  # of the loss. Less seldom carries over to the next period.
_STEPS_PER_PARTNER = 4  # With fewer, cross terms can only win by chance.


class Partnered(NamedTuple):
    """The mean held-out error one chunk ahead, in units of each series' mean change."""

    alone: float
    loss: float
    cross_penalty: float
    helps: bool  # whether the loss is clearly below that without partners


def partnered(models: LagModels, penalties: tuple[float, ...]) -> Partnered:
    """Return the best of the penalties, for models of a sample whose last steps are held out."""
    batch = models.data.batch
    series = models.series
    changes = np.nan_to_num(known_means(np.abs(np.diff(models.data.linked))))
    factors = np.divide(series.scale, changes, out=np.zeros(len(changes)), where=changes > 0)

    def losses(penalty: float) -> np.ndarray:
        errors = last_errors(models.cluster.fit(penalty), series.lagged, batch.held_out)
        return factors @ errors / len(factors)

    if batch.context.length < _STEPS_PER_PARTNER * np.median(batch.context.sizes):
        penalties = ()
    alone = losses(np.inf)
    best = losses(LEADS_ONLY)
    best_penalty = LEADS_ONLY
    for penalty in penalties:
        found = losses(penalty)
        if not _clearly_lower(found, best, _MARGIN * (best_penalty == LEADS_ONLY)):
            break
        best = found
        best_penalty = penalty
    return Partnered(alone.sum(), best.sum(), best_penalty, _clearly_lower(best, alone, _MARGIN))


def _clearly_lower(losses: np.ndarray, others: np.ndarray, margin: float) -> bool:
    """Say whether the sum over the steps is lower by a margin, plus its standard error."""
    gains = others - losses
    return bool(gains.sum() > margin * others.sum() + gains.std() * np.sqrt(len(gains)))
