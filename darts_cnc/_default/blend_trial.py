"""From a model that the user has passed to its part in the default: it is trained, then tried."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel

from darts_cnc._default.blend import Blend, Trial, assumed_shares, context_windows
from darts_cnc._default.dynamics.interface import Dynamics
from darts_cnc._default.dynamics.learning import fit_dynamics
from darts_cnc._default.effects.adjustment import Adjusted, Decomposition
from darts_cnc._default.effects.batch import Batch
from darts_cnc._default.exogenous import ExogenousReader
from darts_cnc._default.model import decomposed
from darts_cnc._default.records import Prior
from darts_cnc._default.search import Candidates
from darts_cnc._driver.holdout import HeldOutForecasts
from darts_cnc._driver.training import Training
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import distinct_pairs, groups
from darts_cnc._panel.covariates import ExogenousSource
from darts_cnc._runtime.runner import split
from darts_cnc._wrapped import deep
from darts_cnc._wrapped.other_model import FEED, OtherForecast, OtherModel, Query, teams_of
from darts_cnc._wrapped.other_training import (
    TrainingSeries,
    frozen,
    has_lags,
    trained,
    usual_covariates,
)

# Limits on work: the forecasts of a trial, and the steps that a pretrained model reads and writes
# for them. For Chronos-2 that is about twenty seconds on two cores.
_MOST_FORECASTS = 3600
_MOST_STEPS = 150_000
# A trial seldom meets the one forecast that runs away. On the development windows of the suite,
# a limit of about four standard deviations costs no accuracy.
_LIMIT = 3.0


@dataclass(frozen=True)
class BlendPlan:
    pattern: ForecastingModel  # It is never fitted itself.
    share: float | None  # None is "auto"

    @property
    def context(self) -> int:
        """Return the steps of history that the model reads."""
        least = 0 if deep.is_pretrained(self.pattern) else FEED.recent
        return max(Traits.of(self.pattern).window, least)

    def traits(self, default: Traits) -> Traits:
        """Return the default's traits, with what the model reads beyond them."""
        own = Traits.of(self.pattern)
        reaches = [own.reach(kind) or () for kind in own.lagged if has_lags(self.pattern)]
        furthest = max((abs(lag) + (own.chunk or 1) for one in reaches for lag in one), default=0)
        return replace(default, validation=own.validation, context=furthest)


class Tried(NamedTuple):
    """The default's tuning, with the data that it was found on."""

    prior: Prior
    reader: ExogenousReader
    whole: Batch  # that gave its priors
    whole_rows: np.ndarray  # in the panel
    candidates: Candidates
    rows: np.ndarray  # of the candidates' sample


