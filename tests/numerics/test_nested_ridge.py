import numpy as np
import pytest
from scipy.linalg import block_diag

from darts_cnc._numerics.empirical_bayes import Evidence, RidgePrior, estimate_nested, solve_nested


def evidence_of(x, y):
    return Evidence(x.swapaxes(1, 2) @ x, x.swapaxes(1, 2) @ y[..., None])


def test_it_is_the_posterior_mean_of_the_joint_normal():
    rng, sizes = np.random.default_rng(0), np.array([3, 1, 2])
    x, y = rng.normal(size=(6, 5, 4)), rng.normal(size=(6, 5))
    prior = RidgePrior(rng.normal(size=4), rng.uniform(0.1, 2, (3, 4)))
    labels = np.arange(3).repeat(sizes)
    covariance = np.kron(labels[:, None] == labels, np.diag(prior.variances[1]))
    covariance += np.kron(np.eye(6), np.diag(prior.variances[2]))
    design, mean = block_diag(*x), np.tile(prior.panel, 6)
    gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + np.eye(30))
    expected = mean + gain @ (y.ravel() - design @ mean)
    np.testing.assert_allclose(solve_nested(evidence_of(x, y), sizes, prior).ravel(), expected)


def test_it_finds_planted_variances_and_beats_least_squares():
    rng, sizes = np.random.default_rng(0), np.full(300, 8)
    deviations = np.array([[0.3, 0.1], [0.1, 0.3]])  # by tier, then by feature
    clusters = [1.0, -2.0] + deviations[0] * rng.normal(size=(300, 2))
    truth = clusters.repeat(8, 0) + deviations[1] * rng.normal(size=(2400, 2))
    x = rng.normal(size=(2400, 200, 2))
    evidence = evidence_of(x, (x @ truth[..., None])[..., 0] + rng.normal(size=(2400, 200)))
    prior, coefs = estimate_nested(evidence, sizes, np.arange(2), None)
    assert prior.panel == pytest.approx([1, -2], abs=0.05)
    assert np.sqrt(prior.variances[1:]) == pytest.approx(deviations, rel=0.15)
    np.testing.assert_allclose(coefs, solve_nested(evidence, sizes, prior))
    alone = np.linalg.solve(*evidence)[..., 0]
    assert ((coefs - truth) ** 2).mean() < 0.9 * ((alone - truth) ** 2).mean()
