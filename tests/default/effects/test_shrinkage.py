"""The estimators of tables, on values with a planted signal and noise."""

import numpy as np
import pytest

from darts_cnc._default.effects.shrinkage import (
    CellSums,
    Tier,
    WienerFilter,
    series_tables,
    spectral,
    thresholded,
)


def sums_of(values):
    """Sum values (series, periods, cells) of weight 1, whose noise has the variance 1."""
    halves = values[:, ::2], values[:, 1::2]
    return CellSums(
        values=np.array([half.sum(1) for half in halves]),
        weights=np.array([np.ones(half.shape).sum(1) for half in halves]),
        counts=np.ones(values.shape).sum(1),
        noise=np.ones(len(values)),
    )


def own_tables(estimator, values):
    return estimator(sums_of(values), Tier.SERIES)


@pytest.mark.parametrize("signal", [0.05, 0.25, 4.0])
def test_a_table_keeps_the_share_that_a_normal_prior_gives(signal):
    rng = np.random.default_rng(0)
    values = rng.normal(0, signal**0.5, (20, 1, 2000)) + rng.normal(size=(20, 4, 2000))
    kept = own_tables(WienerFilter(), values) / values.mean(1)
    noise = 1 / 4 * (1 + 2 / 2001**0.5)  # of a mean of four, with its allowance for chance
    assert kept.mean() == pytest.approx(1 - noise / (signal + 1 / 4), abs=0.02)


def test_a_table_seen_once_is_noise_as_far_as_it_is_not_trusted():
    values = np.random.default_rng(0).normal(0, 50, (3, 1, 12))
    tables = own_tables(WienerFilter(trust=(1, 1, 0.7)), values)
    np.testing.assert_allclose(tables, (1 - 0.3 * (1 + 2 / 13**0.5)) * values[:, 0])


def test_the_spectral_filter_keeps_a_wave_and_drops_the_noise_of_other_frequencies():
    wave = 3 * np.sin(2 * np.pi * np.arange(168) / 24)
    values = wave + np.random.default_rng(0).normal(size=(50, 4, 168))
    tables = own_tables(spectral, values)
    assert (tables @ wave).mean() / (wave @ wave) == pytest.approx(1, abs=0.02)
    assert ((tables - wave) ** 2).mean() < 0.3 * ((values.mean(1) - wave) ** 2).mean()


def test_only_a_cell_that_stands_out_in_all_periods_is_a_peak():
    values = np.random.default_rng(0).normal(size=(1, 4, 366))
    values[0, :, 10] += 30
    values[0, 0, 20] += 120
    (table,) = own_tables(thresholded, values)
    assert np.flatnonzero(table).tolist() == [10] and table[10] == pytest.approx(30, abs=1.5)


def test_a_series_borrows_the_shape_of_its_own_cluster():
    rng, sizes = np.random.default_rng(0), np.array([40, 40])
    shapes = rng.normal(0, 0.5, (2, 50)).repeat(sizes, 0)
    values = shapes[:, None] + rng.normal(size=(80, 2, 50))
    no_panel = np.zeros((1, 50))
    pooled = series_tables(sums_of(values), WienerFilter(), no_panel, sizes)
    alone = 1 / (1 / 0.25 + 2)  # the posterior variance of a series without its cluster
    assert ((pooled - shapes) ** 2).mean() < alone / 4


def test_a_clear_shape_is_kept_in_a_cluster_whose_other_members_have_none():
    values = np.random.default_rng(0).normal(size=(10, 16, 7))
    values[0] += (shape := 3 * np.sin(2 * np.pi * np.arange(7) / 7))
    tables = series_tables(sums_of(values), WienerFilter(), np.zeros((1, 7)), np.array([10]))
    np.testing.assert_allclose(tables[0], shape, atol=0.6)
