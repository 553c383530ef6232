"""Fitting the default model for given settings: first the panel's priors, then each cluster."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from darts_cnc._adjustment.backfitting import Age, Backfitting, WarmStart
from darts_cnc._adjustment.cold_start import Donors
from darts_cnc._adjustment.decomposition import Decomposition, Observed, WithEffects
from darts_cnc._adjustment.drift import Drift
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.evidence import screened
from darts_cnc._adjustment.level import Level
from darts_cnc._adjustment.point import Point
from darts_cnc._adjustment.sample import Sample
from darts_cnc._adjustment.trend import Trend
from darts_cnc._dynamics.innovations import with_innovations
from darts_cnc._dynamics.protocol import DynamicsModel
from darts_cnc._estimator.blend import Blend, Context
from darts_cnc._estimator.equation import Equation, Standing
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.ragged import bounds_of, distinct_pairs, ranges
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._panel.history import History, Tail
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.batches import Runner
from darts_cnc._screening.screen import Screen
from darts_cnc._selection.candidates import Candidates
from darts_cnc._selection.replay import SampleFit
from darts_cnc._selection.settings import Settings
from darts_cnc._uncertainty.calibrating import panel_error_model
from darts_cnc._uncertainty.error_model import ErrorModel
from darts_cnc._uncertainty.measuring import InSampleErrors


@dataclass(frozen=True)
class FinalState(PerSeries):
    """Where the training series stand at their ends."""

    remainder: Tail
    standing: Standing
    context: Tail | None = None  # what the other model of a blend reads


@dataclass(frozen=True)
class Tuned:
    """What a sample of the clusters has settled for all of them."""

    settings: Settings
    point: str
    donors: Donors  # Their terms also hold the panel's part of each.
    trend: Trend  # of no series: only the panel's part is kept
    drift: Drift  # likewise
    level: Level  # likewise
    reversion: float  # the panel's share
    rivalry: float  # the panel's rate
    screen: Screen | None  # likewise. None in a model from before there was one.
    dynamics: DynamicsModel
    error_model: ErrorModel | None  # of no series either. None where only points are wanted.
    blend: Blend | None = None

    @staticmethod
    def of(
        sample: Sample, candidates: Candidates, settings: Settings, calibrated: bool, runner: Runner
    ) -> tuple["Tuned", Effects]:
        """Estimate the priors on the sample, and calibrate errors on the candidates' hold-out.

        Also return the sample's effects, which need no second fit.
        """
        found: list[Any] = runner.at_once(
            lambda: Tuned._priors(sample, settings, candidates.point),
            lambda: panel_error_model(candidates, settings) if calibrated else None,
        )
        (tuned, effects), error_model = found
        return replace(tuned, error_model=error_model), effects

    @staticmethod
    def _priors(sample: Sample, settings: Settings, point: str) -> tuple["Tuned", Effects]:
        own = settings.effects(point)
        effects, values = Backfitting(sample, own).fit(own)
        seen = Observed.of(sample, effects.closures, point)
        found = WithEffects.of(sample, seen, effects, values)
        trended = found.with_trend(settings.trend)
        parts = trended.with_level(
            settings.half_life, settings.drop_spikes, trended.drift(settings.half_life)
        )
        effects, trend = parts.adjustment.effects, parts.adjustment.trend
        rows = np.flatnonzero(effects.moving & ~sample.young)
        donors = Donors(effects.take(rows), trend.growth[rows], sample.tags.take(rows))
        dynamics = settings.dynamics().pooled(parts.remainder())
        panel = parts.adjustment.take(rows[:0])
        tuned = Tuned(
            settings,
            point,
            donors,
            panel.trend,
            panel.drift,
            panel.level,
            panel.reversion.share,
            found.panel_rivalry(),
            panel.screen,
            dynamics,
            None,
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
        effects, parts, expected = self._effects(sample, warm_start)
        seen = Observed.of(sample, effects.closures, self.point)
        found = WithEffects.of(sample, seen, effects, parts).completed(self.rivalry)
        trended = found.with_trend(self.settings.trend, self.trend, expected * effects.moving)
        drift = trended.drift(self.settings.half_life, self.drift)
        return trended.with_level(
            self.settings.half_life, self.settings.drop_spikes, drift, self.level, self.reversion
        )

    def _effects(
        self, sample: Sample, start: WarmStart | None
    ) -> tuple[Effects, list[np.ndarray], np.ndarray]:
        """Return the effects, their terms' values, and the growth to expect of young series."""
        settings, (n, steps) = self.settings.effects(self.point), sample.values.shape
        young, expected = sample.young & (len(self.donors.growth) > 0), np.full(n, np.nan)
        done = (start.places >= 0) & ~young if start and start.age == Age.CURRENT else young & False
        found: list[tuple[np.ndarray, Effects, list[np.ndarray] | None]] = []
        if start and done.any():
            found.append((done, start.effects.take(start.places[done]), None))
        if young.any():
            effects, expected[young] = self.donors.fit_young(sample.take(young, True), settings)
            found.append((young, effects, None))
        if (rest := ~done & ~young).any():
            own, start = sample if rest.all() else sample.take(rest), start and start.take(rest)
            effects, parts = Backfitting(own, settings, self.donors.effects, start).fit(settings)
            if rest.all():
                return effects, parts, expected
            found.append((rest, effects, parts if own.values.shape[1] == steps else None))
        total, exogenous = np.empty((n, steps)), sample.context.exogenous
        for chosen, effects, known in found:
            total[chosen] = effects.total(exogenous.take(np.flatnonzero(chosen), steps), known)
        order = np.argsort(np.concatenate([np.flatnonzero(one[0]) for one in found]))
        return Effects.join([one[1] for one in found]).take(order), [total], expected


