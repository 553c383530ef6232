"""Fits of one sample under many settings, with its last steps held out."""

from dataclasses import replace
from itertools import compress

import numpy as np

from darts_cnc._adjustment.backfitting import Backfitting, EffectSettings
from darts_cnc._adjustment.decomposition import Decomposition, Observed, WithEffects, WithTrend
from darts_cnc._adjustment.drift import Drift
from darts_cnc._adjustment.effects import Effects
from darts_cnc._adjustment.point import Point
from darts_cnc._adjustment.sample import Sample
from darts_cnc._adjustment.year import Year
from darts_cnc._linear.remainder import Remainder
from darts_cnc._runtime.memo import Memo
from darts_cnc._selection.holdout import HeldOutForecasts, HoldOut, planned_horizon
from darts_cnc._selection.replay import Replay, SampleFit
from darts_cnc._selection.settings import Settings

_PASSES = 2  # of backfitting, which is enough to compare settings
_FILLER_LAGS = 2  # by which gaps are filled, which is enough too
_KEPT = 3  # of each kind of large partial result. A search seldom goes further back.


class Candidates:
    """Settings that differ only in a later step of the fit share the earlier steps."""

    def __init__(self, sample: Sample, seasons: tuple[int, ...], point: str) -> None:
        dates, lags, ahead = sample.context.dates, sample.lags, sample.ahead
        self.horizon = planned_horizon(dates.step_days, lags, ahead, seasons)
        self.holdout = HoldOut.of(sample.lengths, -lags[0], ahead, self.horizon)
        self.sample = replace(sample, held_out=self.holdout.length if self.holdout else 0)
        self.point, self.season = point, (*seasons, 1)[0]
        self._backfittings: Memo[Backfitting] = Memo(_KEPT)
        self._observed: Memo[Observed] = Memo()
        self._effects: Memo[tuple[Effects, list[np.ndarray]]] = Memo()
        self._trends: Memo[WithTrend] = Memo(_KEPT)
        self._levels: Memo[tuple[Decomposition, Remainder]] = Memo(_KEPT)
        self._records: Memo[tuple[HeldOutForecasts, Replay]] = Memo()

    def fit(
        self, settings: Settings, widest: tuple[str, ...] | None = None, drifts: bool = True
    ) -> SampleFit:
        """Fit these settings roughly. The result does not depend on what was tried before.

        The effects are fitted with the ``widest`` calendar, so that a term is judged by leaving
        it out of one fit. Without ``drifts`` it has no reversion either, and is quicker.
        """
        parts, remainder = self._decomposed(
            settings, settings.calendar if widest is None else widest, drifts
        )
        return SampleFit(parts, remainder, settings.dynamics().rough_fit(remainder))

    def losses(
        self, settings: Settings, widest: tuple[str, ...] | None, drifts: bool
    ) -> np.ndarray:
        """Return the held-out losses. Only an intermittent series' mean is judged by squares."""
        assert self.holdout is not None
        fit = self.fit(settings, widest, drifts)
        record, data = self.forecasts(fit, self.holdout), fit.parts.data
        known = data.values[:, : self.sample.known]
        point = Point.uncorrected(self.point, known, data.effects.link)
        return replace(record, forecasts=point.apply(record.forecasts)).losses(~data.robust)

    def year_ratio(self, settings: Settings) -> float:
        """Return the mean square of the year's effect, over that in the held-out steps."""
        effects = self.fit(settings, drifts=False).parts.adjustment.effects
        (year,) = (term for term in effects.tables if isinstance(term, Year))
        squares = ((year.at(self.sample.context.exogenous) - year.means[:, None]) ** 2).mean(0)
        return float(squares.mean() / (squares[self.sample.known :].mean() + 1e-300))

    def forecasts(self, fit: SampleFit, holdout: HoldOut) -> HeldOutForecasts:
        """Forecast the held-out steps. Those that are closed, or lack lags, are not scored."""
        sample, columns = self.sample, holdout.columns(self.sample.values.shape[1])

        def prepared() -> tuple[HeldOutForecasts, Replay]:
            values, weights = fit.parts.data.values, sample.context.weights
            record = HeldOutForecasts.of(holdout, values, weights, self.season)
            record.weights[columns < values.shape[1] - sample.lengths[:, None] - sample.lags[0]] = 0
            return record, Replay(sample, columns, holdout.horizon)

        record, replay = self._records.get(holdout.horizon, prepared)
        return replace(record, forecasts=replay.forecasts(fit))

    def _decomposed(
        self, settings: Settings, widest: tuple[str, ...], drifts: bool
    ) -> tuple[Decomposition, Remainder]:
        own = settings.effects(self.point)
        wide = replace(own, calendar=widest)

        def with_level() -> tuple[Decomposition, Remainder]:
            trended = self._trends.get(
                key, lambda: self._with_effects(own, wide).with_trend(settings.trend)
            )
            drift = trended.drift(settings.half_life) if drifts else Drift.none(len(trended.left))
            parts = trended.with_level(
                settings.half_life, settings.drop_spikes, drift, None, None if drifts else 0.0
            )
            return parts, parts.remainder(lags=self.sample.lags[-_FILLER_LAGS:])

        key = own, widest, settings.trend > 0  # The damping acts on forecasts alone.
        found = self._levels.get(
            (key, drifts, settings.half_life, settings.drop_spikes), with_level
        )
        adjustment = found[0].adjustment
        damped = replace(adjustment, trend=replace(adjustment.trend, damping=settings.trend))
        return replace(found[0], adjustment=damped), found[1]

    def _with_effects(self, own: EffectSettings, wide: EffectSettings) -> WithEffects:
        def fitted() -> tuple[Effects, list[np.ndarray]]:
            key = replace(wide, power=1.0)
            backfitting = self._backfittings.get(key, lambda: Backfitting(self.sample, wide))
            return backfitting.fit(wide, passes=_PASSES)

        effects, parts = self._effects.get(wide, fitted)
        kept = [term.is_on(own.calendar) for term in effects.terms]
        effects = replace(effects, terms=tuple(compress(effects.terms, kept)))
        seen = self._observed.get((), lambda: Observed.of(self.sample, effects.closures, own.point))
        return WithEffects.of(self.sample, seen, effects, list(compress(parts, kept)))
