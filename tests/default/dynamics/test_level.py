import numpy as np
import pytest

from darts_cnc import CnCModel
from tests.made import array, rows


def steady_sales(movers):
    mean = np.full((30, 400), 80.0)
    mean[1 : 1 + movers, 330:] = 200
    return np.random.default_rng(0).poisson(mean)


@pytest.mark.parametrize("movers", [0, 6])
def test_a_lone_spike_does_not_stick(movers):
    sales = steady_sales(movers)
    sales[0, -1] = 3000
    np.testing.assert_allclose(array(CnCModel().fit(rows(sales)).predict(30))[0], 80, rtol=0.08)


def test_a_new_level_that_later_values_confirm_lasts():
    sales = steady_sales(6)
    model = CnCModel().fit(rows(sales))
    later = np.hstack([sales, sales[:, -20:]])
    later[0, -20:] += 160
    np.testing.assert_allclose(array(model.predict(30, rows(later)))[0], 240, rtol=0.15)
