"""The default model clusters on all that stage 1 learns."""

import numpy as np
import pytest
from darts.models import LinearRegressionModel
from sklearn.metrics import adjusted_rand_score

from benchmarks import suite, suite_accuracy
from darts_cnc import CnCModel, simulate
from darts_cnc._default.batches import PRIOR_SAMPLE, SEARCH_SAMPLE, sample_of
from darts_cnc._numerics.features import Feature, signal_points
from darts_cnc._numerics.graph import metis_labels
from darts_cnc._runtime.runner import Runner
from tests import made
from tests.made import array, rows

KINDS = np.arange(60) % 6


def yearly(seed=0):
    """Six kinds with a rough year each, which two years of one series show badly."""
    rng = np.random.default_rng(seed)
    mean = 100 + np.tile(12 * rng.standard_normal((6, 12)), 3)[KINDS]
    return rows((mean + rng.normal(0, 7, mean.shape))[:, :24], freq="MS"), mean[:, 24:]


def test_series_of_one_yearly_shape_meet_and_gain_by_it():
    found, errors = [], []
    for series, truth in map(yearly, range(3)):
        models = [CnCModel(clusterer=name).fit(series) for name in ("metis", "random")]
        found.append(adjusted_rand_score(KINDS, models[0].labels_))
        errors.append([np.abs(array(model.predict(12)) - truth).mean() for model in models])
    ours, random = np.mean(errors, 0)
    assert np.mean(found) > 0.85 and ours < 0.8 * random


def test_departments_that_stepped_up_do_not_get_the_peak_of_seasonal_ones(real):
    table = suite.table("walmart")
    forecasts = suite_accuracy.ours(table, table.origins(False), point="median")
    assert table.reach(forecasts) < 1.3


def test_series_of_one_response_to_covariates_meet():
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((60, 80, 3))
    slopes = np.vstack([np.eye(3), -np.eye(3)])[KINDS]
    sales = 20 + np.einsum("ntq,nq->nt", inputs, slopes) + rng.standard_normal((60, 80))
    covariates = [made.series(x, list("abc"), 0, 1) for x in inputs]
    model = CnCModel(4).fit(rows(sales, start=0, freq=1), future_covariates=covariates)
    assert adjusted_rand_score(KINDS, model.labels_) > 0.9


def test_another_model_is_clustered_on_its_lags_alone():
    model = CnCModel(3, cluster_model=LinearRegressionModel).fit(yearly()[0])
    by_name = np.argsort(model.summary()["series"].to_numpy(str))
    assert (
        model.labels_[by_name] == metis_labels(model.local_coefs_[by_name], 6, 0, Runner())
    ).all()


def test_shapes_that_are_noise_do_not_hide_the_papers_clusters():
    series, truth = simulate(100, 10, 20, 3000, random_state=0)
    dated = rows(array(series) + 10)
    assert adjusted_rand_score(truth, CnCModel(20).fit(dated).labels_) > 0.85


def test_a_feature_counts_by_its_signal_and_not_by_its_unit_or_width():
    rng, kinds = np.random.default_rng(0), np.arange(600) % 6
    shapes, noise = rng.standard_normal((6, 8))[kinds], rng.standard_normal((600, 50))
    features = [
        Feature(shapes, np.zeros(600)),
        Feature(1e3 * np.tile(shapes, 5), np.zeros(600)),
        Feature(shapes + noise[:, :8], np.full(600, 8.0)),
        Feature(noise, np.full(600, 50.0)),
    ]
    weights = [signal_points({"one": feature}).var(0).sum() for feature in features]
    np.testing.assert_allclose(np.delete(weights, 2), [1, 1, 0], atol=0.02)
    assert 0.1 < weights[2] < 0.5  # Half of its variance is signal.


@pytest.mark.parametrize("seed", range(3))
def test_the_samples_are_nested_and_spread_over_the_labels(seed):
    sizes = np.full(3000, 10)
    few, many = (sample_of(sizes, 50 * sizes, seed, size) for size in (SEARCH_SAMPLE, PRIOR_SAMPLE))
    assert (len(few), len(many)) == (15, 100) and np.isin(few, many).all()
    assert np.diff([0, *few, 3000]).max() < 600
