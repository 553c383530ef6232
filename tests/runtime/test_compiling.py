"""Where a compiled loop has a plain twin for small jobs, the two must agree."""

import copy
import sys

import numpy as np
import pytest
from darts.models import LinearRegressionModel

from benchmarks import synthetic
from darts_cnc import CnCModel
from darts_cnc._adjustment import shrinkage
from darts_cnc._runtime.compiled import Kernel, in_job
from tests import made

pytestmark = pytest.mark.filterwarnings("ignore:Too short", "ignore:Missing values")


def planned():
    series, plans = synthetic.planned_panel(12, 800, 10)
    series[:3] = made.changed(series[0], slice(700, 720), np.nan), series[1][300:], series[2][:-9]
    model = CnCModel(output_chunk_length=3, holidays="US", random_state=0, n_jobs=1)
    model.fit(series, future_covariates=plans)
    return model.predict(10) + model.predict(10, num_samples=5)


def led():
    model = CnCModel(3, n_clusters=1, n_jobs=1).fit(made.rivers())
    return model.predict(4) + CnCModel(5, n_jobs=1).fit(made.pair(lag=4)).predict(4)


def hourly():
    series = [one - 20 for one in made.panel(12, 700, freq="h")]
    weights = [one.with_values(np.linspace(0, 1, 700)) for one in series]
    return CnCModel(n_jobs=1).fit(series, sample_weight=weights).predict(30)


def stock():
    stages = dict.fromkeys(("local_model", "cluster_model"), LinearRegressionModel)
    return CnCModel([-7, -2, -1], n_jobs=1, **stages).fit(made.panel(25)).predict(9)


WORKS = [planned, led, hourly, stock]


def assert_close(one, other, name):
    if isinstance(other, tuple | list):
        for pair in zip(one, other, strict=True):
            assert_close(*pair, name)
    elif isinstance(other, np.ndarray):
        size = np.abs(other[np.isfinite(other)] * 1.0).max(initial=1)
        np.testing.assert_allclose(one, other, 1e-6, 1e-7 * size, err_msg=name)


def test_each_compiled_loop_equals_its_plain_twin(monkeypatch):
    call, compared = Kernel.__call__, set()

    def both(kernel, *arguments):
        copies = copy.deepcopy(arguments)
        compiled = in_job(True, call, kernel, *copies)
        plain = in_job(False, call, kernel, *arguments)
        assert_close(compiled, plain, name := kernel.loop.__name__)
        assert_close(copies, arguments, name)
        compared.add(kernel)
        return plain

    monkeypatch.setattr(Kernel, "__call__", both)
    monkeypatch.setattr(shrinkage, "_FEW_CELLS", 0)
    for work in WORKS:
        work()
    modules = [module for name, module in sys.modules.items() if name.startswith("darts_cnc.")]
    every = {one for module in modules for one in vars(module).values() if type(one) is Kernel}
    every = {one for one in every if one.plain}
    assert every and [one.loop.__name__ for one in every - compared] == []


@pytest.mark.parametrize("work", WORKS)
def test_forecasts_are_the_same_compiled_or_not(work):
    made.assert_same(in_job(True, work), work(), 1e-6)
