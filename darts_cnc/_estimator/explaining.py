"""Why a forecast is what it is: its parts, and the effect of each covariate and holiday.

On the linked scale the parts add up. In the series' units, what they make of the level together is
shared out in proportion to them. So effects that multiply share their interaction.
"""

from collections.abc import Sequence

import numpy as np

from darts_cnc._adjustment.covariates import CovariateTerm
from darts_cnc._adjustment.holidays import Holidays
from darts_cnc._adjustment.seasonal import SEASON_DAYS, season_name
from darts_cnc._adjustment.table import TableTerm
from darts_cnc._dynamics.protocol import Dynamics
from darts_cnc._estimator.equation import Equation, Forecast
from darts_cnc._panel.clock import Clock

_LEAST_CHANGE = 1e-7  # on the linked scale, so that the shares of no change are defined


def calendar_parts(equation: Equation, periods: Sequence[int], clock: Clock) -> list[str]:
    """Name the seasons, the shortest first, and the holidays. The lags carry on the ``periods``."""
    found = [table.part(clock) for table in equation.adjustment.effects.tables]
    found += [
        season_name(period, clock) for period in (*periods, *equation.adjustment.drift.periods)
    ]
    return list(dict.fromkeys([*(name for name in SEASON_DAYS if name in found), *found]))


class Explainer:
    """It explains the slots of one forecast."""

    def __init__(
        self, forecast: Forecast, periods: Sequence[int], covariates: Sequence[np.ndarray]
    ) -> None:
        """Prepare the parts.

        ``covariates`` has a mask for each covariate, of the inputs that it gives.
        """
        self._forecast, self._periods, self._masks = forecast, periods, covariates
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
        parts[-1] = partners
        level += self._constant() + means
        for table in self._effects.tables:
            parts[names.index(table.part(self._dates.clock))] += (
                table.at(exogenous) - _mean(table)
            ) * moving
        if term := self._effects.covariates:
            by_input = term.by_input(exogenous, bases := self._bases(term)) * moving[..., None]
            parts[len(names) : -1] = [by_input[:, mask].sum(1) for mask in self._masks]
            # What the base values do may vary with the hour or the weekday.
            cyclic = parts[0] if names[:1] in (["day"], ["week"]) else level
            cyclic += (term.at(exogenous) - term.held(bases).sum(1, keepdims=True)) * moving
            cyclic -= by_input.sum(1)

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

    def effects(self) -> np.ndarray:
        """Return the effects (slots, covariates + events), at the level of the first step."""
        level, events = self._constant() + self._drifts()[0], self._dates.locale.events
        level += self._carried()[0][:, :1]
        found = [np.empty((len(level), 0))]
        if term := self._effects.covariates:
            found += [self._per_unit(term, mask, level) for mask in self._masks]
        if events and (tables := [t for t in self._effects.tables if isinstance(t, Holidays)]):
            days = sum(table.on_the_day(events, self._dates.step_days) for table in tables)
            lifted = self._in_units(level[..., None] + days * self._moving[..., None]).mean(2)
            found.append(lifted - self._in_units(level))
        return np.hstack(found)

    def _per_unit(self, term: CovariateTerm, mask: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return the slope (slots, 1) of one covariate, which is held at all its lags."""
        ends, shut = [], np.any(self._effects.closures.states[:, mask], axis=1)
        low, high = (end[:, mask.argmax(), None] for end in term.usual_range())
        for state, value in enumerate((low, high)):
            lifts = term.held(value.repeat(len(mask), 1)) - term.held(self._bases(term))
            lift = lifts[:, mask].sum(1, keepdims=True) * self._moving
            ends.append(self._in_units(level + lift) * ~shut[:, state, None])
        return (ends[1] - ends[0]) / (high - low)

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
            found += term.held(self._bases(term)).sum(1, keepdims=True)
        return found * self._moving

    def _bases(self, term: CovariateTerm) -> np.ndarray:
        """Return where each input (slots, q) has no part: its usual value, or off, or open."""
        return np.where(term.flags, self._effects.closures.states[..., 0], term.usual)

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


def _mean(table: TableTerm) -> np.ndarray | float:
    return 0.0 if table.rare else table.means[:, None]


def _means_around(values: np.ndarray, width: int) -> np.ndarray:
    """Average ``width`` columns around each. At the ends the window stays inside."""
    sums = np.pad(values.cumsum(1), ((0, 0), (1, 0)))
    firsts = (np.arange(values.shape[1]) - width // 2).clip(0, values.shape[1] - width)
    return (sums[:, firsts + width] - sums[:, firsts]) / width
