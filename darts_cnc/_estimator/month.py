"""The day of the month: pay days, and month ends."""

import numpy as np

from darts_cnc._estimator.shrinking import Estimate, Shape
from darts_cnc._estimator.table import Cells, DailyTable
from darts_cnc._estimator.term import Design
from darts_cnc._panel.dates import Dates


class Month(DailyTable):
    name, part, slow = "month", "month", True

    @classmethod
    def applies(cls, design: Design) -> bool:
        return design.steps.dates.step_days <= 7 and design.days >= 90

    @classmethod
    def cells(cls, dates: Dates) -> Cells:
        """The last three days count from the month's end, and the others from its start."""
        day, length = dates.local.day.values, dates.local.days_in_month.values
        numbers = np.where(day > length - 3, 30 + day - length, day - 1)
        return Cells(numbers.astype(np.int64), 31, dates.local.month.values)

    @classmethod
    def estimate(cls, design: Design) -> Estimate:
        return Shape((3, 1) if design.steps.dates.step_days < 2 else (7,))
