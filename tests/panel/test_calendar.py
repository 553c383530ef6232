from unittest import mock

import numpy as np
import pytest

from darts_cnc import CnCModel
from darts_cnc._panel import calendar
from darts_cnc._panel.calendar import detect_seasons
from tests import made


def test_seasons_are_found_only_where_they_are():
    rng, t = np.random.default_rng(0), np.arange(1000)
    noise, day = rng.standard_normal((20, 1000)), np.sin(2 * np.pi * t / 18)
    assert detect_seasons(noise + 2 * day + 0.02 * t) == (18,)
    assert detect_seasons(noise + 2 * day + 2 * (t // 18 % 7 == 0)) == (18, 126)
    assert detect_seasons(noise) == detect_seasons(noise.cumsum(1)) == ()


@pytest.mark.parametrize(
    ("arguments", "searches"),
    [
        ({}, 1),
        ({"cluster_model_kwargs": {"seasons": [7]}}, 0),
        ({"lags": 3, "cluster_model": "LinearRegressionModel"}, 0),
    ],
)
def test_an_integer_index_is_searched_once_and_only_if_needed(arguments, searches):
    with mock.patch.object(calendar, "detect_seasons", wraps=detect_seasons) as search:
        CnCModel(**arguments).fit(made.panel(freq=1, start=0))
    assert search.call_count == searches
