"""Fitting the default model for given settings: first the panel's priors, then each cluster."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.backfitting import Age, Backfitting, WarmStart
from darts_cnc._adjustment.cold_start import Donors
from darts_cnc._adjustment.decomposition import Decomposition, Observed
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.evidence import screened
from darts_cnc._adjustment.point import Point
from darts_cnc._adjustment.sample import Sample
from darts_cnc._default.dynamics import Dynamics, State
from darts_cnc._default.learning import DynamicsPrior, fit_dynamics, learn_prior
from darts_cnc._estimator.blend import Blend, Context
from darts_cnc._estimator.equation import Equation
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, ranges
from darts_cnc._panel.history import Tail
from darts_cnc._screening.screen import Screen
from darts_cnc._selection.candidates import Candidates, design_of
from darts_cnc._selection.settings import Settings
from darts_cnc._uncertainty.calibrating import panel_error_model
from darts_cnc._uncertainty.error_model import ErrorModel
from darts_cnc._uncertainty.measuring import fit_errors


@dataclass(frozen=True)
class FinalState(PerSeries):
    """Where the training series stand at their ends."""

    windows: Tail  # of the lags
    state: State
    outages: np.ndarray  # (n,) how long one has lasted
    context: Tail | None = None  # what the other model of a blend reads


@dataclass(frozen=True)
class Tuned:
    """What a sample of the clusters has settled for all of them."""

    settings: Settings
    point: str
    donors: Donors  # Their terms also hold the panel's part of each.
    rivalry: float  # the panel's rate
    screen: Screen  # of no series: only the panel's part is kept
    dynamics: DynamicsPrior
    error_model: ErrorModel | None  # of no series either. None where only points are wanted.
    blend: Blend | None = None
    lasting: bool = True  # whether an update may keep it

    @staticmethod
    def of(
        sample: Sample, candidates: Candidates, settings: Settings, calibrated: bool
    ) -> tuple["Tuned", Effects]:
        """Estimate the priors on the sample, and calibrate errors on the candidates' hold-out.

        Also return the sample's effects, which need no second fit.
        """
        own = settings.effects(candidates.point, sample.context)
        effects, values = Backfitting(sample, own).fit(own)
        seen = Observed.of(sample, effects.closures, candidates.point)
        data = Decomposition.of(sample, seen, effects, values)
        design = design_of(sample, settings.seasons)
        trial = candidates.learner(settings) if candidates.can_choose else None
        dynamics = learn_prior(data, design, settings.cross_penalty, trial)
        settings = replace(settings, cross_penalty=dynamics.cross_penalty)
        lenders = np.flatnonzero(effects.moving & ~sample.young)
        tuned = Tuned(
            settings=settings,
            point=candidates.point,
            donors=Donors(effects.take(lenders), sample.tags.take(lenders)),
            rivalry=data.panel_rivalry(),
            screen=sample.screen.take(np.arange(0)),
            dynamics=dynamics,
            error_model=panel_error_model(candidates, settings, dynamics) if calibrated else None,
        )
        return tuned, effects

    @property
    def context(self) -> Context | None:
        """Return what the other model of a blend reads, if it has a share."""
        return self.blend.context if self.blend and self.blend.shares.values.any() else None

    def within(self, steps: int) -> "Tuned":
        """Return the same for histories of at most so many steps, whose context is no longer."""
        if self.blend is None or self.blend.context.length <= steps:
            return self
        context = replace(self.blend.context, length=max(steps, 1))
        return replace(self, blend=replace(self.blend, context=context))

    def decomposed(self, sample: Sample, warm_start: WarmStart | None) -> Decomposition:
        """Fit the adjustment under these priors. Young series get a cold start."""
        effects, parts = self._effects(sample, warm_start)
        seen = Observed.of(sample, effects.closures, self.point)
        return Decomposition.of(sample, seen, effects, parts).completed(self.rivalry)

    def _effects(self, sample: Sample, start: WarmStart | None) -> tuple[Effects, list[np.ndarray]]:
        """Return the effects, and parts that add up to them, with any covariates' part first."""
        settings, (n, steps) = (
            self.settings.effects(self.point, sample.context),
            sample.values.shape,
        )
        young = sample.young & (len(self.donors) > 0)
        done = (start.places >= 0) & ~young if start and start.age == Age.CURRENT else young & False
        found: list[tuple[np.ndarray, Effects, list[np.ndarray] | None]] = []
        if start and done.any():
            found.append((done, start.effects.take(start.places[done]), None))
        if young.any():
            effects = self.donors.fit_young(sample.take(young, True), settings)
            found.append((young, effects, None))
        if (rest := ~done & ~young).any():
            own, start = sample if rest.all() else sample.take(rest), start and start.take(rest)
            effects, parts = Backfitting(own, settings, self.donors.effects, start).fit(settings)
            if rest.all():
                return effects, parts
            found.append((rest, effects, parts if own.values.shape[1] == steps else None))
        lifts, others = np.zeros((2, n, steps))
        for chosen, effects, known in found:
            exogenous = sample.context.exogenous.take(np.flatnonzero(chosen), steps)
            known = known or [term.at(exogenous) for term in effects.terms]
            lifts[chosen] = effects.planned(exogenous, known)
            others[chosen] = effects.total(exogenous, known[1:] if effects.covariates else known)
        order = np.argsort(np.concatenate([np.flatnonzero(one[0]) for one in found]))
        return Effects.join([one[1] for one in found]).take(order), [lifts, others]


def fit(
    sample: Sample, tuned: Tuned, n_innovations: int, warm_start: WarmStart | None = None
) -> tuple[Equation, FinalState]:
    """Fit the equation of a few whole clusters."""
    closing = tuned.donors.effects.closures.panel
    sample = screened(sample, tuned.screen.shocks, closing, tuned.screen.survival)
    data = tuned.decomposed(sample, warm_start)
    fitted = fit_dynamics(data, tuned.dynamics, n_innovations)
    if tuned.point == "mean":
        point = Point.mean(data.values, fitted.one_step, sample.screen.patience)
    else:
        point = Point.median(data.values, data.effects.link)
    errors = fit_errors(fitted, tuned.error_model) if tuned.error_model else None
    shares = tuned.blend.shares.take(1 - data.robust) if tuned.blend else None
    jumps = fitted.models.jumps.set_aside(fitted.models.jump_limits)
    screen = sample.screen.with_jumps(sample.counted_values, *jumps)
    adjustment = replace(data.adjustment, screen=screen)
    equation = Equation(adjustment, fitted.model, sample.ends, point, errors, shares)
    return equation, _final_state(data, fitted.model, tuned.context)


def _final_state(data: Decomposition, dynamics: Dynamics, context: Context | None) -> FinalState:
    """Keep each series' state at its end, and its window at each distinct end in its cluster."""
    past, sizes = data.adjusted, data.sample.context.sizes
    clusters, origins, _ = distinct_pairs(np.arange(len(sizes)).repeat(sizes), past.ends)
    members = ranges(bounds_of(sizes)[clusters], sizes[clusters])
    rows, origins, _ = distinct_pairs(members, origins.repeat(sizes[clusters]))
    everyone = np.arange(len(past.ends))
    state, windows = dynamics.filter(everyone, past, rows, origins)
    tail = Tail(past.ends - past.lengths, past.ends, rows, origins, windows)
    read = None
    if context is not None:
        read = replace(tail, values=context.windows(dynamics.filled(everyone, past), rows, origins))
    at_ends = np.flatnonzero(origins == past.ends[rows])
    return FinalState(tail, state.take(at_ends), data.outages, read)
