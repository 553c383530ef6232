import numpy as np
import pytest
from darts import concatenate

from darts_cnc import metrics
from tests.made import series

ACTUAL = [series([9, 1, 0, 4], "a", 0, 1), series([9, -2, 0, np.nan], "b", 0, 1)]
FORECAST = [series([2, 1, 4, 50], "a", 1, 1), series([-4, 0, 50, 50], "b", 1, 1)]
BY_HAND = {
    metrics.wape: 100 * 4 / 7,
    metrics.mape: 100 * 2 / 3,
    metrics.smape: 100 * (2 / 3 + 2 + 0 + 2 / 3) / 4,
    metrics.mae: 4 / 5,
    metrics.rmse: (6 / 5) ** 0.5,
}


@pytest.mark.parametrize("metric", BY_HAND)
def test_every_form_of_forecast_pools_to_the_hand_worked_value(metric):
    wide, wide_forecast = concatenate(ACTUAL, axis=1), concatenate(FORECAST, axis=1)
    for pair in [
        (ACTUAL, FORECAST),
        (ACTUAL, [[one[:1], one[1:]] for one in FORECAST]),
        (wide, wide_forecast),
        (wide, [wide_forecast[:2], wide_forecast[2:]]),
        (ACTUAL, [concatenate([one - 1, one, one + 9], axis=2) for one in FORECAST]),
    ]:
        assert metric(*pair) == pytest.approx(BY_HAND[metric])


def test_strided_forecasts_meet_their_own_times():
    assert metrics.mae(ACTUAL[0], series([1, 7], "a", 1, 2)) == 1.5


def test_missing_forecasts_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="2 true values"):
        assert metrics.mae(ACTUAL, [FORECAST[0], FORECAST[1] * np.nan]) == pytest.approx(2 / 3)
    assert np.isnan(metrics.mae(ACTUAL[0], series([1, np.nan], "a", 1, 1)))


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ((ACTUAL, FORECAST[:1]), "1 series, and 2"),
        ((ACTUAL[0], FORECAST[0].shift(10)), "share no time"),
        ((ACTUAL[0], concatenate(FORECAST, axis=1)), "components"),
        ((ACTUAL[0] * 0, FORECAST[0]), "all the true values are zero"),
    ],
)
def test_mismatches_are_refused(pair, message):
    with pytest.raises(ValueError, match=message):
        metrics.wape(*pair)
