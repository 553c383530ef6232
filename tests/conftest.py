import os
from functools import cache

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import darts_cnc  # noqa: F401 (before Darts' models, which need that with NumPy 1.26)
from benchmarks import panels
from tests.missed import MISSED

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if "real" in item.fixturenames:
            item.add_marker("real")
        if item.name in MISSED:
            reason = MISSED[item.name]
            item.add_marker(pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError))


@pytest.fixture(scope="session")
def real():
    """Loads a real panel by name."""
    if not panels.DATA.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"The real panels are not in {panels.DATA}. Set CNC_DATA.")
    return cache(panels.load)


@pytest.fixture(scope="session")
def chronos(tmp_path_factory):
    """The arguments of a tiny `Chronos2Model`."""
    from tests import tiny

    return tiny.write(tmp_path_factory.mktemp("chronos"))
