"""A level that is drawn toward its slower mean."""

import numpy as np
from scipy.signal import lfilter

from darts_cnc._adjustment.level import Level
from darts_cnc._adjustment.reversion import Reversion

HALF_LIFE = 12.0


def reverted(values):
    departures, levels = Level(HALF_LIFE, np.full(len(values), 5.0)).split(values)
    found, moved = Reversion.of(values, levels, HALF_LIFE, None), levels.copy()
    found.apply(departures, moved, HALF_LIFE)
    np.testing.assert_allclose(departures[:, 1:] + moved[:, :-1] + 0 * values[:, 1:], values[:, 1:])
    return found.share, levels, moved


def noise():
    return np.random.default_rng(0).normal(size=(40, 800)).clip(-3, 3)


def test_a_level_reverts_where_its_moves_pass_and_then_foretells_better():
    values = lfilter([1], [1, -0.8], noise() / 2)
    share, *levels = reverted(values)
    before, after = (np.abs(values[:, 24:] - one[:, :-24]).mean() for one in levels)
    assert share > 0.5 and after < 0.96 * before


def test_the_level_of_a_random_walk_does_not_revert():
    assert reverted(noise().cumsum(1) / 10)[0] == 0


def test_a_late_shift_is_not_undone():
    values = noise() / 2
    values[:, -11:] += 20
    departures, levels = Level(HALF_LIFE, np.full(40, 5.0)).split(values)
    Reversion.of(values, levels, HALF_LIFE, 0.7).apply(departures, levels, HALF_LIFE)
    assert np.abs(levels[:, -1] - 20).max() < 0.8
