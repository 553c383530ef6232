"""A seeded sweep of steady panels, each with one mishap in its record."""

import numpy as np
import pytest

from darts_cnc import CnCModel
from tests.made import array, rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# The least and the most steps of history, and the longest mishap.
GRIDS = {"h": (500, 900, 40), "D": (100, 800, 10), "W": (40, 200, 4), "MS": (30, 90, 2)}


def wrong_unit(values, span):
    values[:3, span] *= 100


def flipped_sign(values, span):
    values[:3, span] *= -1


def booked_late(values, span):
    values[:3, span.stop] += values[:3, span].sum(1)
    values[:3, span] = 0


def few_left(values, span):
    values[:3, span] = np.round(0.03 * values[:3, span])


def last_value_twice(values, span):
    values[:, -1] *= 2


def last_value_missing_as_zero(values, span):
    values[:, -1] = 0


def pilot_at_the_start(values, span):
    values[:3, : values.shape[1] // 4] *= 0.05


def sensor_gone(values, span):
    values[:3, span.start - span.stop :] = np.nan


MISHAPS = [wrong_unit, flipped_sign, booked_late, few_left, last_value_twice]
MISHAPS += [last_value_missing_as_zero, pilot_at_the_start, sensor_gone]


@pytest.mark.parametrize("freq", GRIDS)
@pytest.mark.parametrize("mishap", MISHAPS)
def test_one_mishap_moves_a_forecast_little(mishap, freq):
    rng = np.random.default_rng([MISHAPS.index(mishap), list(GRIDS).index(freq)])
    least, most, longest = GRIDS[freq]
    length, levels = rng.integers(least, most), rng.uniform(100, 900, (12, 1))
    values = levels * rng.normal(1, 0.06, (12, length))
    stop = length - rng.integers(4, 2 * longest + 5)
    mishap(values, slice(stop - rng.integers(1, longest + 1), stop))
    errors = array(CnCModel().fit(rows(values, freq=freq)).predict(12)) / levels - 1
    assert max(np.abs(errors[:3]).mean(), np.abs(errors[3:]).mean()) < 0.07
