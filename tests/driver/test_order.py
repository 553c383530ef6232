"""The order of series that can be told apart changes nothing."""

import numpy as np
import pandas as pd
import pytest
from darts import concatenate
from sklearn.linear_model import Ridge

from darts_cnc import CnCModel, ShrinkageRegressionModel, plotting
from darts_cnc._panel.identity import sorted_rows
from tests import made
from tests.default.blend_panels import trees

NAMINGS = {
    "name": lambda k: {"name": f"s{k}"},
    "static": lambda k: {"static_covariates": pd.DataFrame({"store": [k % 7], "item": [f"i{k}"]})},
    "metadata": lambda k: {"metadata": {"store": k}},
}


def shops(naming="name", n=70, **index):
    """More than the survey's sample, of a few kinds, and some young or too short."""
    rng = np.random.default_rng(0)
    weeks = rng.normal(0, 0.3, (n, 3)) @ rng.normal(0, 0.5, (3, 7))
    values = 100 * np.exp(np.tile(weeks, 16) + rng.normal(0, 0.15, (n, 112)))
    series = [made.series(row, **NAMINGS[naming](k), **index) for k, row in enumerate(values)]
    series[3], series[20] = series[3][-25:], series[20][-2:]
    return series


@pytest.mark.filterwarnings("ignore:Too short")
@pytest.mark.parametrize(
    ("naming", "arguments", "index"),
    [
        ("name", {}, {}),
        ("static", {}, {}),
        ("metadata", {"clusterer": "residual"}, {"start": 0, "freq": 1}),
        ("name", {"clusterer": "random"}, {}),
        ("name", {"n_clusters": 70}, {}),
        ("name", {"cluster_model": trees(), "blend": "auto"}, {}),
        ("name", {"cluster_model": Ridge()}, {}),
    ],
)
def test_a_shuffled_panel_gets_the_same_forecasts(naming, arguments, index):
    series, order = shops(naming, **index), np.random.default_rng(1).permutation(70)
    first = CnCModel(7, **arguments).fit(series)
    second = CnCModel(7, **arguments).fit([series[k] for k in order])
    expected = first.predict(9)
    made.assert_same(second.predict(9), [expected[k] for k in order])
    assert second.settings_ == first.settings_


def test_so_it_does_with_quantiles_paths_and_a_wide_series():
    wide = concatenate(made.panel(24), axis=1)
    names = wide.components.tolist()
    first, second = (CnCModel(quantiles=[0.1]).fit(wide[names[::step]]) for step in (1, -1))
    assert second.labels_.tolist() == first.labels_[::-1].tolist()
    for how in {"predict_likelihood_parameters": True}, {"num_samples": 5, "random_state": 0}:
        found, expected = (one.predict(4, **how).all_values() for one in (second, first))
        np.testing.assert_allclose(found[:, ::-1], expected)


def test_what_goes_by_position_keeps_the_order_of_the_input():
    follower, leader = series = made.pair()[::-1]
    model = CnCModel(1, n_clusters=1).fit(series)
    assert plotting.influence(model, 0).index.tolist() == ["b", "a"]
    assert plotting.influence(model, 0).to_numpy().argmax() == 1
    wide = concatenate([follower, leader], axis=1)
    for one in model.cluster_models_[0], ShrinkageRegressionModel(1).fit(wide):
        np.testing.assert_allclose(one.model.coef_, [[0, 1], [0, 0]], atol=0.15)
        assert one.predict(1, wide).values()[0, 0] == pytest.approx(leader.last_value(), abs=0.1)
    assert CnCModel(1, n_clusters=2).fit(series).labels_.tolist() == [0, 1]


def test_numerals_are_sorted_by_value_and_before_other_text():
    ids = [("b", "1"), ("10", "x"), ("9", "10"), ("9", "9"), ("-2.5", "x"), ("a10", "x")]
    assert sorted_rows(ids).tolist() == [4, 3, 2, 1, 5, 0]
