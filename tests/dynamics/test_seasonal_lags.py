"""Seasons of which the history holds only a few periods."""

import numpy as np
import pytest

from darts_cnc import CnCModel
from tests.made import array, rows


@pytest.mark.parametrize("chunk", [1, 3])
def test_four_weeks_of_hours_forecast_nearly_as_well_as_their_means(chunk):
    rng = np.random.default_rng(0)
    shapes = np.tile(rng.normal(0, 3, (30, 168)), 5)
    values = shapes + rng.normal(size=shapes.shape)
    model = CnCModel(output_chunk_length=chunk).fit(rows(values[:, :672], freq="h"))
    # The mean of the four weeks has an error of 0.25, and the last week alone has one of 1.
    assert ((array(model.predict(168)) - shapes[:, 672:]) ** 2).mean() < 0.35


def test_a_five_minute_season_is_forecast_without_steps():
    wave = 50 + 20 * np.sin(2 * np.pi * np.arange(288 * 6) / 288)
    values = wave + np.random.default_rng(0).normal(0, 0.05, (10, len(wave)))
    forecasts = array(CnCModel().fit(rows(values[:, :-288], freq="5min")).predict(288))
    assert np.abs(np.diff(forecasts) - np.diff(wave[-288:])).max() < 0.2


def test_the_rounding_of_an_exact_season_is_not_learned_as_persistence():
    rng = np.random.default_rng(0)
    values = np.tile(rng.uniform(50, 100, (20, 168)), 5)[:, :720]
    values[1:] += rng.normal(size=(19, 720))
    model = CnCModel().fit(rows(values[:, :672], freq="h"))
    failed = values[:, :696].copy()
    failed[0, -24:] = 0
    forecast = array(model.predict(24, rows(failed, freq="h")))[0]
    assert forecast[12:] == pytest.approx(values[0, 708:], rel=0.1)
