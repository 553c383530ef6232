"""Another model of the remainder needs nothing but the protocol."""

from dataclasses import dataclass

import numpy as np
import pytest

from darts_cnc import CnCModel
from darts_cnc._dynamics.protocol import Dynamics, DynamicsModel
from darts_cnc._selection.settings import Settings
from tests.made import array, rows


@dataclass(frozen=True)
class LastValue(Dynamics):
    def forecast(self, starts, origins, draws=None):
        paths = starts.windows[:, -1, None, None].repeat(starts.n, 1)
        if draws is None:
            return paths
        own = self.var.rows_of(starts.clusters)
        steps = self.innovations[own, 0][:, draws.T % self.innovations.shape[2]]
        return paths + steps.astype(float).cumsum(1) * self.var.scale[own, None, None]

    def one_step(self, batch, start, count):
        return batch.values.take(np.arange(start, start + count) - 1, 1, mode="clip")[:, None]


class LastValueModel(DynamicsModel):
    def fit(self, remainder):
        return LastValue.of(remainder.blank_var())


def test_a_random_walk_as_the_dynamics_is_tuned_calibrated_and_explained(monkeypatch):
    monkeypatch.setattr(Settings, "dynamics", lambda _: LastValueModel())
    walks = np.random.default_rng(0).normal(size=(30, 300)).cumsum(1) - 100
    week = np.resize([0, 0, 0, 0, 0, 20, 30], 314)
    model = CnCModel(quantiles=[0.1, 0.9], cluster_model_kwargs={"calendar": ["week"]})
    model.fit(rows(walks + week[:300]))
    points = array(model.predict(14))
    np.testing.assert_allclose(points, walks[:, -1:] + week[300:], atol=0.7)

    intervals = model.predict(9, predict_likelihood_parameters=True)
    widths = np.mean([np.diff(one.values())[:, 0] for one in intervals], 0)
    assert widths[[0, 8]] == pytest.approx([2.56, 3 * 2.56], rel=0.2)
    paths = np.array([one.all_values()[:, 0] for one in model.predict(9, num_samples=200)])
    assert np.corrcoef(paths[0, 7], paths[0, 8])[0, 1] > 0.8
    assert np.ptp(model.components(14)["week"]) == pytest.approx(30, abs=2)
