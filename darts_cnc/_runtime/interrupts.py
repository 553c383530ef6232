"""Putting Ctrl-C off until a call of compiled code has returned.

numba runs Python code to build a call's results, and LLVM does so while it compiles. Neither
expects an exception there, so a `KeyboardInterrupt` would be lost, or crash the interpreter.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import TypeVar

T = TypeVar("T")


class _Thread(threading.local):
    shielded: bool = False
    put_off: Callable[[], object] | None = None


_THREAD = _Thread()


def shielded(function: Callable[..., T], *arguments: object) -> T:
    """Call the function. Inside `interruptible`, a Ctrl-C takes effect only once it returns."""
    try:
        _THREAD.shielded = True
        return function(*arguments)
    finally:
        _THREAD.shielded = False
        if put_off := _THREAD.put_off:
            _THREAD.put_off = None
            put_off()


@contextmanager
def interruptible() -> Iterator[None]:
    """Stand before the handler of Ctrl-C. Doing so for each call would take too long."""
    handler = signal.getsignal(signal.SIGINT)
    # Only the main thread runs handlers.
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: FrameType | None) -> None:
        if _THREAD.shielded:
            _THREAD.put_off = partial(handler, number, frame)
        else:
            handler(number, frame)

    try:
        signal.signal(signal.SIGINT, handle)
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is handle:
            signal.signal(signal.SIGINT, handler)
