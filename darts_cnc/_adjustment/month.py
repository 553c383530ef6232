"""The month: pay days, its first and last working days, and the days that a month holds."""

import numpy as np

from darts_cnc._adjustment.regression import DateRegression
from darts_cnc._adjustment.shrinkage import Estimator, WienerFilter, clear_cells
from darts_cnc._adjustment.table import Cells, TableTerm
from darts_cnc._adjustment.term import FitContext
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import YEAR, Dates

# Frozen: saved models' forecasts depend on how many days count from a month's end.
_LAST_DAYS = 3


class Month(TableTerm):
    name = switch = "month"
    slow = whole_days = True

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days <= 7 and context.days >= 90

    def cells(self, dates: Dates) -> Cells:
        """Count the last days from the month's end, and the others from its start."""
        passed, left = dates.days_since(dates.months), -dates.days_since(dates.months + 1)
        return Cells(np.where(left <= _LAST_DAYS, 31 - left, passed), 31, dates.months)

    def estimator(self, context: FitContext) -> Estimator:
        return WienerFilter((3, 1) if context.dates.step_days < 2 else (7,))


class MonthEnds(TableTerm):
    """The last and the first working day of a month."""

    name, switch = "month_ends", "month"
    slow = whole_days = rare = True

    def part(self, clock: Clock) -> str:
        return "month"

    def applies(self, context: FitContext) -> bool:
        return context.dates.step_days < 2 and context.days >= 90

    def cells(self, dates: Dates) -> Cells:
        days = dates.workdays(dates.days.min() - 40, dates.days.max() + 40)
        turns = np.flatnonzero(np.diff(days.view("datetime64[D]").astype("datetime64[M]")))
        ends = [np.isin(dates.days, days[turns + k]) for k in (0, 1)]
        return Cells(np.select(ends, [0, 1], -1), 2, dates.months)

    def telling_cells(self, dates: Dates) -> Cells:
        """Leave out those that are the last or first date too, where `Month` may be the cause."""
        cells = self.cells(dates)
        plain = (dates.days_since(dates.months) == 0) | (dates.days_since(dates.months + 1) == -1)
        return cells._replace(numbers=np.where(plain, -1, cells.numbers))

    def estimator(self, context: FitContext) -> Estimator:
        return clear_cells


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
