"""Why a forecast is what it is: its parts, and the effect of each covariate and holiday.

On the linked scale the parts add up. In the series' units, what they make of the level together is
shared out in proportion to them. So effects that multiply share their interaction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._estimator.covariates import CovariateTerm
from darts_cnc._estimator.equation import Equation, Present
from darts_cnc._estimator.holidays import Holidays
from darts_cnc._estimator.table import TableTerm
from darts_cnc._estimator.term import Steps, Term
from darts_cnc._estimator.year import Peaks
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import Locale

_SEASONS = {"day": 1, "week": 7, "month": 30.4, "year": 365.25}  # in days
_LEAST_CHANGE = 1e-7


def calendar_parts(equation: Equation, clock: Clock) -> list[str]:
    """Its seasons, the shortest first, and its holidays."""
    found = [term.part for term in equation.effects.terms if isinstance(term, TableTerm)]
    found += [_season(period, clock) for period in equation.rest.periodic.periods.tolist()]
    return list(dict.fromkeys([*(name for name in _SEASONS if name in found), *found]))


def _season(period: int, clock: Clock) -> str:
    days = period * clock.mean_step_days
    alike = (name for name, length in _SEASONS.items() if abs(days / length - 1) < 0.05)
    return next(alike, f"season_{period}")


@dataclass(frozen=True)
class Explainer:
    """Of the slots of one forecast."""

    equation: Equation
    present: Present
    clock: Clock
    locale: Locale
    covariates: Sequence[np.ndarray]  # for each, a mask of the inputs that it gives

    def components(self, steps: Steps) -> np.ndarray:
        """(slots, n, k): the forecast, the level, the `calendar_parts`, covariates, partners."""
        equation, rows = self.equation, self._rows
        level, carried, partners = self._carried()
        names = calendar_parts(equation, self.clock)
        parts = np.zeros((len(names) + len(self.covariates) + 1, *level.shape))
        for name, values in carried:
            parts[names.index(name)] += values
        moving, parts[-1] = equation.effects.moving[rows, None], partners
        for term in equation.effects.terms:
            beside = (term.at(steps, rows) - (steady := self._steady(term))) * moving
            level += steady * moving
            if not isinstance(term, CovariateTerm):
                parts[names.index(term.part)] += beside
                continue
            by_input = term.by_input(steps, rows, self._bases(term)) * moving[..., None]
            parts[len(names) : -1] = [by_input[:, mask].sum(1) for mask in self.covariates]
            # What the base values do may vary with the hour or the weekday.
            cyclic = parts[0] if names[:1] in (["day"], ["week"]) else level
            cyclic += beside - by_input.sum(1)

        change = parts.sum(0)
        change[np.abs(change) < _LEAST_CHANGE] = _LEAST_CHANGE
        base, whole = self._in_units(level), self._in_units(level + change)
        parts = np.concatenate([base[None], parts * (whole - base) / change])
        forecast = equation.forecast(self.present, steps)[..., 0]
        closed = np.zeros(forecast.shape, bool)
        for k, by_input in equation.effects.closures.causes(steps, rows):
            owner = 1 + len(names) + np.argmax([mask[k] for mask in self.covariates])
            parts[owner] -= parts.sum(0) * by_input
            closed |= by_input
        parts[:, (forecast == 0) & (whole > 0) & ~closed] = 0  # A slow mover's median is cut.
        parts[0] += forecast - parts.sum(0)
        return np.stack([forecast, *parts], axis=2)

    def effects(self) -> np.ndarray:
        """(slots, covariates + events) at the level of the first step."""
        effects, rows, level = self.equation.effects, self._rows, self._carried()[0][:, :1]
        events = self.locale.events
        moving, found, days = effects.moving[rows, None], [np.empty((len(rows), 0))], []
        level = level + sum(map(self._steady, effects.terms)) * moving
        for term in effects.terms:
            if isinstance(term, Holidays) and events is not None:
                days.append(term.on_the_day(events, self.clock.step_days, rows) * moving[..., None])
            elif isinstance(term, CovariateTerm):
                bases = term.held(self._bases(term), rows) * moving
                found += [self._per_unit(term, mask, level, bases) for mask in self.covariates]
        if days:
            lifted = self._in_units(level[..., None] + sum(days)).mean(2)
            found.append(lifted - self._in_units(level))
        return np.hstack(found)

    def _per_unit(
        self, term: CovariateTerm, mask: np.ndarray, level: np.ndarray, bases: np.ndarray
    ) -> np.ndarray:
        """(slots, 1) of one covariate, held at all its lags."""
        effects, rows, first = self.equation.effects, self._rows, mask.argmax()
        ends, shut = [], effects.closures.states[rows][:, mask].any(1)
        low, high = (end[:, first, None] for end in term.usual_range(rows))
        for state, value in enumerate((low, high)):
            held = term.held(value.repeat(len(mask), 1), rows) * effects.moving[rows, None]
            lift = (held - bases)[:, mask].sum(1, keepdims=True)
            ends.append(self._in_units(level + lift) * ~shut[:, state, None])
        return (ends[1] - ends[0]) / (high - low)

    @property
    def _rows(self) -> np.ndarray:
        return self.equation.rest.lags.rows_of(self.present.rest.clusters)

    def _steady(self, term: Term) -> np.ndarray:
        """(slots, 1) what the term adds at every step, and so is part of the level."""
        if isinstance(term, CovariateTerm):
            return term.held(self._bases(term), self._rows).sum(1, keepdims=True)
        if not isinstance(term, TableTerm) or isinstance(term, Holidays | Peaks):
            return np.zeros((len(self._rows), 1))
        return term.means[self._rows, None]

    def _bases(self, term: CovariateTerm) -> np.ndarray:
        """(slots, q) where an input has no part: its usual value, or for a flag off, or open."""
        open_when_on = self.equation.effects.closures.states[self._rows, :, 0]
        return np.where(term.flags, open_when_on, term.usual[self._rows])

    def _in_units(self, linked: np.ndarray) -> np.ndarray:
        equation, rows = self.equation, self._rows
        values = equation.effects.link.take(rows).back(linked.copy()).T
        return (
            np.maximum(values, equation.floors(self.present, rows)) * equation.point.factors[rows]
        ).T

    def _carried(self) -> tuple[np.ndarray, list[tuple[str, np.ndarray]], np.ndarray]:
        """The level with its trend, the seasons that the lags carry on, and the partners' part.

        The lags know no seasons. Moving means take them out of the path that a series' own lags
        give, which runs on for as long as those need.
        """
        equation, present, var = self.equation, self.present, self.equation.rest.lags
        n, periods = present.rest.n, equation.rest.periodic.periods.tolist()
        # A shifted chunk cannot be continued.
        length = len(var.ahead) if var.ahead[0] else n + max(periods, default=0) + len(var.ahead)
        length -= length % len(var.ahead)
        owners, sources = var.links()
        alone = replace(var, coefs=var.coefs * (owners == sources)[:, None, None])
        alone_equation = replace(equation, rest=replace(equation.rest, lags=alone))
        own = alone_equation.rest_paths(present)[..., 0]
        partners = equation.rest_paths(present)[..., 0] - own
        path = alone_equation.rest_paths(replace(present, rest=replace(present.rest, n=length)))
        level, seasons = own, []
        for period in (period for period in periods if period <= length):
            smooth = _means_around(path[..., 0], period)[:, :n]
            seasons.append((_season(period, self.clock), level - smooth))
            level = smooth
        growth = equation.trend.take(self._rows).gained(var.ahead[0] + np.arange(n))
        return level + present.levels[:, None] + growth, seasons, partners


def _means_around(values: np.ndarray, width: int) -> np.ndarray:
    """Of ``width`` columns around each. At the ends the window stays inside."""
    sums = np.pad(values.cumsum(1), ((0, 0), (1, 0)))
    firsts = (np.arange(values.shape[1]) - width // 2).clip(0, values.shape[1] - width)
    return (sums[:, firsts + width] - sums[:, firsts]) / width
