"""Why a forecast is what it is: its parts.

On the linked scale the parts add up. In the series' units, what they make of the level together is
shared out in proportion to them. So effects that multiply share their interaction.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from darts_cnc._adjustment.covariates import CovariateTerm
from darts_cnc._adjustment.ranges import Beyond
from darts_cnc._adjustment.seasons import SEASON_DAYS, season_name
from darts_cnc._adjustment.table import TableTerm
from darts_cnc._adjustment.term import Term
from darts_cnc._estimator.equation import Equation, Forecast
from darts_cnc._panel.clock import Clock

_LEAST_CHANGE = 1e-7  # on the linked scale, so that the shares of no change are defined


class Covariate(NamedTuple):
    """One component, as explanations show it."""

    name: str
    inputs: np.ndarray  # (q,) a mask of those that it gives
    codes: np.ndarray  # (q,) the code that each input flags, or NaN

    @property
    def distinct_codes(self) -> list[float]:
        """Return its codes, or none if it is an amount."""
        codes = self.codes[self.inputs]
        return np.unique(codes[np.isfinite(codes)]).tolist()


def calendar_parts(equation: Equation, periods: Sequence[int], clock: Clock) -> list[str]:
    """Name the seasons, the shortest first, and the holidays. The lags carry on the ``periods``."""
    found = [table.part(clock) for table in equation.adjustment.effects.dated]
    found += [season_name(period, clock) for period in (*periods, *equation.dynamics.seasons)]
    return list(dict.fromkeys([*(name for name in SEASON_DAYS if name in found), *found]))


class Explainer:
    """It explains the slots of one forecast."""

    def __init__(
        self, forecast: Forecast, periods: Sequence[int], covariates: Sequence[Covariate]
    ) -> None:
        self._forecast, self._covariates = forecast, covariates
        self._periods = sorted({*periods, *forecast.equation.dynamics.seasons})
        self._masks = [one.inputs for one in covariates]
        self._effects, self._dates = forecast.adjustment.effects, forecast.exogenous.dates
        self._moving = self._effects.moving[:, None]

    def components(self, point: str) -> np.ndarray:
        """Return (slots, steps, k): the forecast, level, `calendar_parts`, covariates, partners."""
        forecast, exogenous, moving = self._forecast, self._forecast.exogenous, self._moving
        level, carried, partners = self._carried()
        moving = moving * self._strengths
        names = calendar_parts(forecast.equation, self._periods, self._dates.clock)
        parts = np.zeros((len(names) + len(self._masks) + 1, *level.shape))
        for name, values in carried:
            parts[names.index(name)] += values
        parts[-1] = partners + forecast.from_rivals * self._strengths
        level += self._constant()
        for table in self._effects.dated:
            parts[names.index(table.part(self._dates.clock))] += (
                table.at(exogenous) - _mean(table)
            ) * moving
        if term := self._effects.covariates:
            by_input = term.by_input(exogenous, bases := self._bases) * moving[:, None]
            parts[len(names) : -1] = [by_input[:, mask].sum(1) for mask in self._masks]
            # What the base values do may vary with the hour or the weekday.
            cyclic = parts[0] if names[:1] in (["day"], ["week"]) else level
            cyclic += (term.at(exogenous) - term.held(bases).sum(1, keepdims=True)) * moving
            cyclic -= by_input.sum(1)
        if beyond := forecast.beyond:
            added = self._beyond(beyond, level + parts.sum(0))
            parts[len(names) : -1] += [added[:, mask[beyond.inputs]].sum(1) for mask in self._masks]

        change = parts.sum(0)
        change[np.abs(change) < _LEAST_CHANGE] = _LEAST_CHANGE
        base, whole = self._in_units(level), self._in_units(level + change)
        parts = np.concatenate([base[None], parts * (whole - base) / change])
        parts *= forecast.shares(point)
        points = forecast.points(point)[..., 0]
        closed = np.zeros(points.shape, bool)
        for k, by_input in self._effects.closures.causes(exogenous):
            owner = 1 + len(names) + np.argmax([mask[k] for mask in self._masks])
            parts[owner] -= parts.sum(0) * by_input
            closed |= by_input
        parts[:, (points == 0) & (whole > 0) & ~closed] = 0  # An intermittent median is cut.
        parts[0] += points - parts.sum(0)
        return np.stack([points, *parts], axis=2)

    def _beyond(self, beyond: Beyond, linked: np.ndarray) -> np.ndarray:
        """Return what each input adds (slots, k, steps) to a linked forecast, beyond its range."""
        link, linked = self._effects.link, linked + beyond.shifts.sum(1)
        lost = link.transform(link.inverse(linked.copy()) * beyond.factors) - linked
        return beyond.shifts + beyond.logs * (lost / (beyond.logs.sum(1) - 1e-12))[:, None]

    @property
    def _term(self) -> CovariateTerm:
        assert self._effects.covariates is not None
        return self._effects.covariates

    def _constant(self) -> np.ndarray:
        """Return what the terms add at every step (slots, 1), which counts as level."""
        found = sum(map(_mean, self._effects.tables), np.zeros(self._moving.shape))
        if term := self._effects.covariates:
            found += term.held(self._bases).sum(1, keepdims=True)
        return found * self._moving

    @cached_property
    def _bases(self) -> np.ndarray:
        """Return where each input (slots, q) has no part: its usual value, or off, or open."""
        exogenous = self._forecast.exogenous
        states = self._effects.closures.states[:, exogenous.sources, 0]
        return np.where(self._term.flags & ~exogenous.coded, states, self._term.usual)

    @cached_property
    def _strengths(self) -> np.ndarray:
        """Return the factors (slots, steps) by which the dynamics multiply the effects."""
        dynamics, start = self._forecast.equation.dynamics, self._forecast.state.start
        return 1 + dynamics.forecast(start, self._constant() + 1, partners=False) - self._own

    @cached_property
    def _own(self) -> np.ndarray:
        """Return the dynamics' forecast without partners, and with only the constant effects."""
        dynamics, start = self._forecast.equation.dynamics, self._forecast.state.start
        return dynamics.forecast(start, self._constant(), partners=False)

    def _in_units(self, linked: np.ndarray) -> np.ndarray:
        values = self._forecast.adjustment.in_units(linked.copy(), self._forecast.floors)
        return (values.T * self._forecast.point.factors).T

    def _carried(self) -> tuple[np.ndarray, list[tuple[str, np.ndarray]], np.ndarray]:
        """Return the level, the seasons that the dynamics carry, and the partners' part.

        Moving means take the seasons out of a series' own forecast, which runs on for as long as
        those means need.
        """
        dynamics, start = self._forecast.equation.dynamics, self._forecast.state.start
        n, ahead = start.jobs.n, dynamics.var.ahead
        # A shifted chunk cannot be continued.
        length = len(ahead) if ahead[0] else n + max(self._periods, default=0) + len(ahead)
        constant, further = self._constant(), start.reaching(length - length % len(ahead))
        path = dynamics.forecast(further, constant, partners=False)
        level, seasons = self._own, []
        for period in (period for period in self._periods if period < path.shape[1]):
            smooth = _means_around(path, period)[:, :n]
            seasons.append((season_name(period, self._dates.clock), level - smooth))
            level = smooth
        return level, seasons, dynamics.forecast(start, constant) - self._own


def _mean(term: Term) -> np.ndarray | float:
    return term.means[:, None] if isinstance(term, TableTerm) and not term.rare else 0.0


def _means_around(values: np.ndarray, width: int) -> np.ndarray:
    """Average ``width`` columns around each, of more than that many.

    At the ends the window stays inside, and its mean goes on at the mean rise over a period.
    """
    sums = np.pad(values.cumsum(1), ((0, 0), (1, 0)))
    columns = np.arange(values.shape[1])
    firsts = (columns - width // 2).clip(0, values.shape[1] - width)
    slopes = (values[:, width:] - values[:, :-width])[:, :width].mean(1, keepdims=True) / width
    off_centre = columns - firsts - (width - 1) / 2
    return (sums[:, firsts + width] - sums[:, firsts]) / width + slopes * off_centre
