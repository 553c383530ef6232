"""Loops that numba compiles when they are first called, and that Ctrl-C does not interrupt.

numba runs Python code to build a call's results, and LLVM does so while it compiles. Neither
expects an exception there, so a `KeyboardInterrupt` would be lost, or crash the interpreter. So it
is put off until the call has returned.
"""

import hashlib
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any, Generic, ParamSpec, TypeVar

from darts_cnc._runtime.threads import collector_paused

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
        put_off = _THREAD.put_off
        if put_off:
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


P = ParamSpec("P")

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}
# Of LLVM's fast-math flags, these leave NaN its meaning.
_IN_ORDER = {"contract"}
_REORDERED = {"contract", "reassoc"}
_PREPARATIONS: list[Callable[[], object]] = []
_SOURCES: dict[str, str] = {}  # the digest of each module that has compiled code
_LOCK = threading.Lock()


class Kernel(Generic[P, T]):
    """A loop for numba, which Ctrl-C does not interrupt."""

    def __init__(self, loop: Callable[P, T], fastmath: set[str]) -> None:
        self.loop = loop
        self._fastmath = fastmath
        self._compiled: Callable | None = None
        _note_source(loop)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return shielded(self._call_compiled, args, kwargs)

    def _call_compiled(self, args: tuple, kwargs: dict) -> T:
        if self._compiled is not None:
            return self._compiled(*args, **kwargs)
        with _LOCK:
            self._compiled = self._compiled or _compiled(self.loop, self._fastmath)
        with collector_paused():  # The first call compiles.
            return self._compiled(*args, **kwargs)


def compiled(loop: Callable[P, T]) -> Kernel[P, T]:
    return Kernel(loop, _IN_ORDER)


def compiled_sums(loop: Callable[P, T]) -> Kernel[P, T]:
    """Compile a loop whose long sums may be reordered, so that they run in vector registers.

    Such a sum must not store anything on its way. LLVM would then vectorise it or not by where the
    arrays lie in memory, and its last digits would differ from run to run.
    """
    return Kernel(loop, _REORDERED)


def subkernel(loop: Callable[P, T]) -> Callable[P, T]:
    """Compile a function into the kernels that call it. Python runs it as it is."""
    _note_source(loop)

    @before_compiling
    def register() -> None:
        from numba.extending import register_jitable

        register_jitable(forceinline=True, fastmath=_IN_ORDER, **_OPTIONS)(loop)

    return loop


def before_compiling(preparation: Callable[[], object]) -> None:
    """Put work off until the first compilation, so that importing the package stays quick."""
    _note_source(preparation)
    _PREPARATIONS.append(preparation)


def _note_source(function: Callable) -> None:
    """Read a function's file as it is imported, since an upgrade may replace it under a process."""
    if function.__module__ not in _SOURCES:
        with suppress(OSError):  # numba caches nothing that has no file.
            source = Path(function.__code__.co_filename).read_bytes()
            _SOURCES[function.__module__] = hashlib.sha256(source).hexdigest()


def _compiled(loop: Callable, fastmath: set[str]) -> Callable:
    import numba  # Importing the package stays quick without it.

    from darts_cnc._numerics.cache import keep_on_disk

    while _PREPARATIONS:
        _PREPARATIONS.pop()()
    compiled = numba.njit(nogil=True, fastmath=fastmath, **_OPTIONS)(loop)
    keep_on_disk(compiled, loop, repr(sorted(_SOURCES.items())).encode())
    return compiled
