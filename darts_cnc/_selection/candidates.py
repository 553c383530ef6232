"""Fits of one sample under several settings, with its last steps held out."""

from dataclasses import replace
from itertools import compress

import numpy as np

from darts_cnc._adjustment.backfitting import Backfitting, EffectSettings
from darts_cnc._adjustment.decomposition import Decomposition, Observed
from darts_cnc._adjustment.effects import Effects, calendar_for
from darts_cnc._adjustment.point import Point
from darts_cnc._adjustment.sample import Sample
from darts_cnc._default.learning import Design, DynamicsFit, DynamicsPrior, Learner
from darts_cnc._default.replay import Replay
from darts_cnc._default.weights import panel_weights
from darts_cnc._panel.dates import YEAR
from darts_cnc._selection.holdout import (
    SHORTEST,
    HeldOutForecasts,
    HoldOut,
    error_units,
    planned_horizon,
)
from darts_cnc._selection.settings import Settings

_HORIZONS = 24, 168  # the least and the most for steps within a day, or undated ones


def furthest_horizon(sample: Sample, seasons: tuple[int, ...]) -> int:
    """Return how far the weights and the errors are measured. Short steps go a season ahead."""
    days = sample.context.dates.step_days
    horizon = planned_horizon(days, sample.lags, sample.ahead, seasons)
    if days >= 1 or sample.ahead[0]:
        return horizon
    return int(np.clip(max((horizon, *seasons)), *_HORIZONS))


def design_of(sample: Sample, seasons: tuple[int, ...]) -> Design:
    """Plan the dynamics. For weeks, the filter also follows the year of about 52."""
    clock = sample.context.dates.clock
    followed = seasons
    if not seasons and 7 <= clock.step_days < 28:
        followed = (round(YEAR / clock.mean_step_days),)
    return Design.of(sample, followed, sample.ahead[0] + furthest_horizon(sample, seasons))


class Candidates:
    """Settings that differ only in their calendar share one fit of the effects."""

    def __init__(self, sample: Sample, seasons: tuple[int, ...], point: str) -> None:
        dates, lags, ahead = sample.context.dates, sample.lags, sample.ahead
        self.horizon = planned_horizon(dates.step_days, lags, ahead, seasons)
        self.holdout = HoldOut.of(sample.lengths, -lags[0], ahead, self.horizon)
        self.sample = replace(sample, held_out=self.holdout.length if self.holdout else 0)
        self.point, self.seasons = point, seasons
        self._backfittings: dict[EffectSettings, Backfitting] = {}
        self._effects: dict[EffectSettings, tuple[Effects, list[np.ndarray]]] = {}
        self._observed: Observed | None = None
        self._learners: dict[Settings, Learner] = {}

    def decomposed(self, settings: Settings) -> Decomposition:
        """Fit the effects roughly. The result does not depend on what was tried before.

        The year is judged by leaving it out of one fit. Inertia takes long, and sways no choice.
        """
        sample = self.sample
        own = settings.effects(self.point, sample.context)
        calendar = calendar_for(sample.context, (*own.calendar, "year"))
        whole = replace(own, calendar=calendar, inertia=False)
        if whole not in self._effects:
            any_link = replace(whole, power=1.0)
            if any_link not in self._backfittings:
                self._backfittings[any_link] = Backfitting(sample, whole)
            # One pass is enough, unless covariates compete with the calendar.
            passes = 1 + bool(sample.context.exogenous.covariates.shape[1])
            self._effects[whole] = self._backfittings[any_link].fit(whole, passes=passes)
        effects, parts = self._effects[whole]
        kept = [term.is_on(own.calendar) for term in effects.terms]
        effects = replace(effects, terms=tuple(compress(effects.terms, kept)))
        self._observed = self._observed or Observed.of(sample, effects.closures, self.point)
        return Decomposition.of(sample, self._observed, effects, list(compress(parts, kept)))

    @property
    def can_choose(self) -> bool:
        return self.holdout is not None and self.holdout.length > SHORTEST

    def learner(self, settings: Settings) -> Learner:
        key = replace(settings, cross_penalty=None)
        if key not in self._learners:
            design = design_of(self.sample, self.seasons)
            self._learners[key] = Learner.across_holdout(self.decomposed(settings), design)
        return self._learners[key]

    def loss(self, settings: Settings) -> float:
        """Return the mean held-out error, in units of each series' mean change over a season.

        The series read no partners. Only an intermittent series' mean is judged by squares.
        """
        learner = self.learner(settings)
        fit = learner.rough(np.inf)
        data, replay = fit.data, fit.replay
        weights = panel_weights(fit.examples(replay.known), learner.prior_weights).weights
        known = data.values[:, : self.sample.known]
        point = Point.uncorrected(self.point, known, data.effects.link)
        errors = np.abs(point.apply(fit.with_weights(weights).forecasts) - replay.truth)
        errors = np.nan_to_num(errors) / error_units(data.values, self._season)[:, None, None]
        scored = replay.weights * replay.held_out
        powers, totals = np.where(data.robust, 1, 2), scored.sum((1, 2))
        losses = (errors ** powers[:, None, None] * scored).sum((1, 2)) / (totals + 1e-300)
        return float(losses ** (1 / powers) @ totals / (totals.sum() + 1e-300))

    def fit(self, settings: Settings, prior: DynamicsPrior) -> DynamicsFit:
        """Return the rough fit without the held-out steps, with the panel's weights."""
        return self.learner(settings).rough(prior.cross_penalty).with_weights(prior.weights.weights)

    def forecasts(self, fit: DynamicsFit, holdout: HoldOut) -> tuple[HeldOutForecasts, Replay]:
        """Forecast each held-out step. Those that are closed, or lack lags, are not scored."""
        sample, (n, count) = self.sample, self.sample.values.shape
        columns = holdout.columns(count)
        steps = holdout.ahead[0] + np.arange(1, holdout.horizon + 1)
        replay = fit.replayed(np.tile(columns - 1, (n, 1)), steps)
        record = HeldOutForecasts.of(holdout, fit.data.values, sample.context.weights, self._season)
        record.weights[columns < count - sample.lengths[:, None] - sample.lags[0]] = 0
        return replace(record, forecasts=replay.forecasts(fit.model)), replay

    @property
    def _season(self) -> int:
        return (*self.seasons, 1)[0]
