"""The day of the month: pay days, and month ends."""

import numpy as np

from darts_cnc._adjustment.shrinkage import Estimator, WienerFilter
from darts_cnc._adjustment.table import Cells, TableTerm
from darts_cnc._adjustment.term import FitContext
from darts_cnc._panel.dates import Dates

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
