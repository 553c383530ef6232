import numpy as np
import pytest
from scipy.spatial.distance import pdist

from darts_cnc import theory

SHAPE, NOISE = (40, 8, 12), {"nu": 0.02, "tau": 0.1, "sigma": 0.5}


def draw(samples, seed, share=1.0):
    separation = share * theory.required_separation(*SHAPE, samples, **NOISE)
    return theory.sample_mixed_regression(
        *SHAPE, samples, separation=separation, random_state=seed, **NOISE
    )


def test_the_sample_meets_the_assumptions():
    data = draw(200, 0)
    design = np.hstack(data.x[data.labels == 3])
    np.testing.assert_allclose(design.T @ design / 200, np.eye(60), atol=1e-10)
    assert pdist(data.centres).min() == pytest.approx(
        32 * 8 * np.sqrt((0.0004 + 0.3 / 200) * 1.3) * 5
    )
    assert not data.coefs[data.labels[:, None] != data.labels].any()


def test_misclustering_loss_ignores_the_names_of_clusters():
    assert theory.misclustering_loss([2, 2, 0, 0, 1], [0, 0, 1, 1, 2]) == 0
    assert theory.misclustering_loss([1, 1, 1, 0, 0], [0, 0, 1, 1, 2]) == 2


@pytest.mark.parametrize("seed", range(5))
def test_recovery_is_exact_under_the_condition_and_fails_far_below_it(seed):
    for share, exact in ((1.0, True), (0.0005, False)):
        data = draw(400, seed, share)
        estimate = theory.cluster_and_conquer(data.x, data.y, 8)
        assert (theory.misclustering_loss(estimate.labels, data.labels) == 0) == exact


def test_the_error_is_within_the_bound_and_falls_as_the_root_of_the_samples():
    sizes, errors = [100, 400, 1600, 6400], []
    for samples in sizes:
        data = draw(samples, samples)
        errors.append(theory.var_error(theory.cluster_and_conquer(data.x, data.y, 8), data))
        bound = theory.var_error_bound(*SHAPE, samples, sigma=0.5, delta=0.05)
        assert bound / 2 < errors[-1] < bound
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.03)


@pytest.mark.parametrize("share", [1.0, 0.001])
def test_algorithms_2_and_3_agree(share):
    data = draw(400, 0, share)
    two, three = (
        theory.cluster_and_conquer(data.x, data.y, 8, low_rank=flag) for flag in (False, True)
    )
    assert theory.misclustering_loss(two.labels, three.labels) == 0
