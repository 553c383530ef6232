"""Trading days: the working days and the weekdays that a long step holds."""

import numpy as np

from darts_cnc._adjustment.regression import DateRegression
from darts_cnc._adjustment.term import FitContext
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import YEAR, Dates


class TradingDays(DateRegression):
    """The count of working days and of each weekday in a long step (Bell and Hillmer, 1983)."""

    name, switch = "trading_days", "month"
    slow = True

    def part(self, clock: Clock) -> str:
        return "month"

    def applies(self, context: FitContext) -> bool:
        uneven = 13 < context.dates.step_days < 100 and context.dates.clock.fixed_step() is None
        # The season of a year that was seen only once or twice would pass for trading days.
        return uneven and not YEAR < context.days < 2.5 * YEAR

    def inputs(self, dates: Dates) -> np.ndarray:
        first, stop = dates.spans().min(), dates.spans().max()
        days, lengths = np.arange(first, stop), np.diff(dates.spans(), axis=0)[0]
        working = dates.counts(dates.workdays(first, stop)) - lengths * 5 / 7
        weekdays = [dates.counts(days[(days + 3) % 7 == k]) - lengths / 7 for k in range(7)]
        return np.array([working, *weekdays])

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(np.arange(8), 1), np.zeros(8, bool)
