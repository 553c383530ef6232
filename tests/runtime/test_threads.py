import threading

import pytest
from threadpoolctl import threadpool_limits

from darts_cnc._runtime.threads import _let_go, _pools, one_thread


def limits():
    return [pool["num_threads"] for api in ("blas", "openmp") for pool in _pools(api).info()]


@pytest.fixture
def three_threads():
    limiter = threadpool_limits(3)
    _let_go()
    yield
    limiter.restore_original_limits()
    _let_go()


def test_limits_are_restored_when_calls_overlap(three_threads):
    """The other call starts during this one, and ends after it."""
    began, may_end, seen = threading.Event(), threading.Event(), []

    def other():
        with one_thread():
            began.set()
            may_end.wait()
            seen.append(limits())

    with one_thread():
        (thread := threading.Thread(target=other)).start()
        began.wait()
    may_end.set()
    thread.join()
    assert set(*seen) == {1} and set(limits()) == {3}
