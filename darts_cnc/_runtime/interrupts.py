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
from typing import Any, TypeVar

T = TypeVar("T")


class _Thread(threading.local):
    guarded: bool = False  # whether it runs inside `interruptible`
    shielded: bool = False
    put_off: Callable[[], object] | None = None


_THREAD = _Thread()


def shielded(function: Callable[..., T], *arguments: object) -> T:
    """Call the function. A Ctrl-C takes effect only once it returns."""
    if not _THREAD.guarded and _runs_handlers():
        with interruptible():
            return shielded(function, *arguments)
    try:
        _THREAD.shielded = True
        return function(*arguments)
    finally:
        _THREAD.shielded = False
        if put_off := _THREAD.put_off:
            _THREAD.put_off = None
            put_off()


def _runs_handlers() -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and callable(signal.getsignal(signal.SIGINT))


@contextmanager
def interruptible() -> Iterator[None]:
    """Stand before the handler of Ctrl-C. Doing so once for many calls saves time."""
    if _THREAD.guarded or not _runs_handlers():
        yield
        return
    handler: Any = signal.getsignal(signal.SIGINT)

    def handle(number: int, frame: FrameType | None) -> None:
        if _THREAD.shielded:
            _THREAD.put_off = partial(handler, number, frame)
        else:
            handler(number, frame)

    try:
        signal.signal(signal.SIGINT, handle)
        _THREAD.guarded = True
        yield
    finally:
        _THREAD.guarded = False
        if signal.getsignal(signal.SIGINT) is handle:
            signal.signal(signal.SIGINT, handler)
