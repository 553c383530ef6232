import numpy as np
import pytest
from sklearn.cluster import DBSCAN, KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from darts_cnc import CnCModel, simulate
from darts_cnc._numerics.graph import metis_labels, neighbour_graph
from darts_cnc._runtime.runner import Runner
from tests import made


@pytest.fixture(scope="module")
def planted():
    """Three groups of series, told apart by their autoregressions."""
    truth = np.arange(36) % 3
    x = np.random.default_rng(0).standard_normal((36, 600))
    coefs = np.array([[0.0, 0.8], [0.0, -0.8], [-0.8, 0.0]])[truth]
    for t in range(2, 600):
        x[:, t] += (coefs * x[:, t - 2 : t]).sum(1)
    return [made.series(row, f"s{k}") for k, row in enumerate(x)], truth, coefs


@pytest.mark.parametrize(
    "clusterer", ["metis", "spectral", KMeans(3), GaussianMixture(3), DBSCAN(0.3)], ids=str
)
def test_planted_groups_are_found(planted, clusterer):
    series, truth, coefs = planted
    model = CnCModel(2, clusterer=clusterer).fit(series)
    assert adjusted_rand_score(truth, model.labels_) == 1
    np.testing.assert_allclose(model.local_coefs_, coefs, atol=0.15)


def test_random_clusters_are_even_and_seeded(planted):
    a, b, c = (
        CnCModel(2, clusterer="random", random_state=s).fit(planted[0]).labels_ for s in (0, 0, 1)
    )
    assert np.bincount(a).tolist() == [12] * 3
    assert (a == b).all() and (a != c).any()


def test_residual_clusterer_joins_series_with_shared_shocks():
    rng, truth = np.random.default_rng(0), np.arange(30) % 3
    x = rng.standard_normal((30, 400)) + rng.standard_normal((3, 400))[truth]
    series = [made.series(row, f"s{k}")[: 400 - k] for k, row in enumerate(x)]
    assert adjusted_rand_score(truth, CnCModel(2, clusterer="residual").fit(series).labels_) == 1


@pytest.mark.parametrize(
    ("given", "expected"),
    [([7, -1, 3, 7, -1, 3], [1, 2, 0, 1, 3, 0]), (list("babbca"), [1, 0, 1, 1, 2, 0])],
)
def test_ready_labels_are_numbered_without_gaps(given, expected):
    model = CnCModel(2, clusterer=given).fit(made.panel())
    assert model.labels_.tolist() == expected
    assert model.n_clusters_ == len(model.cluster_models_) == max(expected) + 1


@pytest.mark.parametrize("n", [2, 3, 11, 12, 40, 90])
@pytest.mark.parametrize("spread", [0, 1])
def test_metis_gives_exactly_the_count_and_prints_nothing(n, spread, capfd):
    points = 1 + spread * np.random.default_rng(n).standard_normal((n, 3))
    for k in range(1, n + 1):
        assert set(metis_labels(points, k, k, Runner())) == set(range(k))
    assert capfd.readouterr() == ("", "")


def test_graph_is_one_that_metis_accepts():
    graph = neighbour_graph(np.random.default_rng(0).integers(2, size=(60, 2)).astype(float))
    assert (graph != graph.T).nnz == 0 and not graph.diagonal().any()
    assert graph.data.dtype.kind == "i" and graph.data.min() > 0


def test_bucketed_search_keeps_most_tight_groups_together():
    rng, truth = np.random.default_rng(0), np.arange(12_000) % 1200
    points = rng.standard_normal((1200, 8))[truth] + 0.01 * rng.standard_normal((12_000, 8))
    labels = metis_labels(points, 1200, 0, Runner(2))
    assert labels.max() == 1199 and adjusted_rand_score(truth, labels) > 0.8


def test_the_papers_simulation_is_recovered():
    series, truth = simulate(200, 20, 20)
    model = CnCModel(20, n_clusters=20, cluster_model="LinearRegressionModel").fit(series)
    assert adjusted_rand_score(truth, model.labels_) > 0.85
    assert np.bincount(truth).tolist() == [10] * 20
    assert max(np.abs(one.values()).max() for one in series) == 1


@pytest.mark.parametrize("stage", made.STAGES)
def test_a_list_of_counts_is_chosen_among_on_held_out_history(stage):
    model = CnCModel(2, n_clusters=[1, 2], cluster_model=made.STAGES[stage])
    assert model.fit(made.pair()).n_clusters_ == 1


def test_too_large_a_cluster_loses_on_held_out_history():
    model = CnCModel(7, n_clusters=[1, 10], cluster_model=made.STAGES["stock"])
    assert model.fit(made.panel(10)).n_clusters_ == 10
