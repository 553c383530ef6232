"""Why a forecast is what it is: its parts, and how it responds to each covariate and event.

On the linked scale the parts add up. In the series' units, what they make of the level together is
shared out in proportion to them. So effects that multiply share their interaction.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from darts_cnc._default.effects.covariates import CovariateTerm
from darts_cnc._default.effects.date_terms import Periods
from darts_cnc._default.effects.ranges import Beyond
from darts_cnc._default.effects.seasons import SEASON_DAYS, season_name
from darts_cnc._default.effects.table import TableTerm
from darts_cnc._default.effects.term import Term
from darts_cnc._default.exogenous import Covariate
from darts_cnc._default.forecast import Forecast
from darts_cnc._default.records import Fit
from darts_cnc._panel.clock import Clock

_LEAST_CHANGE = 1e-7  # on the linked scale, so that the shares of no change are defined


def calendar_parts(fit: Fit, periods: Sequence[int], clock: Clock) -> list[str]:
    """Name the seasons, the shortest first, and the holidays. The lags carry on the ``periods``."""
    found = [table.part(clock) for table in fit.adjustment.effects.dated]
    found += [season_name(period, clock) for period in (*periods, *fit.dynamics.seasons)]
    return list(dict.fromkeys([*(name for name in SEASON_DAYS if name in found), *found]))


class Explainer:
    """It explains the slots of one forecast."""

    def __init__(
        self, forecast: Forecast, periods: Sequence[int], covariates: Sequence[Covariate]
    ) -> None:
        self._forecast = forecast
        self._covariates = covariates
        self._periods = sorted({*periods, *forecast.fit.dynamics.seasons})
        self._masks = [one.inputs for one in covariates]
        self._effects = forecast.adjustment.effects
        self._dates = forecast.exogenous.dates
        self._moving = self._effects.moving[:, None]

    def components(self, point: str) -> np.ndarray:
        """Return (slots, steps, k): the forecast, level, `calendar_parts`, covariates, partners."""
        forecast = self._forecast
        exogenous = self._forecast.exogenous
        moving = self._moving
        level, carried, partners = self._carried()
        moving = moving * self._strengths
        names = calendar_parts(forecast.fit, self._periods, self._dates.clock)
        parts = np.zeros((len(names) + len(self._masks) + 1, *level.shape))
        for name, values in carried:
            parts[names.index(name)] += values
        parts[-1] = partners + forecast.from_rivals * self._strengths
        level += self._constant()
        for table in self._effects.dated:
            parts[names.index(table.part(self._dates.clock))] += (
                table.at(exogenous) - _mean(table)
            ) * moving
        term = self._effects.covariates
        if term:
            bases = self._bases
            by_input = term.by_input(exogenous, bases) * moving[:, None]
            parts[len(names) : -1] = [by_input[:, mask].sum(1) for mask in self._masks]
            # What the base values do may vary with the hour or the weekday.
            cyclic = parts[0] if names[:1] in (["day"], ["week"]) else level
            cyclic += (term.at(exogenous) - term.held(bases).sum(1, keepdims=True)) * moving
            cyclic -= by_input.sum(1)
        beyond = forecast.beyond
        if beyond:
            added = self._beyond(beyond, level + parts.sum(0))
            parts[len(names) : -1] += [added[:, mask[beyond.inputs]].sum(1) for mask in self._masks]

        change = parts.sum(0)
        change[np.abs(change) < _LEAST_CHANGE] = _LEAST_CHANGE
        base = self._in_units(level)
        whole = self._in_units(level + change)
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
        link = self._effects.link
        linked = linked + beyond.shifts.sum(1)
        lost = link.transform(link.inverse(linked.copy()) * beyond.factors) - linked
        return beyond.shifts + beyond.logs * (lost / (beyond.logs.sum(1) - 1e-12))[:, None]

    @property
    def _term(self) -> CovariateTerm:
        assert self._effects.covariates is not None
        return self._effects.covariates

    def _constant(self) -> np.ndarray:
        """Return what the terms add at every step (slots, 1), which counts as level."""
        found = sum(map(_mean, self._effects.tables), np.zeros(self._moving.shape))
        term = self._effects.covariates
        if term:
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
        return 1 + self._run(self._constant() + 1) - self._own

    @cached_property
    def _own(self) -> np.ndarray:
        """Return the dynamics' forecast without partners, and with only the constant effects."""
        return self._run(self._constant())

    def _run(self, effects: np.ndarray, n: int | None = None) -> np.ndarray:
        """Run the dynamics without partners, for n steps or else those of the forecast."""
        forecast = self._forecast
        n = n or len(forecast.ahead)
        return forecast.fit.dynamics.forecast(forecast.state, n, effects, partners=False)

    def _in_units(self, linked: np.ndarray) -> np.ndarray:
        values = self._forecast.adjustment.in_units(linked.copy(), self._forecast.floors)
        return (values.T * self._forecast.point.factors).T

    def _carried(self) -> tuple[np.ndarray, list[tuple[str, np.ndarray]], np.ndarray]:
        """Return the level, the seasons that the dynamics carry, and the partners' part.

        Moving means take the seasons out of a series' own forecast, which runs on for as long as
        those means need.
        """
        forecast = self._forecast
        n = len(forecast.ahead)
        ahead = forecast.fit.dynamics.var.ahead
        # A shifted chunk cannot be continued.
        length = len(ahead) if ahead[0] else n + max(self._periods, default=0) + len(ahead)
        constant = self._constant()
        path = self._run(constant, length - length % len(ahead))
        level = self._own
        seasons = []
        for period in (period for period in self._periods if period < path.shape[1]):
            smooth = _means_around(path, period)[:, :n]
            seasons.append((season_name(period, self._dates.clock), level - smooth))
            level = smooth
        return (
            level,
            seasons,
            forecast.fit.dynamics.forecast(forecast.state, n, constant) - self._own,
        )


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


