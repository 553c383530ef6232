"""The filter, against its formulas."""

import numpy as np
import pandas as pd
import pytest

from darts_cnc._default.dynamics.filter import Filter, FilterConstants
from darts_cnc._default.effects.adjustment import Adjusted
from darts_cnc._default.screening.jumps import Jumps

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(40, 300))


def filtered(values, columns, periods=(), limit=np.inf):
    n, count = values.shape
    zeros, ends = np.zeros(values.shape), np.full(n, count)
    past = Adjusted(values, zeros, zeros, ends, ends)
    jumps = Jumps.of(values, zeros, np.full(n, limit), np.full(2, 5))
    return Filter(np.array(periods, np.int64), 3).at_origins(past, jumps, np.tile(columns, (n, 1)))


def moving_mean(values, half_life):
    known = pd.Series(values).dropna()
    if half_life in (0, np.inf):
        return known.mean() if half_life else known.iloc[-1]
    return known.ewm(halflife=half_life).mean().iloc[-1]


@pytest.mark.parametrize("column", [5, 40, 299])
def test_means_and_their_ages_are_those_of_pandas(column):
    values = np.where(np.arange(300) % 7 == 5, np.nan, NOISE[:1].cumsum(1))
    state, past = filtered(values, [column]).state, values[0, : column + 1]
    times = np.where(np.isnan(past), np.nan, np.arange(len(past)))
    assert state.means[0] == pytest.approx(
        [moving_mean(past, life) for life in FilterConstants().half_lives]
    )
    ages = [np.nanmax(times) - moving_mean(times, life) for life in FilterConstants().half_lives]
    assert state.ages[0] == pytest.approx(ages)
    assert state.missing[0] == column - np.nanmax(times)


def test_the_mean_surprise_is_the_mean_distance_from_the_fast_mean():
    found = filtered(NOISE[:1], [299])
    surprises = (NOISE[0] - pd.Series(NOISE[0]).ewm(halflife=3).mean().shift()).to_numpy()
    assert found.departures[0, 1:] == pytest.approx(surprises[1:])
    assert found.state.departures[0] == pytest.approx(surprises[-3:])
    assert found.state.mean_surprises[0] == pytest.approx(np.abs(surprises[1:]).mean())


def test_shapes_are_moving_means_by_phase():
    values = np.sin(np.arange(300)[None] * np.pi / 2) + 0.1 * NOISE[:1]
    departures = (values[0] - pd.Series(values[0]).rolling(4).mean()).to_numpy()
    shapes = filtered(values, [299], [4]).state.shapes_ahead(np.arange(1, 5), np.array([4]))
    for shape, life in zip(shapes[1:], FilterConstants().shape_half_lives):
        means = np.array([moving_mean(departures[phase::4], life) for phase in range(4)])
        assert shape[:, 0] == pytest.approx(means - means.mean())
    assert shapes[-1, :, 0] == pytest.approx([0, 1, 0, -1], abs=0.1)


def test_the_level_is_slow_in_noise_and_fast_in_a_random_walk():
    assert filtered(NOISE, [299]).state.levels.std() < 0.15
    walks = NOISE.cumsum(1)
    assert (filtered(walks, [299]).state.levels - walks[:, -1]).std() < 0.2


@pytest.mark.parametrize("length", [0, 3, 5, 40], ids=["none", "passed", "pending", "lasting"])
def test_a_state_reads_nothing_after_its_origin(length):
    values = NOISE.copy()
    values[:, 96 : 96 + length] += 30
    whole, cut = (filtered(one, [99], [7], 8.0).state for one in (values, values[:, :100]))
    for name, found in vars(whole).items():
        np.testing.assert_array_equal(found, getattr(cut, name))
    assert np.abs(whole.levels).max() < 2
