"""The cell that each date has in the tables of the month and the year."""

import numpy as np
import pandas as pd
import pytest

from darts_cnc._adjustment.month import Month
from darts_cnc._adjustment.year import Year
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import Dates, Locale


@pytest.mark.parametrize("freq", ["D", "7h", "W", "B"])
@pytest.mark.parametrize("start", ["1899-06-01", "1967-12-30", "2023-01-31"])
def test_cells_follow_the_calendar_of_pandas(start, freq):
    index = pd.date_range(start, periods=1500, freq=freq)
    clock = Clock.of(index)
    clock, firsts = clock.place([clock.stamp(index)])
    dates = Dates(clock, Locale(), firsts, len(index))

    in_leap_year = [time.replace(year=2000).dayofyear - 1 for time in index]
    assert Year().cells(dates).numbers.tolist() == in_leap_year
    assert Year().cells(dates).periods.tolist() == index.year.tolist()
    left = index.days_in_month - index.day
    expected = np.where(left < 3, 30 - left, index.day - 1)
    np.testing.assert_array_equal(Month().cells(dates).numbers, expected)
    np.testing.assert_array_equal(Month().cells(dates).periods % 2, (index.month - 1) % 2)
