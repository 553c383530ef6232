"""Backfitting (Hastie and Tibshirani, 1990): each term is fitted in turn to what the others leave.

What the first pass leaves shows the jumps and the level shifts. The later passes go without those,
and weigh other outliers down as Huber's loss has it.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from darts_cnc._default.effects.batch import Batch
from darts_cnc._default.effects.effects import Closures, Effects, terms_for
from darts_cnc._default.effects.link import Link, few, intermittent, zero_shares
from darts_cnc._default.effects.term import FitContext, PartialResidual, Term
from darts_cnc._default.screening.jumps import Jumps, doubted_steps, jump_limits
from darts_cnc._default.screening.level_shifts import LevelShifts, clearest_shifts
from darts_cnc._numerics.arrays import moving_mean
from darts_cnc._panel.calendar import YEAR

# These limit the work. A fit that starts from the panel's effects settles one pass sooner.
_PASSES = 3
_PASSES_FROM_PRIOR = 2
_HUBER = 2.0  # mean absolute errors, which is 1.6 standard deviations of normal noise
_FEW_ZEROS = 0.1  # Scaling would leave a larger share of zeros as it was.


@dataclass(frozen=True)
class EffectSettings:
    """All that the effects depend on, beside the data."""

    power: float  # of the link
    calendar: tuple[str, ...]
    periods: tuple[int, ...]  # the seasons that are counted in steps
    inertia: bool
    point: str

    def link_for(self, values: np.ndarray, zeros: np.ndarray) -> Link:
        """Return the link. An intermittent mean keeps its scale, as no factor lifts a zero."""
        gentler = max(self.power, 0.5) if self.point == "median" else 1.0
        return Link.of(values, np.where(intermittent(zeros), gentler, self.power))


def robust_rows(zeros: np.ndarray, point: str) -> np.ndarray:
    """Say whose large errors may be clipped. They make up an intermittent series' mean."""
    return ~intermittent(zeros) | (point == "median")


class Age(IntEnum):
    """How much of a warm start stays as it is: all, the slow terms, or nothing."""

    CURRENT, RECENT, OLD = range(3)


class WarmStart(NamedTuple):
    """The effects of the same series and settings, fitted to the same data or a little less."""

    effects: Effects
    places: np.ndarray  # (n,) of each series among the effects, or -1
    age: Age

    def take(self, rows: np.ndarray) -> "WarmStart":
        return self._replace(places=self.places[rows])


class Backfitting:
    """All that does not depend on the link, so that fits of several links can share it."""

    def __init__(
        self,
        batch: Batch,
        settings: EffectSettings,
        prior: Effects | None = None,
        warm_start: WarmStart | None = None,
    ) -> None:
        """Prepare a fit. Without a ``prior``, the sample stands for the panel.

        A ``warm_start`` that has all series stands in for all passes but the last.
        """
        context = batch.context
        values = batch.counted_values
        values[:, batch.known :] = np.nan
        panel = prior.closures.panel if prior else None
        self._closures = Closures.find(values, context.exogenous, panel)
        self._values = values = self._closures.hidden(values, context.exogenous)
        self._passes = _PASSES_FROM_PRIOR if prior and not context.cold_start else _PASSES
        self._zeros = zero_shares(values)
        self._moving = moving = np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)
        if context.cold_start:  # A few equal values take the donors' effects, and say nothing.
            self._moving = moving | (few(values) & (np.abs(values) > 0).any(1))
        terms = prior.terms if prior else terms_for(context, settings.calendar, settings.periods)
        self._terms = terms
        cycles = [cycle for term in terms if (cycle := term.cycle(context.dates)) is not None]
        self._context = replace(
            context,
            weights=context.weights * (~np.isnan(values) & moving[:, None]),
            inertia=settings.inertia,
            longest_period=max(settings.periods, default=1),
            cycle=cycles[-1] if cycles else None,
        )
        warm_start = warm_start if warm_start and (warm_start.places >= 0).all() else None
        self._start = warm_start.effects.take(warm_start.places).terms if warm_start else ()
        self._fitters = {
            k: term.fitter(self._context)
            for k, term in enumerate(terms)
            if not (warm_start and warm_start.age == Age.RECENT and term.slow)
        }

    def fit(
        self, settings: EffectSettings, link: Link | None = None, passes: int | None = None
    ) -> tuple[Effects, list[np.ndarray]]:
        """Return the effects, and each term's values (n or 1, T).

        The settings may differ from the constructor's only in the link's power.
        """
        context = self._context
        terms = dict(enumerate(self._start))
        robust = robust_rows(self._zeros, settings.point)
        parts = [term.at(context.exogenous) for term in self._start]
        parts = parts or [np.zeros((1, 1))] * len(self._terms)
        shifts = LevelShifts.none(len(self._values))
        own, left = self._linked(self._values, settings, link)
        left -= sum(parts)
        passes = passes or self._passes
        first = passes - 1 if terms else 0
        believed = np.ones(left.shape, bool) if context.cold_start else _before_last(context)
        for done in range(first, passes):
            if done == max(first, 1):
                believed, shifts = self._doubted(left, parts, robust, own)
                if (shifts.ratios != 1).any():
                    for k in self._slow:  # They have taken up part of the shift.
                        parts[k] = parts[k] * (shifts.ratios == 1)[:, None]
                    scaled = self._values * shifts.factors(context.exogenous.ticks)
                    own, left = self._linked(scaled, settings, link)
                    left -= sum(parts)
                _fill(left, believed, context)
            if self._fitters:
                residual = _partial_residual(left, context, robust & (done > 0))
                self._refit_terms(residual, believed, terms, parts, is_first=done == 0)
        kept = sorted(terms)
        effects = Effects(self._closures, own, tuple(terms[k] for k in kept), self._moving, shifts)
        return effects, [parts[k] for k in kept]

    def _refit_terms(
        self,
        residual: PartialResidual,
        believed: np.ndarray,
        terms: dict[int, Term],
        parts: list[np.ndarray],
        is_first: bool,
    ) -> None:
        """Run one pass. It changes the terms, their parts and the residual's values in place."""
        left = residual.values
        doubting = replace(residual, weights=residual.weights * believed)
        for k, fit in self._fitters.items():
            if is_first and self._terms[k].refines:
                continue
            if not is_first:
                left += parts[k]
            given = residual if is_first and not self._terms[k].slow else doubting
            terms[k], parts[k] = fit(given, terms.get(k))
            left -= parts[k]

    def _doubted(
        self, left: np.ndarray, parts: list[np.ndarray], robust: np.ndarray, link: Link
    ) -> tuple[np.ndarray, LevelShifts]:
        """Return a mask (n, T) of the values that are evidence, and the level shifts."""
        doubts = Doubts.of(left, self._context, robust)
        shifts = doubts.shifts(left + sum(parts[k] for k in self._slow), self._steady, link)
        return ~doubts.unexplained(sum(parts)), shifts

    @property
    def _slow(self) -> list[int]:
        return [k for k in self._fitters if self._terms[k].slow]

    def _linked(
        self, values: np.ndarray, settings: EffectSettings, given: Link | None
    ) -> tuple[Link, np.ndarray]:
        """Return the link, and the values on its scale, with zeros for the missing ones."""
        link = given or settings.link_for(values, self._zeros)
        linked = link.transform(values)
        linked[np.isnan(linked)] = 0
        return link, linked

    @property
    def _steady(self) -> np.ndarray:
        """Return a mask of the series whose history can be scaled: neither slow nor negative."""
        return (self._zeros < _FEW_ZEROS) & ~(self._values < 0).any(1)