class BlendTuning:
    """The model learns from all but the held-out steps, so that one training serves for both."""

    def __init__(self, plan: BlendPlan, training: Training, tried: Tried) -> None:
        self._plan = plan
        self._training = training
        self._tried = tried
        self._context = plan.context
        self._name = type(plan.pattern).__name__
        self._pretrained = deep.is_pretrained(plan.pattern)

    def run(self) -> tuple[Blend, OtherModel]:
        plan = self._plan
        tried = self._tried
        context = self._context
        passed, unseen = self._fitted()
        blend = Blend(
            context, [], assumed_shares(plan.share if passed.model else 0, self._pretrained)
        )
        if passed.model and unseen and (plan.share is None or tried.prior.error_model):
            shares = self._trial(passed).shares(
                plan.share, tried.prior.point, tried.prior.error_model
            )
            blend = Blend(context, list(map(self._training.identity.label, tried.rows)), shares)
        elif passed.model and plan.share is None:
            self._training.call.caveats.say(
                f"The series are too short to try {self._name} on held-out steps, so it gets a "
                f"share of {blend.shares.values[0, 0]}. To choose another, give `blend` a number."
            )
        if plan.share is None:
            blend = replace(blend, shares=replace(blend.shares, limit=_LIMIT))
        return blend, passed if blend.shares.values.any() else OtherModel(None, {})

    def _fitted(self) -> tuple[OtherModel, bool]:
        """Return the model, and whether there are held-out steps that it has not seen."""
        pattern = self._plan.pattern
        training = self._training
        tried = self._tried
        held_out = tried.candidates.batch.held_out
        if deep.is_frozen(pattern):
            return OtherModel(frozen(pattern, training), {}), held_out > 0
        data = decomposed(tried.whole, tried.prior, None)
        dynamics = fit_dynamics(data, tried.prior.dynamics, 0).model
        source = self._source(training, tried.whole_rows)
        whole = self._examples(dynamics, data.adjusted, source, tried.whole.context.weights)
        examples = whole.without_last(held_out)
        if not len(examples.long_enough(pattern)):
            examples = whole
            held_out = 0
        if not len(examples.long_enough(pattern)):
            problem = (
                f"{self._name} needs series of at least {pattern.min_train_series_length} steps, "
                f"and the longest has {whole.series.lengths.max()}."
            )
            if self._plan.share is not None:
                raise ValueError(f"{problem} Give it a shorter input or output.")
            training.call.caveats.say(f"{problem} So it gets no share.")
            return OtherModel(None, {}), False
        usual = usual_covariates(pattern, source, whole.series.ends)
        both = examples, self._validation(data, dynamics)
        return OtherModel(trained(pattern, training, both, usual), usual), held_out > 0

    def _validation(self, data: Decomposition, dynamics: Dynamics) -> TrainingSeries | None:
        """Take the user's validation series apart, as their training series were."""
        validation = self._training.validation
        if validation is None:
            return None
        raw = validation.history.raw
        rows = self._tried.whole_rows
        values = raw.padded(rows, np.nan)
        source = self._source(validation, rows)
        n = values.shape[1]
        exogenous = self._tried.reader.read(source, raw.ends[rows] - n, n)
        given = np.ones(values.shape)
        if validation.weights is not None:
            given = validation.weights.padded(rows, 0.0)
        past, _ = data.adjustment.transform(values, raw.lengths[rows], exogenous)
        found = self._examples(dynamics, past, source, given)
        if not len(found.long_enough(self._plan.pattern)):
            least = self._plan.pattern.min_train_series_length
            raise ValueError(f"`val_series` needs at least {least} steps for {self._name}.")
        return found

    @staticmethod
    def _examples(
        dynamics: Dynamics, past: Adjusted, source: ExogenousSource, weights: np.ndarray
    ) -> TrainingSeries:
        series = dynamics.filled(np.arange(len(past.ends)), past)
        return TrainingSeries(series, past.flat(weights * ~np.isnan(past.values)), source)

    @staticmethod
    def _source(training: Training, rows: np.ndarray) -> ExogenousSource:
        return ExogenousSource(training.layout.clock, training.covariates, rows)

    def _trial(self, passed: OtherModel) -> Trial:
        """Run the model from some of the origins at which the default is judged."""
        tried = self._tried
        candidates = tried.candidates
        chunk = self._plan.pattern.output_chunk_length
        assert candidates.holdout is not None
        horizon = chunk if self._pretrained else max(chunk, candidates.horizon)
        holdout = candidates.holdout.reaching(
            candidates.horizon if candidates.batch.ahead[0] else horizon
        )
        fit = candidates.fit(tried.prior.settings, tried.prior.dynamics)
        record, replay = candidates.forecasts(fit, holdout)
        batch = fit.data.batch
        series = fit.model.filled(np.arange(len(batch.ends)), fit.data.adjusted)
        rows, places, teams = self._chosen(batch, record)
        origins = batch.ends[rows] - holdout.length + holdout.origins[places]
        query = Query(
            context_windows(series, rows, origins, self._context),
            origins,
            distinct_pairs(teams, origins)[2],
            self._source(self._training, tried.rows[rows]),
        )
        members = groups(query.teams)
        runs = split(np.array([len(one) for one in members]), passed.most_at_once)
        slots = [np.concatenate(members[run]) for run in runs]
        tasks = ((query.take(one), int(holdout.horizon)) for one in slots)
        made = self._training.call.runner.sharing(
            passed.forecast, tasks, len(runs), f"Trying {self._name}"
        )
        found = np.full((2, *record.truth.shape), np.nan)
        for other, one in zip(made, slots):
            found[0, rows[one], places[one]] = other.centres[:, 0]
            if other.spreads is not None:
                found[1, rows[one], places[one]] = other.spreads[:, 0]
        if len(rows) and np.isnan(found[0]).all():
            raise ValueError(f"{self._name} forecasts only NaN or infinity on held-out steps.")
        spreads = None if np.isnan(found[1]).all() else found[1]
        return Trial(fit, replay, record, OtherForecast(found[0], spreads), self._pretrained)

    def _chosen(self, batch: Batch, record: HeldOutForecasts) -> tuple[np.ndarray, ...]:
        """Draw whole teams at single origins. Return each forecast's series, origin and team."""
        rows, places = np.nonzero(record.weights.any(2) & ~batch.young[:, None])
        teams, _, pair = distinct_pairs(
            teams_of(batch.context.sizes, FEED.most_together)[rows], places
        )
        most = _MOST_FORECASTS
        if self._pretrained:
            read = min(self._context, np.median(batch.lengths))
            most = min(most, int(_MOST_STEPS / (read + record.holdout.horizon + deep.STRIDE)))
        order = np.random.default_rng(self._training.seed).permutation(len(teams))
        counts = np.bincount(pair, minlength=len(teams))[order]
        kept = np.isin(pair, order[np.cumsum(counts) - counts < most])
        return rows[kept], places[kept], pair[kept]