# Scales to each side, over which a slope is measured.
_STRAIGHT = 2.5
_CURVED = 0.5


class Responses(Explainer):
    """It changes one thing at a time, with all else at the base from which the parts count."""

    def effects(self) -> np.ndarray:
        """Return effects and elasticities (slots, rows, 2), at the level of the first step.

        There is a row for each covariate, or for each of its codes, and then for each event.
        """
        events = self._dates.locale.events
        found = []
        for covariate in self._covariates:
            codes = covariate.distinct_codes
            if codes:
                usual = self._response(covariate, self._bases)
                each = (self._response(covariate, covariate.codes == code) for code in codes)
                found += [np.c_[one - usual, np.nan * usual] for one in each]
            else:
                found.append(self._slope(covariate))
        if events and (
            terms := [t for t in self._effects.terms if isinstance(t, TableTerm | Periods)]
        ):
            days = sum(term.on_the_day(events, self._dates.step_days) for term in terms)
            lifted = self._in_units(self._level[..., None] + days * self._moving[..., None]).mean(2)
            found += [np.c_[one, np.nan * one] for one in (lifted - self._in_units(self._level)).T]
        return np.array(found).reshape(len(found), len(self._level), 2).swapaxes(0, 1)

    def curve(self, covariate: Covariate, count: int) -> np.ndarray:
        """Return (slots, count, 3): values of a covariate, the sales at each, and if it was seen.

        A flag or a code has fewer values, and then NaN.
        """
        found = np.full((len(self._level), count, 3), np.nan)
        flag = self._term.flags[covariate.inputs.argmax()]
        codes = covariate.distinct_codes or ([0, 1] if flag else [])
        if codes:
            for k, code in enumerate(codes):
                values = covariate.codes == code if covariate.distinct_codes else np.array(code)
                found[:, k, 0] = code
                found[:, k, 2] = 1
                found[:, k, 1] = self._response(covariate, values)
            return found
        low, high = self._range(covariate)[1:]
        for k, share in enumerate(np.linspace(-0.125, 1.125, count)):
            values = low + share * (high - low)
            values = np.where(low >= 0, np.maximum(values, 0.8 * low), values)
            sales = self._response(covariate, values[:, None])
            found[:, k] = np.c_[values, sales, np.full(len(low), -1e-9 < share < 1 + 1e-9)]
        return found

    def _slope(self, covariate: Covariate) -> np.ndarray:
        """Return the slope and the arc elasticity (slots, 2), around the recent values."""
        term = self._term
        k = covariate.inputs.argmax()
        if term.flags[k]:
            off, on = (self._response(covariate, np.array(state)) for state in (0, 1))
            return np.c_[on - off, np.nan * on]
        recent, lowest, highest = self._range(covariate)
        reach = term.units[:, k] * (_STRAIGHT if np.isnan(term.knots[k, 0]) else _CURVED)
        low = np.maximum(recent - reach, lowest)
        high = np.minimum(recent + reach, highest)
        less, more = (self._response(covariate, end[:, None]) for end in (low, high))
        with np.errstate(all="ignore"):
            elasticity = np.log(more / less) / np.log(high / low)
        defined = (lowest > 0) & (np.minimum(less, more) > 0)
        return np.c_[(more - less) / (high - low), np.where(defined, elasticity, np.nan)]

    def _range(self, covariate: Covariate) -> np.ndarray:
        """Return the recent, lowest and highest value (3, slots), or some around the usual."""
        term = self._term
        ranges = self._forecast.adjustment.ranges
        k = covariate.inputs.argmax()
        usual = np.nan_to_num(term.usual[:, k])
        units = term.units[:, k]
        found = np.array([usual, usual - units, usual + units])
        if term.flags[k] or ranges is None:
            return found
        place = ranges.inputs.searchsorted(k)
        seen = np.array([ranges.recent[:, place], *ranges.ends[:, place].T])
        seen[0] = np.where(np.isnan(seen[0]), usual.clip(*seen[1:]), seen[0])
        return np.where(seen[1] < seen[2], seen, found)

    def _response(self, covariate: Covariate, values: np.ndarray) -> np.ndarray:
        """Return the sales (slots,) with a covariate held at these values, at all its lags."""
        mask = covariate.inputs
        shut = self._effects.closures.states
        inputs = np.where(mask, values, self._bases)
        closed = ((inputs[..., None] == np.arange(2)) & shut & mask[:, None]).any((1, 2))
        held = replace(self._forecast.exogenous, covariates=inputs[..., None], unseen=None)
        held, beyond = self._forecast.adjustment.inside(held)
        lifts = self._term.held(held.covariates[..., 0]) - self._term.held(self._bases)
        linked = self._level + lifts.sum(1, keepdims=True) * self._moving
        if beyond is None:
            return self._in_units(linked)[:, 0] * ~closed
        return (self._in_units(linked + beyond.shifts.sum(1)) * beyond.factors)[:, 0] * ~closed

    @cached_property
    def _level(self) -> np.ndarray:
        return self._constant() + self._carried()[0][:, :1]
