"""Regressions on what the dates hold: events and their windows, and trading days."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np

from darts_cnc._default.effects.ridge import DateRegression
from darts_cnc._default.effects.term import FitContext, PartialResidual
from darts_cnc._numerics.records import Floats, Ints, empty
from darts_cnc._panel.calendar import YEAR, Dates
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.events import Events

# These limit the work.
_MOST_INPUTS = 160
_MOST_RICH = 8
_DEVIATION = 0.3  # of a flag that is on at a tenth of the steps. The ridge starts from that unit.


class _Input(NamedTuple):
    code: int  # of the event, or -1 for every holiday
    low: int  # the range of offsets, in days
    high: int
    shift: int  # the steps by which the event is later
    group: int
    rich: bool


@dataclass(frozen=True)
class Periods(DateRegression):
    """Events as regressors: periods, the windows around any event, and holidays within long steps.

    An input counts the days of a step that belong to an event. So events that overlap add up, and
    each gets its whole effect, as a covariate that flags its dates would.
    """

    name = "periods"

    plan: Annotated[Ints, "inputs 6"] = empty()  # the fields of `_Input`
    units: Annotated[Floats, "inputs"] = empty()  # days

    def part(self, clock: Clock) -> str:
        return "holidays"

    def applies(self, context: FitContext) -> bool:
        return len(plan_for(context.dates)) > 0

    def fitter(
        self, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], tuple[Self, np.ndarray]]:
        term = self
        if not self.is_fitted:
            plan = plan_for(context.dates)
            most = replace(self, plan=plan, units=np.ones(len(plan))).inputs(context.dates).max(1)
            term = replace(self, plan=plan, units=_DEVIATION * np.maximum(most, 1))
        return DateRegression.fitter(term, context)

    def inputs(self, dates: Dates) -> np.ndarray:
        events = dates.locale.events
        assert events is not None
        counts = [dates.counts(events.days_of(*one[:3]), one[3]) for one in self.plan.tolist()]
        return np.array(counts) / self.units[:, None]

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        return self.plan[:, 4], self.plan[:, 5] > 0

    def on_the_day(self, events: Events, step_days: float) -> np.ndarray:
        """Return the effects (n, events, 1) on a step that holds each event, or lies within it."""
        codes = self.plan[:, :1]
        everyone = np.arange(len(events.names))
        own = (codes == everyone) | ((codes < 0) & ~events.apart)
        own &= ~self.plan[:, 1:4].any(1, keepdims=True)
        lengths = [np.median(np.diff(events.occasions(code)) + 1) for code in everyone.tolist()]
        days = np.minimum(lengths, max(step_days, 1))
        return (self.coefs[:, : len(own)] / self.units @ own * days)[..., None]


def plan_for(dates: Dates) -> np.ndarray:
    """Plan the inputs (q, 6). If there are too many, the days of windows are taken together."""
    events = dates.locale.events
    days = dates.step_days
    if events is None or days >= 360:
        return np.zeros((0, 6), np.int64)
    first = dates.spans().min()
    stop = dates.spans().max()
    # An event that is yet to come may be seen by a refit, which keeps this plan.
    codes = np.unique(events.codes[(first <= events.days) & (events.days < 2 * stop - first)])
    starts = {code: events.occasions(code)[:, 0] for code in codes.tolist()}
    seen = {code: int(((first <= own) & (own < stop)).sum()) for code, own in starts.items()}
    seen = dict(sorted(seen.items(), key=lambda pair: -pair[1]))
    widest = int(np.abs(events.offsets).max(initial=0))
    width = int(max(days, 1))
    while len(plan := list(_inputs(events, seen, days, width))) > _MOST_INPUTS and width < widest:
        width *= 2
    plan.sort(key=lambda one: one.shift != 0)
    found = np.array(plan[:_MOST_INPUTS], np.int64).reshape(-1, 6)
    found[:, 5] *= found[:, 5].cumsum() <= _MOST_RICH
    return found


def _inputs(events: Events, seen: dict[int, int], step_days: float, width: int) -> Iterator[_Input]:
    """Yield each event, each side of its window, and each ``width`` days of a side.

    In long steps, a holiday counts once it has been ``seen`` twice. Until then, nothing tells it
    from the time of year. In weeks it then also gets the week before and the week after.
    """
    short = step_days < 2
    shifts = (0, -1, 1) if 2 <= step_days < 28 else (0,)
    repeated = [count > 1 for code, count in seen.items() if count and not events.apart[code]]
    if not short and 2 * sum(repeated) > len(repeated):
        yield from (_Input(-1, 0, 0, shift, shift + 1, False) for shift in shifts)
    for code, count in seen.items():
        offsets = events.offsets[events.codes == code]
        group = 7 * (code + 1)
        if events.apart[code] or (short and offsets.any()):
            yield _Input(code, 0, 0, 0, group, bool(events.apart[code]))
        elif not short and count > 1:
            yield from (_Input(code, 0, 0, shift, group + shift % 3, False) for shift in shifts)
        for sign in (-1, 1):
            reach = int((sign * offsets).max())
            if reach > 0:
                yield _Input(code, *_range(sign, 1, reach), 0, group + 4 + sign, reach >= 7)
            for near in range(1, reach + 1, width) if reach > width else ():
                yield _Input(
                    code, *_range(sign, near, near + width - 1), 0, group + 5 + sign, False
                )


def _range(sign: int, near: int, far: int) -> tuple[int, int]:
    return (near, far) if sign > 0 else (-far, -near)


class TradingDays(DateRegression):
    """The count of working days and of each weekday in a long step (Bell and Hillmer, 1983)."""

    name = "trading_days"
    switch = "month"
    slow = True

    def part(self, clock: Clock) -> str:
        return "month"

    def applies(self, context: FitContext) -> bool:
        uneven = 13 < context.dates.step_days < 100 and context.dates.clock.fixed_step() is None
        # The season of a year that was seen only once or twice would pass for trading days.
        return uneven and not YEAR < context.days < 2.5 * YEAR

    def inputs(self, dates: Dates) -> np.ndarray:
        first = dates.spans().min()
        stop = dates.spans().max()
        days = np.arange(first, stop)
        lengths = np.diff(dates.spans(), axis=0)[0]
        working = dates.counts(dates.workdays(first, stop)) - lengths * 5 / 7
        weekdays = [dates.counts(days[(days + 3) % 7 == k]) - lengths / 7 for k in range(7)]
        return np.array([working, *weekdays])

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(np.arange(8), 1), np.zeros(8, bool)
