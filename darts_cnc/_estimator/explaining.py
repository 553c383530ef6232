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
from darts_cnc._adjustment.seasonal import SEASON_DAYS, season_name
from darts_cnc._adjustment.table import TableTerm
from darts_cnc._adjustment.term import Term
from darts_cnc._dynamics.protocol import Dynamics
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
    found += [
        season_name(period, clock) for period in (*periods, *equation.adjustment.drift.periods)
    ]
    return list(dict.fromkeys([*(name for name in SEASON_DAYS if name in found), *found]))


class Explainer:
    """It explains the slots of one forecast."""

    def __init__(
        self, forecast: Forecast, periods: Sequence[int], covariates: Sequence[Covariate]
    ) -> None:
        self._forecast, self._periods, self._covariates = forecast, periods, covariates
        self._masks = [one.inputs for one in covariates]
        self._effects, self._dates = forecast.adjustment.effects, forecast.exogenous.dates
        self._moving = self._effects.moving[:, None]

    def components(self, point: str) -> np.ndarray:
        """Return (slots, steps, k): the forecast, level, `calendar_parts`, covariates, partners."""
        forecast, exogenous, moving = self._forecast, self._forecast.exogenous, self._moving
        level, carried, partners = self._carried()
        names = calendar_parts(forecast.equation, self._periods, self._dates.clock)
        parts = np.zeros((len(names) + len(self._masks) + 1, *level.shape))
        means, drifts = self._drifts()
        for name, values in (*carried, *drifts):
            parts[names.index(name)] += values
        parts[-1] = partners + forecast.from_rivals
        level += self._constant() + means
        for table in self._effects.dated:
            parts[names.index(table.part(self._dates.clock))] += (
                table.at(exogenous) - _mean(table)
            ) * moving
        if term := self._effects.covariates:
            by_input = term.by_input(exogenous, bases := self._bases) * moving[..., None]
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

    def _drifts(self) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
        """Return the mean (slots, 1) that the first drift follows, which is level, and the rest."""
        drift, shapes = self._forecast.adjustment.drift, self._forecast.state.standing.shapes.copy()
        means = np.zeros((len(shapes), 1))
        if drift.centres.size and len(drift.periods):
            first = shapes[:, : drift.periods[0]]
            first -= (means := first.mean(1, keepdims=True))
        names = (season_name(period, self._dates.clock) for period in drift.periods)
        return means, list(zip(names, drift.repeated(shapes, self._forecast.ahead)))

    def _constant(self) -> np.ndarray:
        """Return what the terms add at every step (slots, 1), which counts as level."""
        found = sum(map(_mean, self._effects.tables), np.zeros(self._moving.shape))
        if term := self._effects.covariates:
            found += term.held(self._bases).sum(1, keepdims=True)
        return found * self._moving

    @cached_property
    def _bases(self) -> np.ndarray:
        """Return where each input (slots, q) has no part: its usual value, or off, or open."""
        flags = self._term.flags & ~self._forecast.exogenous.coded
        return np.where(flags, self._effects.closures.states[..., 0], self._term.usual)

    def _in_units(self, linked: np.ndarray) -> np.ndarray:
        values = self._forecast.adjustment.in_units(linked.copy(), self._forecast.floors)
        return (values.T * self._forecast.point.factors).T

    def _carried(self) -> tuple[np.ndarray, list[tuple[str, np.ndarray]], np.ndarray]:
        """Return the level with its trend, the seasons that the lags carry, and the partners' part.

        The lags know no seasons. Moving means take them out of the path that a series' own lags
        give, which runs on for as long as those means need.
        """
        dynamics, n = self._forecast.equation.dynamics, self._forecast.state.starts.n
        ahead, alone = dynamics.var.ahead, dynamics.without_partners()
        # A shifted chunk cannot be continued.
        length = len(ahead) if ahead[0] else n + max(self._periods, default=0) + len(ahead)
        length -= length % len(ahead)
        baseline = self._linked(None, max(length, n))
        path = self._linked(alone, length) - baseline[:, :length]
        level, seasons = (own := self._linked(alone, n)), []
        for period in (period for period in self._periods if period <= length):
            smooth = _means_around(path, period)[:, :n] + baseline[:, :n]
            seasons.append((season_name(period, self._dates.clock), level - smooth))
            level = smooth
        return level, seasons, self._linked(dynamics, n) - own

    def _linked(self, dynamics: Dynamics | None, count: int) -> np.ndarray:
        """Return a linked forecast (slots, count) without effects, by these dynamics or by none."""
        forecast, none = self._forecast, np.zeros((len(self._moving), count))
        remainder = forecast.remainder(dynamics, count) if dynamics else none[:, None].copy()
        return forecast.adjustment.compose(remainder, forecast.known_parts(none))[:, 0]


def _mean(term: Term) -> np.ndarray | float:
    return term.means[:, None] if isinstance(term, TableTerm) and not term.rare else 0.0


def _means_around(values: np.ndarray, width: int) -> np.ndarray:
    """Average ``width`` columns around each. At the ends the window stays inside."""
    sums = np.pad(values.cumsum(1), ((0, 0), (1, 0)))
    firsts = (np.arange(values.shape[1]) - width // 2).clip(0, values.shape[1] - width)
    return (sums[:, firsts + width] - sums[:, firsts]) / width
