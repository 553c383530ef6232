"""The default model as a stage. It cuts the panel into batches for ``model.py``."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from darts_cnc._default import model
from darts_cnc._default.batches import (
    BLEND_SAMPLE,
    PRIOR_SAMPLE,
    SEARCH_SAMPLE,
    TRIAL_SAMPLE,
    USUAL_INPUTS,
    Batcher,
    SampleSize,
    sample_of,
    sampled,
    tuning_steps,
)
from darts_cnc._default.blend_trial import BlendPlan, BlendTuning, Tried
from darts_cnc._default.clusters import DefaultClusters, DefaultLocal
from darts_cnc._default.dynamics.autoregression import LEADS_ONLY, innovation_count
from darts_cnc._default.dynamics.learning import Partnered
from darts_cnc._default.effects.backfitting import Age, WarmStart
from darts_cnc._default.effects.batch import Batch, screened
from darts_cnc._default.effects.effects import Effects
from darts_cnc._default.effects.features import MOST_STEPS, clustered_terms, effect_features
from darts_cnc._default.effects.ridge import DateRegression
from darts_cnc._default.exogenous import CovariateLags, ExogenousReader
from darts_cnc._default.records import FinalState, Fit, Prior
from darts_cnc._default.regrouping import Leads, regrouped
from darts_cnc._default.screening.shocks import Shocks
from darts_cnc._default.search import Candidates, FixedSettings, tried_partners
from darts_cnc._default.survey import DateSurvey
from darts_cnc._driver.linear import LinearStage
from darts_cnc._driver.stage import ClusterFit, Clusters, LocalFit
from darts_cnc._driver.training import Backend, Training
from darts_cnc._numerics.arrays import at_most_one
from darts_cnc._numerics.clustering import lone_in_order
from darts_cnc._numerics.features import Features, joined_features
from darts_cnc._numerics.scalar import ScalarAR, fit_scalar
from darts_cnc._panel.calendar import Locale, sample_rows
from darts_cnc._panel.covariates import Codes
from darts_cnc._panel.panel import typical_length
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.memory import check_room, keep_freed_memory
from darts_cnc._runtime.threads import one_thread
from darts_cnc._wrapped.other_model import OtherModel


class SampledEffects(NamedTuple):
    """The effects of the series that gave the priors."""

    effects: Effects
    places: dict[str, int]  # by the label of each series


@dataclass(frozen=True)
class DefaultStage(LinearStage):
    borrows: ClassVar[bool] = True
    measures_effects: ClassVar[bool] = True
    sorts_members: ClassVar[bool] = True

    covariate_lags: CovariateLags  # those that were given
    fixed: FixedSettings
    point: str
    locale: Locale
    codes: Codes  # of the categorical covariates; none until a panel has shown them
    blend: BlendPlan | None = None
    points_only: bool = False  # whether its errors need no calibrating
    # The driver has these learned from the whole panel, in this order.
    length: int | None = None  # of a typical history
    shocks: Shocks | None = None
    prior: Prior | None = None
    other: OtherModel | None = None  # the fitted model of the blend
    sampled: SampledEffects | None = None
    warm_start: WarmStart | None = None  # from the last fit, in an update or a backtest

    def fit_local(self, training: Training) -> LocalFit:
        """Fit scalar autoregressions. Those that fill the gaps serve, unless rows are weighted."""
        scalar = training.history.scalar
        plain = training.weights is None and training.sampling.keeps_all
        if plain and np.array_equal(scalar.lags, self.lags):
            return DefaultLocal(scalar.coefs, None)
        n = len(training.usable)
        runs = self.batches(training, Clusters(np.arange(n), np.ones(n, np.int64)))

        def task(rows: np.ndarray) -> tuple:
            values = training.history.raw.padded(rows, np.nan)
            weights = 1.0 if training.weights is None else training.weights.padded(rows, 0.0)
            kept = sampled(training, rows, np.ones(values.shape, bool))
            return values, self.lags, at_most_one(weights * kept)

        tasks = (task(run.order) for run in runs)
        fits = training.call.runner.numeric(fit_scalar, tasks, len(runs), "Local models")
        scalar = ScalarAR.join(list(fits))
        return DefaultLocal(scalar.coefs, scalar)

    def features(self, training: Training) -> Features:
        """Measure rough effects, with NaN for a series that is too short."""
        n = len(training.usable)
        batcher = self._batcher(training)
        runs = self.batches(
            training, Clusters.of(np.arange(n), training.usable), batcher.reader.n_inputs
        )
        if not runs:
            return {}
        context = batcher.of_clusters(training, runs[0].take(np.arange(1)), 1).context
        terms = clustered_terms(context, self.fixed.calendar)
        tasks = (
            (batcher.of_clusters(training, run, MOST_STEPS), terms, self.shocks) for run in runs
        )
        with one_thread():  # Idle threads of BLAS would go on spinning on the cores of the search.
            parts = training.call.runner.numeric(effect_features, tasks, len(runs), "Local effects")
            return joined_features([(run.order, part) for part, run in zip(parts, runs)], n)

    def fit_clusters(self, training: Training, clusters: Clusters) -> DefaultClusters:
        prior = self.prior
        assert prior is not None, "The driver asks for the prior first."
        batcher = self._batcher(training)
        runner = training.call.runner
        lengths = training.history.raw.lengths
        dated = [term for term in prior.donors.effects.terms if isinstance(term, DateRegression)]
        inputs = batcher.reader.n_inputs + sum(len(term.panel) for term in dated) // 8
        runs = self.batches(training, clusters, inputs)
        batcher.check_room((lengths[run.order] for run in runs), runner.workers)

        held = lengths[clusters.order]
        context = prior.context(held.max())
        what = f"The last {context} steps of {len(held):,} series"
        check_room(8 * len(held) * context, what, "Shorten the model's input.")
        kept = 0 if self.points_only else innovation_count(typical_length(held) + self.lags[0])
        tasks = (
            (batcher.of_clusters(training, run), prior, kept, context, self._start(training, run))
            for run in runs
        )
        fits, endings = zip(*runner.numeric(model.fit, tasks, len(runs), "Cluster models"))

        fit = Fit.join(fits)
        if prior.blend and fit.shares:
            labels = list(map(training.identity.label, clusters.order))
            fit = replace(fit, shares=prior.blend.of_series(fit.shares, labels))
        var = replace(fit.dynamics.var, sizes=clusters.sizes)  # with the empty clusters
        if prior.settings.cross_penalty == LEADS_ONLY and var.n_edges.max() == 1:
            prior = replace(prior, settings=replace(prior.settings, cross_penalty=np.inf))
        return DefaultClusters(
            fit=replace(fit, dynamics=replace(fit.dynamics, var=var)),
            reader=batcher.reader,
            traits=self.traits,
            prior=prior,
            length=batcher.length,
            ending=FinalState.join(endings),
            other=self.other,
        )

    def bytes_needed(self, size: int, length: int) -> float:
        if not self._reads_partners:
            return size * super().bytes_needed(1, length)
        return super().bytes_needed(size, length)

    def check_options(self, options: Options) -> None:
        if self.blend is None:
            super().check_options(options)

    def for_panel(self, backend: Backend) -> Self:
        if self.length is not None:
            return self
        self.locale.check(backend.layout.clock)
        length = typical_length(backend.lengths)
        fixed = self.fixed.for_panel(backend.calendar, length)
        return replace(self, fixed=fixed, length=length, codes=backend.seen_codes(self.codes))

    def surveyed(self, backend: Backend) -> Self:
        """Add the windows around the events, and the shocks."""
        if self.shocks is not None:
            return self
        stage = self.for_panel(backend)
        return backend.on_rows(stage._surveyed, _survey_rows(backend))

    def regrouped(
        self, backend: Backend, labels: np.ndarray, lags: list[int], may_grow: bool
    ) -> np.ndarray:
        if not self._reads_partners:
            return labels
        assert self.length is not None
        leads = Leads(lags, self.ahead, self.length, may_grow)
        return regrouped(backend, labels, leads, self)

    def with_prior(self, backend: Backend, labels: np.ndarray) -> Self:
        if self.prior is not None:
            return self
        labels = lone_in_order(labels, backend.order)
        clusters = Clusters.of(labels, backend.usable, backend.order)
        values = clusters.totals(backend.lengths)
        rows = clusters.members(sample_of(clusters.sizes, values, backend.seed, PRIOR_SAMPLE))
        return backend.on_rows(partial(self._with_prior, np.bincount(labels[rows])), rows)

    @property
    def shared(self) -> object:
        return self.other.model if self.other else None

    def updating(self, backend: Backend, before: ClusterFit, places: np.ndarray) -> Self:
        """Keep the prior, with the shocks found anew. If the inputs differ, keep the settings."""
        assert isinstance(before, DefaultClusters)
        prior = before.prior
        known = {kind: before.reader.codes.get(kind, own) for kind, own in self.codes.items()}
        stage = replace(self, codes=known).for_panel(backend)
        if backend.encoding or stage.codes != known:
            return replace(stage, fixed=FixedSettings(**prior.settings.as_arguments()))
        locale = before.reader.locale

        def found(training: Training, rows: np.ndarray) -> Shocks:
            return DateSurvey(training, rows).shocks(locale, prior.settings.seasons)

        shocks = backend.on_rows(found, _survey_rows(backend))
        screen = replace(
            prior.screen, shocks=shocks, struck=np.zeros((0, len(shocks.depths)), bool)
        )
        before = replace(before, prior=replace(prior, screen=screen))
        return stage.continuing(before, places, recent=False)

    def continuing(self, before: ClusterFit, places: np.ndarray, recent: bool) -> Self:
        assert isinstance(before, DefaultClusters)
        age = Age.RECENT if recent else Age.OLD
        return replace(
            self,
            locale=before.reader.locale,
            shocks=before.prior.screen.shocks,
            prior=before.prior,
            other=before.other,
            warm_start=WarmStart(before.fit.adjustment.effects, places, age),
        )

    @property
    def prior_depends_on(self) -> tuple:
        return self.fixed, self.codes

    def for_points_only(self) -> Self:
        limited_by_errors = self.blend is not None and self.blend.share is None
        return replace(self, points_only=not limited_by_errors)

    @property
    def _reads_partners(self) -> bool:
        return self.fixed.cross_penalty != np.inf

    def _surveyed(self, training: Training, rows: np.ndarray) -> Self:
        survey = DateSurvey(training, rows)
        with one_thread():
            locale = survey.with_windows(self.locale)
            shocks = survey.shocks(locale, self.fixed.seasons or ())
        return replace(self, locale=locale, shocks=shocks)

    def _with_prior(self, sizes: np.ndarray, training: Training, rows: np.ndarray) -> Self:
        """Learn the prior from these rows, which are whole clusters of these sizes."""
        clusters = Clusters(rows, sizes)
        lengths = training.history.raw.lengths
        self.check_memory(sizes.max(), lengths.max())
        chosen = clusters.take(self._sample(training, clusters, PRIOR_SAMPLE))
        sample = self._screened(training, chosen)
        rows = chosen.order

        def held_out(size: SampleSize) -> tuple[Candidates, np.ndarray]:
            kept = np.isin(rows, clusters.members(self._sample(training, clusters, size)))
            return self._candidates(sample.take(kept)), rows[kept]

        with one_thread():
            candidates, _ = held_out(SEARCH_SAMPLE)
            prior, effects = model.learn_prior(sample, candidates, self.fixed, not self.points_only)
        stage = replace(self, prior=prior)
        if lengths[rows].max() <= sample.values.shape[1]:  # Else only their last steps were fitted.
            older = rows if sample.young.all() else rows[~sample.young]
            places = {training.identity.label(row): k for k, row in enumerate(older)}
            stage = replace(stage, sampled=SampledEffects(effects, places))
        if self.blend is None:
            return stage
        tried = Tried(prior, self._batcher(training).reader, sample, rows, *held_out(BLEND_SAMPLE))
        blend, other = BlendTuning(self.blend, training, tried).run()
        return replace(stage, prior=replace(prior, blend=blend), other=other)

    def _sample(self, training: Training, clusters: Clusters, size: SampleSize) -> np.ndarray:
        """Pick clusters up to this size. With many inputs from covariates, they are fewer."""
        inputs = self._batcher(training).reader.n_inputs
        work = clusters.totals(training.history.raw.lengths) * max(inputs / USUAL_INPUTS, 1)
        return sample_of(clusters.sizes, work, training.seed, size)

    def trial_sample(self, training: Training, clusters: Clusters) -> np.ndarray:
        return self._sample(training, clusters, TRIAL_SAMPLE)

    def partnered(self, training: Training, clusters: Clusters) -> Partnered:
        batch = self._screened(training, clusters.take(np.flatnonzero(clusters.sizes)))
        return tried_partners(self._candidates(batch), self.fixed)

    def _candidates(self, batch: Batch) -> Candidates:
        return Candidates(batch, tuple(self.fixed.seasons or ()), self.point)

    def _screened(self, training: Training, clusters: Clusters) -> Batch:
        """Return a batch of clusters that stand for the panel."""
        assert self.shocks is not None, "The driver asks for the survey first."
        batcher = self._batcher(training)
        lengths = training.history.raw.lengths[clusters.order]
        steps = tuning_steps(lengths)
        batcher.check_room([np.minimum(lengths, steps)])
        keep_freed_memory()
        batch = batcher.of_clusters(training, clusters, steps, all_tags=True)
        return screened(batch, self.shocks, None, None)

    def _start(self, training: Training, clusters: Clusters) -> WarmStart | None:
        """Return the effects from which the fit of these clusters starts, if there are any."""
        if self.sampled is None:
            return self.warm_start and self.warm_start.take(clusters.order)
        labels = map(training.identity.label, clusters.order)
        places = np.array([self.sampled.places.get(label, -1) for label in labels])
        return WarmStart(self.sampled.effects, places, Age.CURRENT)

    def _batcher(self, training: Training) -> Batcher:
        assert self.length is not None
        reader = ExogenousReader.of(
            self.locale, self.traits, self.covariate_lags, self.codes, training
        )
        return Batcher(reader, self.lags, self.ahead, self.length)


def _survey_rows(backend: Backend) -> np.ndarray:
    return sample_rows(backend.order[backend.usable[backend.order]])
