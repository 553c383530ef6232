import numpy as np

from darts_cnc import CnCModel
from darts_cnc._default.dynamics.cross_terms import _with_changes
from tests import made


def test_the_prior_is_the_mean_of_one_on_values_and_one_on_changes():
    penalties = _with_changes(np.array([[4.0, 1.0]] * 2), np.array([0, 0.6]))
    np.testing.assert_allclose(penalties[0], np.diag([4, 1]))
    change = np.array([-0.6, 1]) / 0.8
    covariance = np.diag([1 / 4, 1 / 2]) + np.outer(change, change) / 2
    np.testing.assert_allclose(np.linalg.inv(penalties[1]), covariance)


def test_a_weak_lead_in_the_changes_of_lasting_series_survives_the_penalty():
    steps = np.random.default_rng(0).standard_normal((2, 5000))
    steps[1, 1:] += 0.4 * steps[0, :-1]
    series = made.rows(steps.cumsum(1), start=0, freq=1)
    settings = {"cross_penalty": 0.01, "seasons": [], "calendar": []}
    model = CnCModel(3, n_clusters=1, cluster_model_kwargs=settings).fit(series)
    moved = made.changed(series[0], -1, series[0].values()[-1] + 1)
    usual, after = (made.array(model.predict(1, [one, series[1]])) for one in (series[0], moved))
    assert 0.25 < (after - usual)[1, 0] < 0.45