def fit(
    sample: Sample, tuned: Tuned, n_innovations: int, warm_start: WarmStart | None = None
) -> tuple[Equation, FinalState]:
    """Fit the equation of a few whole clusters."""
    if panel := tuned.screen:
        sample = screened(sample, panel.shocks, tuned.donors.effects.closures.panel, panel.hazard)
    parts = tuned.decomposed(sample, warm_start)
    remainder = parts.remainder(filler := parts.filler(np.arange(len(sample.ends))))
    dynamics = tuned.dynamics.fit(remainder)
    if n_innovations:
        dynamics = with_innovations(dynamics, remainder.batch, n_innovations)
    fitted = SampleFit(parts, remainder, dynamics)
    fits, prior = fitted.one_step(), tuned.error_model
    if tuned.point == "mean" and tuned.settings.aims_low:
        point = _mean_point(parts, fits)
    else:
        point = Point.uncorrected(tuned.point, parts.data.values, parts.adjustment.effects.link)
    if tuned.point == "median":
        point = point.refined(parts.data.values, parts.adjustment.effects.link, fits)
    errors = prior and InSampleErrors(fitted).model(
        fits, prior.season, prior.growth.knots[-1], prior
    )
    shares = tuned.blend.shares.take(1 - parts.data.robust) if tuned.blend else None
    equation = Equation(parts.adjustment, dynamics, filler, point, errors, shares)
    return equation, _final_state(parts, filler, tuned.context)


def history_of(
    padded: np.ndarray, lengths: np.ndarray, ends: np.ndarray, filler: ScalarAR
) -> History:
    """Return right-aligned series (n, T) as a history, which fills their gaps."""
    inside = np.arange(padded.shape[1]) >= padded.shape[1] - lengths[:, None]
    return History.of(Panel(padded[inside], bounds_of(lengths), ends), filler)


def _mean_point(parts: Decomposition, fits: np.ndarray) -> Point:
    sample, spikes = parts.sample, np.isnan(parts.gappy_remainder) & ~np.isnan(parts.data.linked)
    fits = np.where(sample.preceded_by(-sample.lags[0]), fits, np.nan)
    return Point.mean(parts.data.values, parts.adjustment.effects.link, fits, spikes)


def _final_state(parts: Decomposition, filler: ScalarAR, context: Context | None) -> FinalState:
    """Keep each member's window at each distinct end in its cluster."""
    sample, remainder, sizes = parts.sample, parts.gappy_remainder, parts.sample.context.sizes
    clusters, origins, _ = distinct_pairs(np.arange(len(sizes)).repeat(sizes), sample.ends)
    members = ranges(bounds_of(sizes)[clusters], sizes[clusters])
    rows, origins, _ = distinct_pairs(members, origins.repeat(sizes[clusters]))
    history = history_of(remainder, sample.lengths, sample.ends, filler)
    windows = history.windows(rows, origins, -sample.lags[0])
    tail = Tail(history.starts, history.ends, rows, origins, windows)
    transformed, read = parts.transformed, None
    if context is not None:
        series = context.series(transformed, history.filled)
        read = replace(tail, values=context.windows(series, rows, origins))
    rows, last = np.arange(len(remainder)), np.array(remainder.shape[1] - 1)
    return FinalState(tail, Standing.after(transformed, parts.adjustment.drift, rows, last), read)
