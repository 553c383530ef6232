"""The day of the month: pay days, and month ends."""

import numpy as np

from darts_cnc._estimator.shrinking import Estimate, Shape
from darts_cnc._estimator.table import Cells, DailyTable
from darts_cnc._estimator.term import Design
from darts_cnc._panel.dates import Dates

# Frozen: saved models' forecasts depend on how many days count from a month's end.
_LAST_DAYS = 3


class Month(DailyTable):
    name, part, slow = "month", "month", True

    @classmethod
    def applies(cls, design: Design) -> bool:
        return design.steps.dates.step_days <= 7 and design.days >= 90

    @classmethod
    def cells(cls, dates: Dates) -> Cells:
        """The last three days count from the month's end, and the others from its start."""
        passed, left = dates.days_since(dates.months), -dates.days_since(dates.months + 1)
        return Cells(np.where(left <= _LAST_DAYS, 31 - left, passed), 31, dates.months)

    @classmethod
    def estimate(cls, design: Design) -> Estimate:
        return Shape((3, 1) if design.steps.dates.step_days < 2 else (7,))
