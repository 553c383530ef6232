"""The cell that each date has in the tables of the month and the year."""

import numpy as np
import pandas as pd
import pytest

from darts_cnc._default.effects.seasons import day_of_month, time_of_year
from darts_cnc._panel.calendar import Dates, Locale
from darts_cnc._panel.clock import Clock


@pytest.mark.parametrize("freq", ["D", "7h", "W", "B"])
@pytest.mark.parametrize("start", ["1899-06-01", "1967-12-30", "2023-01-31"])
def test_cells_follow_the_calendar_of_pandas(start, freq):
    index = pd.date_range(start, periods=1500, freq=freq)
    clock = Clock.of(index)
    clock, firsts = clock.place([clock.stamp(index)])
    dates = Dates(clock, Locale(), firsts, len(index))

    in_leap_year = [time.replace(year=2000).dayofyear - 1 for time in index]
    assert time_of_year(dates).numbers.tolist() == in_leap_year
    assert time_of_year(dates).periods.tolist() == index.year.tolist()
    left = index.days_in_month - index.day
    expected = np.where(left < 3, 30 - left, index.day - 1)
    np.testing.assert_array_equal(day_of_month(dates).numbers, expected)
    np.testing.assert_array_equal(day_of_month(dates).periods % 2, (index.month - 1) % 2)