def _before_last(context: FitContext) -> np.ndarray:
    """Return a mask without each series' last value, of which no later one says if it lasts."""
    mask = np.ones(context.weights.shape, bool)
    mask[np.arange(len(mask)), -1 - (context.weights[:, ::-1] > 0).argmax(1)] = False
    return mask


def _fill(left: np.ndarray, believed: np.ndarray, context: FitContext) -> None:
    """Put the local mean of the believed values in place of the others."""
    rows = np.flatnonzero(~believed.all(1))
    if len(rows):
        means = moving_mean(left[rows], context.weights[rows] * believed[rows], context.window)
        left[rows] = np.where(believed[rows], left[rows], means)


def _partial_residual(left: np.ndarray, context: FitContext, robust: np.ndarray) -> PartialResidual:
    """Start a pass. The result holds ``left`` itself, which each term changes for the next."""
    weights = context.weights
    discounted = context.discounted
    means = context.local_mean(left)
    errors = left - means
    np.abs(errors, out=errors)
    if robust.any():
        limits = _HUBER * np.einsum("nt,nt->n", weights, errors) / (weights.sum(1) + 1e-12) + 1e-12
        excess = errors * (robust / limits)[:, None]
        np.maximum(excess, 1, out=excess)
        weights = weights / excess
        discounted = np.divide(discounted, excess, out=excess)
    totals = weights.sum(1)
    squares = np.einsum("nt,nt,nt->n", weights, errors, errors)
    noise = np.where(totals > 0, squares / (totals + 1e-12), 1e-2)
    return PartialResidual(left, means, discounted, np.maximum(noise, 1e-8))


# A first pass finds only part of a peak. So effects of this share of a jump may be its cause.
_EXPLAINING = 0.25
_LEAST_WIDTH = 3  # values to each side of a shift
_LEAST_STEPS = 4  # in a year that has a shape


@dataclass(frozen=True)
class Doubts:
    context: FitContext
    jumps: Jumps

    @staticmethod
    def of(left: np.ndarray, context: FitContext, robust: np.ndarray) -> "Doubts":
        """Follow the jumps of the ``robust`` series (n, T), with the greatest patience."""
        values = np.where(context.weights > 0, left, np.nan)
        limits = jump_limits(values, robust)
        patience = np.full(2, doubted_steps(context.dates.step_days))
        return Doubts(context, Jumps.of(values, np.zeros((len(left), 1)), limits, patience))

    def unexplained(self, effects: np.ndarray | int) -> np.ndarray:
        """Return a mask (n, T) of the jumps that are no evidence about the effects."""
        passed = self.jumps.passed & (np.abs(effects) < _EXPLAINING * np.abs(self.jumps.heights))
        return passed | self.jumps.pending

    def shifts(self, values: np.ndarray, wanted: np.ndarray, link: Link) -> LevelShifts:
        """Find the level shifts of the ``wanted`` series, in linked values (n, T)."""
        context = self.context
        rows = np.flatnonzero(wanted)
        counted = (context.weights[rows] > 0) & ~self.jumps.passed[rows]
        steps = YEAR / context.dates.clock.mean_step_days
        year = round(steps) if steps > _LEAST_STEPS - 0.5 else 0
        width = max(doubted_steps(context.dates.step_days), _LEAST_WIDTH)
        columns = np.zeros(len(values), np.int64)
        linked = np.zeros((len(values), 2))
        values = np.where(counted, values[rows], np.nan)
        columns[rows], linked[rows] = clearest_shifts(values, self.jumps.pending[rows], width, year)
        before, after = link.inverse(linked).T
        ratios = np.divide(after, before, out=np.ones(len(after)), where=(before > 0) & (after > 0))
        return LevelShifts(context.exogenous.ticks[:, 0] + columns, ratios)
