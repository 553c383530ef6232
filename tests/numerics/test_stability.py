from dataclasses import replace

import numpy as np
import pytest

from darts_cnc import CnCModel
from darts_cnc._numerics.var import Var, largest_roots
from tests.made import array, rows


def companion_radius(dense):
    """Of coefficients (target, source, p) on the lags -p to -1."""
    n, _, p = dense.shape
    companion = np.eye(n * p, k=n)
    companion[-n:] = dense.transpose(0, 2, 1).reshape(n, -1)
    return np.abs(np.linalg.eigvals(companion)).max()


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("seed", range(6))
def test_the_largest_root_is_the_companion_matrixs(n, seed):
    dense = np.random.default_rng(seed).normal(0, 0.6 / np.sqrt(n), (n, n, 4))
    var = replace(
        Var.without_edges(np.arange(-4, 0), np.zeros(1, np.int64), np.array([n])),
        n_edges=np.full(n, n),
        partners=np.tile(np.arange(n), n),
        coefs=dense.reshape(n * n, 1, 4),
    )
    np.testing.assert_allclose(largest_roots(var), max(companion_radius(dense), 1), rtol=2e-3)


@pytest.mark.parametrize(
    ("own", "links", "root"),
    [
        (0.5, [(1, 0), (2, 1), (3, 2)], 1),
        (1.2, [(1, 0), (2, 1), (3, 2)], 1.2),
        (0.5, [(1, 0), (2, 1), (0, 2), (3, 2)], 2.5),
    ],
    ids=["chain", "unstable chain", "loop"],
)
def test_strong_links_add_a_root_only_in_a_loop(own, links, root):
    dense = own * np.eye(4)
    dense[tuple(zip(*links))] = 2
    owners, partners = dense.nonzero()
    var = replace(
        Var.without_edges(np.array([-1]), np.zeros(1, np.int64), np.array([4])),
        n_edges=np.bincount(owners),
        partners=partners.copy(),
        coefs=dense[owners, partners, None, None],
    )
    np.testing.assert_allclose(largest_roots(var), root, rtol=3e-3)


@pytest.mark.parametrize("cross_penalty", [np.inf, 1e-3])
def test_a_history_that_ends_in_a_surge_gives_a_stable_recursion(cross_penalty):
    sales = 1.0 * np.random.default_rng(0).poisson(50, (6, 70))
    sales[:3, -6:] *= 1.7 ** np.arange(6)
    model = CnCModel(
        4, cluster_model_kwargs={"seasons": [], "calendar": [], "cross_penalty": cross_penalty}
    )
    forecasts = array(model.fit(rows(sales, freq="W")).predict(40))
    coefs = model.cluster_models_[0].model.coef_.reshape(6, 4, 6).transpose(0, 2, 1)
    assert companion_radius(coefs) < 1.002
    assert (forecasts.max(1) < 4 * sales.max(1)).all()


def test_a_series_with_one_training_row_gets_no_drift_from_it():
    rng = np.random.default_rng(0)
    sales = 1.0 * rng.poisson(np.exp(rng.normal(0, 0.3, (30, 60)).cumsum(1)))
    sales[0] = [0] * 6 + [3] + [np.nan] * 53
    forecast = array(CnCModel(6).fit(rows(sales)).predict(20))[0]
    assert forecast.max() < 3


def test_a_last_sale_before_a_long_gap_does_not_drive_the_level_up():
    rng = np.random.default_rng(0)
    sales = 1.0 * (rng.random((60, 40)) < 0.15) * rng.integers(1, 5, (60, 40))
    sales[:10] = [2, 2, 1] + [0] * 10 + [2] + [np.nan] * 26
    model = CnCModel(point="median").fit(rows(sales, freq="MS"))
    assert array(model.predict(24))[:10].max() < 2
