"""The default estimator as a stage."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from darts_cnc._adjustment.backfitting import Age, WarmStart
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.evidence import screened
from darts_cnc._adjustment.features import MOST_STEPS, clustered_terms, effect_features
from darts_cnc._adjustment.regression import DateRegression
from darts_cnc._adjustment.sample import Sample, at_most_one
from darts_cnc._clustering.features import Features, joined
from darts_cnc._default.autoregression.fitting import LEADS_ONLY
from darts_cnc._default.innovations import innovation_count
from darts_cnc._default.partners import Partnered
from darts_cnc._estimator import fitting
from darts_cnc._estimator.equation import Equation
from darts_cnc._estimator.fitting import FinalState, Tuned
from darts_cnc._linear.scalar import ScalarAR, fit_scalar
from darts_cnc._panel.calendar import Calendar
from darts_cnc._panel.codes import Codes, seen_codes
from darts_cnc._panel.dates import Locale
from darts_cnc._panel.panel import Panel, typical_length
from darts_cnc._runtime.call import Options
from darts_cnc._runtime.memory import check_room, keep_freed_memory
from darts_cnc._runtime.threads import one_thread
from darts_cnc._screening.shocks import Shocks
from darts_cnc._selection.candidates import Candidates
from darts_cnc._selection.search import searched, tried_partners
from darts_cnc._selection.settings import FixedSettings
from darts_cnc._selection.subsets import (
    PANEL,
    SEARCH,
    USUAL_INPUTS,
    WIDER,
    SampleSize,
    sample_of,
    tuning_steps,
)
from darts_cnc._stages.batched import BatchedStage
from darts_cnc._stages.blend.passed import PassedModel
from darts_cnc._stages.blend.tuning import BlendPlan, BlendTuning, Tried
from darts_cnc._stages.deep import Carried
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.exogenous import CovariateLags, ExogenousReader
from darts_cnc._stages.protocol import Clusters, LocalFit
from darts_cnc._stages.samples import Sampler, Samples, sampled
from darts_cnc._stages.survey import Survey
from darts_cnc._stages.training import Training


@dataclass(frozen=True)
class ShrinkageLocal(LocalFit):
    scalar: ScalarAR | None  # None where it is the one that fills the panel's gaps


class SampledEffects(NamedTuple):
    """The effects of the series that gave the priors."""

    effects: Effects
    places: dict[str, int]  # by the label of each series


@dataclass(frozen=True)
class ShrinkageStage(BatchedStage):
    borrows: ClassVar[bool] = True
    sorts_members: ClassVar[bool] = True

    covariate_lags: CovariateLags  # those that were given
    fixed: FixedSettings
    point: str
    locale: Locale
    codes: Codes  # of the categorical covariates; none until a panel has shown them
    length: int | None = None  # of a typical history in the whole panel
    shocks: Shocks | None = None  # of the whole panel, where a fit sees only a part
    tuning: Tuned | None = None
    sampled: SampledEffects | None = None
    warm_start: WarmStart | None = None  # from the last fit, in an update or a backtest
    points_only: bool = False  # whether its errors need no calibrating
    blend: BlendPlan | None = None
    passed: PassedModel | None = None  # the model of that, once the stage is tuned

    @property
    def shared(self) -> Carried | None:
        return self.passed.model if self.passed else None

    @property
    def reads_partners(self) -> bool:
        return self.fixed.cross_penalty != np.inf

    def check_options(self, options: Options) -> None:
        if self.blend is None:
            super().check_options(options)

    def bytes_needed(self, size: int, length: int) -> float:
        if not self.reads_partners:
            return size * super().bytes_needed(1, length)
        return super().bytes_needed(size, length)

    def fit_local(self, training: Training) -> LocalFit:
        """Fit scalar autoregressions. Those that fill the gaps serve, unless rows are weighted."""
        scalar = training.history.scalar
        plain = training.weights is None and training.sampling.keeps_all
        if plain and np.array_equal(scalar.lags, self.lags):
            return ShrinkageLocal(scalar.coefs, None)
        n, raw = len(training.usable), training.history.raw
        runs = self._runs(training, Clusters(np.arange(n), np.ones(n, np.int64)), np.arange(n))

        def task(rows: np.ndarray) -> tuple:
            values = raw.padded(rows, np.nan)
            weights = 1.0 if training.weights is None else training.weights.padded(rows, 0.0)
            kept = sampled(training, rows, np.ones(values.shape, bool))
            return values, self.lags, at_most_one(weights * kept)

        fits = training.call.runner.numeric(fit_scalar, map(task, runs), len(runs), "Local models")
        scalar = ScalarAR.join(list(fits))
        return ShrinkageLocal(scalar.coefs, scalar)

    def features(self, training: Training) -> Features:
        """Measure what is clustered beside the lags, with NaN for a series that is too short."""
        if (shocks := self.shocks) is None:
            return self.surveyed(training).features(training)
        n = len(training.usable)
        alone = Clusters.of(np.arange(n), training.usable)
        samples = self._samples(training, alone)
        terms = clustered_terms(samples.of(alone.order[:1], 1).context, self.fixed.calendar)
        runs = self._runs(training, alone, alone.order, samples.sampler.reading.n_inputs)
        tasks = ((samples.of(run, MOST_STEPS), terms, shocks) for run in runs)
        parts = training.call.runner.numeric(effect_features, tasks, len(runs), "Local effects")
        return joined(list(parts), runs, n)

    def coefs_of_short(self, panel: Panel) -> np.ndarray:
        return fit_scalar(panel.padded(np.arange(len(panel)), np.nan), self.lags).coefs

    def for_panel(self, calendar: Calendar, length: int) -> Self:
        if self.length is not None:
            return self
        self.locale.check(calendar.clock)
        return replace(self, fixed=self.fixed.for_panel(calendar, length), length=length)

    def surveyed(self, training: Training) -> Self:
        """Add the codes, and the events' windows and the shocks that a sample of series shows."""
        locale = (survey := Survey(training)).with_windows(self.locale)
        shocks = survey.shocks(locale, self.fixed.seasons or ())
        return replace(self.with_codes(training), locale=locale, shocks=shocks)

    def with_codes(self, training: Training) -> Self:
        ends = training.history.ends
        return replace(self, codes=seen_codes(self.codes, training.covariates, ends))

    def continuing(self, before: ShrinkageClusters, places: np.ndarray, recent: bool) -> Self:
        """Keep an earlier fit's tuning, and start from its effects as `WarmStart` says."""
        start = WarmStart(
            before.equation.adjustment.effects, places, Age.RECENT if recent else Age.OLD
        )
        kept = replace(self, tuning=before.tuned, passed=before.passed)
        return replace(kept, locale=before.reading.locale, warm_start=start)

    def tuning_sample(self, clusters: Clusters, lengths: np.ndarray, seed: int) -> np.ndarray:
        if self.tuning is not None:
            return np.arange(0)
        return sample_of(clusters.sizes, clusters.totals(lengths), seed, PANEL)

    def sample(self, training: Training, clusters: Clusters, size: SampleSize) -> np.ndarray:
        """Pick clusters up to this size. With many inputs from covariates, they are fewer."""
        inputs = self._samples(training, clusters).sampler.reading.n_inputs
        work = clusters.totals(training.history.raw.lengths) * max(inputs / USUAL_INPUTS, 1)
        return sample_of(clusters.sizes, work, training.seed, size)

    def partnered(self, training: Training, clusters: Clusters) -> Partnered:
        """Try cross terms in all these clusters."""
        whole = self._screened(training, clusters, np.flatnonzero(clusters.sizes))
        candidates = Candidates(whole, tuple(self.fixed.seasons or ()), self.point)
        return tried_partners(candidates, self.fixed)

    def _screened(self, training: Training, clusters: Clusters, which: np.ndarray) -> Sample:
        assert self.shocks is not None, "The stage has surveyed the panel."
        samples = self._samples(training, clusters)
        steps = tuning_steps(training.history.raw.lengths[clusters.members(which)])
        samples.check_room([which], steps)
        keep_freed_memory()
        return screened(samples.of(which, steps, all_tags=True), self.shocks, None, None)

    def tuned(self, training: Training, clusters: Clusters, sample: np.ndarray) -> Self:
        if self.shocks is None:
            return self.surveyed(training).tuned(training, clusters, sample)
        lengths, samples = training.history.raw.lengths, self._samples(training, clusters)
        picked = partial(self.sample, training, clusters)
        sample = np.intersect1d(sample, picked(PANEL))
        rows = clusters.members(sample)
        whole = self._screened(training, clusters, sample)

        def held_out(size: SampleSize) -> tuple[Candidates, np.ndarray]:
            part = whole.take(chosen := np.isin(rows, clusters.members(picked(size))))
            return Candidates(part, tuple(self.fixed.seasons or ()), self.point), rows[chosen]

        with one_thread():
            candidates, _ = held_out(SEARCH)
            settings = searched(candidates, self.fixed)
            older = whole.older()
            tuning, effects = Tuned.of(older, candidates, settings, not self.points_only)
        stage = replace(self, tuning=tuning)
        if lengths[rows].max() <= whole.values.shape[1]:  # Else only their last steps were fitted.
            labels = map(training.identity.label, rows if older is whole else rows[~whole.young])
            places = {label: k for k, label in enumerate(labels)}
            stage = replace(stage, sampled=SampledEffects(effects, places))
        if self.blend is None:
            return stage
        tried = Tried(tuning, samples.sampler.reading, whole, rows, *held_out(WIDER))
        blend, passed = BlendTuning(self.blend, training, tried).run()
        return replace(stage, tuning=replace(tuning, blend=blend), passed=passed)

    def fit_clusters(self, training: Training, clusters: Clusters) -> ShrinkageClusters:
        assert self.tuning is not None, "The stage is tuned before it is fitted."
        samples, settings = self._samples(training, clusters), self.tuning.settings
        lengths = training.history.raw.lengths[clusters.order]
        n_innovations = (
            0 if self.points_only else innovation_count(typical_length(lengths) + self.lags[0])
        )
        dated = [t for t in self.tuning.donors.effects.terms if isinstance(t, DateRegression)]
        inputs = samples.sampler.reading.n_inputs + sum(len(term.panel) for term in dated) // 8
        runs = self._runs(training, clusters, np.flatnonzero(clusters.sizes), inputs)

        samples.check_room(runs, at_once=training.call.runner.workers)

        def warm_start(run: np.ndarray) -> WarmStart | None:
            rows = clusters.members(run)
            if self.sampled is None:
                return self.warm_start and self.warm_start.take(rows)
            places = [self.sampled.places.get(training.identity.label(row), -1) for row in rows]
            return WarmStart(self.sampled.effects, np.array(places), Age.CURRENT)

        tuning = self.tuning.within(lengths.max())
        if tuning.context:
            what = f"The last {tuning.context.length} steps of {len(lengths):,} series"
            check_room(8 * len(lengths) * tuning.context.length, what, "Shorten the model's input.")
        tasks = ((samples.of(run), tuning, n_innovations, warm_start(run)) for run in runs)
        parts = list(training.call.runner.numeric(fitting.fit, tasks, len(runs), "Cluster models"))
        equation = Equation.join([part[0] for part in parts])
        if tuning.blend and equation.shares:
            labels = list(map(training.identity.label, clusters.order))
            equation = replace(equation, shares=tuning.blend.of_series(equation.shares, labels))
        var = replace(equation.dynamics.var, sizes=clusters.sizes)  # with the empty clusters
        if settings.cross_penalty == LEADS_ONLY and var.n_edges.max() == 1:
            settings = replace(settings, cross_penalty=np.inf)
        return ShrinkageClusters(
            equation=replace(equation, dynamics=replace(equation.dynamics, var=var)),
            reading=samples.sampler.reading,
            length=samples.sampler.length,
            traits=self.traits,
            tuned=replace(self.tuning, settings=settings),
            ending=FinalState.join([part[1] for part in parts]),
            passed=self.passed,
        )

    def _samples(self, training: Training, clusters: Clusters) -> Samples:
        assert self.length is not None
        lags, codes = self.covariate_lags, self.codes
        reading = ExogenousReader.of(self.locale, self.traits, lags, codes, training)
        return Samples(training, clusters, Sampler(reading, self.lags, self.ahead, self.length))
