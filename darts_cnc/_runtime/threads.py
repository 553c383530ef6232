"""Process-wide settings that are changed for a while, by calls that may overlap."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Generic, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")


class Shared(Generic[T]):
    """A context that the first caller enters, and the last one leaves.

    If each restored what it had found, a call that began during another would restore the change.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[T]]) -> None:
        self._make, self._lock, self._holders = make, threading.Lock(), 0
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


@cache
def _pools(api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=api)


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

    The limit of BLAS is the process's, but each thread has its own for OpenMP.
    """
    with ONE_BLAS_THREAD, _pools("openmp").limit(limits=1):
        yield
