"""Settings of the whole process that a call changes while it runs. Calls may overlap.

Each is as it was once the last such call has returned.
"""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache
from typing import Generic, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")


class Shared(Generic[T]):
    """A context that the first caller enters, and the last one leaves.

    If each restored what it had found, a call that began during another would restore the change.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[T]]) -> None:
        self._make = make
        self._lock = threading.Lock()
        self._holders = 0
        self._stack = ExitStack()

    def __enter__(self) -> T:
        with self._lock:
            if not self._holders:
                self._value = self._stack.enter_context(self._make())
            self._holders += 1
            return self._value

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._stack.close()


def _pools(api: str) -> ThreadpoolController:
    return _listed_pools(len(sys.modules)).select(user_api=api)


@lru_cache(maxsize=1)
def _listed_pools(n_modules: int) -> ThreadpoolController:
    """List the thread pools. That takes milliseconds, so it is redone only after an import."""
    return ThreadpoolController()


def _let_go() -> None:
    """Let other threads change the limit.

    Since threadpoolctl 3.8, only the thread that set OpenBLAS's limit can change it, until that
    thread leaves one of its contexts.
    """
    with _pools("blas").limit(limits=None):
        pass


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    limiter = _pools("blas").limit(limits=1)
    _let_go()
    try:
        yield
    finally:
        limiter.restore_original_limits()
        _let_go()


ONE_BLAS_THREAD = Shared(_one_blas_thread)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread, so that results do not depend on ``n_jobs``.

    Each thread has a limit of its own for OpenMP.
    """
    with ONE_BLAS_THREAD, _pools("openmp").limit(limits=1):
        yield


@contextmanager
def _without_collector() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


_WITHOUT_COLLECTOR = Shared(_without_collector)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the cycle collector while many objects are made. It would scan the heap many times."""
    with _WITHOUT_COLLECTOR:
        yield
