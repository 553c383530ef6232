"""A call leaves the process as it found it."""

from tests.runtime.child import run

JOB = """
import gc, logging, signal, warnings
import numba, threadpoolctl
from numba.core import event
from numba.experimental import jitclass
from darts_cnc import CnCModel, simulate
from darts_cnc._runtime.threads import one_thread

def state():
    listeners = {kind: list(found) for kind, found in event._registered.items() if found}
    return listeners, gc.isenabled(), signal.getsignal(signal.SIGINT), logging.root.manager.disable

before = state()
CnCModel(3).fit(simulate(n_series=4, n_clusters=2, lags=2, length=300)[0]).predict(2)
assert state() == before

@jitclass([("x", numba.float64)])
class Box:
    def __init__(self, x):
        self.x = x

assert Box(2.0).x == 2

import lightgbm  # It brings a thread pool of its own.
with threadpoolctl.threadpool_limits(2), one_thread():
    print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
"""


def test_the_users_numba_works_and_a_pool_that_loads_late_is_held():
    assert run(JOB).stdout.strip() == "{1}"
