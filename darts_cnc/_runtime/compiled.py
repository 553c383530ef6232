"""Loops that numba compiles when they are first called."""

import gc
import hashlib
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

from darts_cnc._runtime.interrupts import shielded

P = ParamSpec("P")
T = TypeVar("T")

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Of LLVM's fast-math flags, these leave NaN its meaning.
_IN_ORDER, _REORDERED = {"contract"}, {"contract", "reassoc"}
_PREPARATIONS: list[Callable[[], object]] = []
_SOURCES: dict[str, str] = {}  # the digest of each module that has compiled code
_LOCK = threading.Lock()


class Kernel(Generic[P, T]):
    """A loop for numba, which Ctrl-C does not interrupt."""

    def __init__(self, loop: Callable[P, T], fastmath: set[str]) -> None:
        self.loop, self._fastmath = loop, fastmath
        self._compiled: Callable | None = None
        _note_source(loop)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return shielded(self._call_compiled, args, kwargs)

    def _call_compiled(self, args: tuple, kwargs: dict) -> T:
        if self._compiled is None:
            with _LOCK:
                self._compiled = self._compiled or _compiled(self.loop, self._fastmath)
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
    """Compile only into the kernels that call it, which is quicker. Python runs it as it is."""
    _note_source(loop)

    @before_compiling
    def register() -> None:
        from numba.extending import register_jitable

        register_jitable(inline="always", fastmath=_IN_ORDER, **_OPTIONS)(loop)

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
    import numba

    from darts_cnc._runtime.cache import keep_on_disk

    _announce_compiling()
    while _PREPARATIONS:
        _PREPARATIONS.pop()()
    compiled = numba.njit(nogil=True, fastmath=fastmath, **_OPTIONS)(loop)
    keep_on_disk(compiled, loop, repr(sorted(_SOURCES.items())).encode())
    return compiled


@cache
def _announce_compiling() -> None:
    """Tell the user of the wait once, and only if a loop is not in the cache.

    Meanwhile the garbage collector pauses. It would search all of Darts again and again.
    """
    from numba.core import event

    def ours(compiling: Any) -> bool:
        """Say whether it is a kernel. The subkernels that one calls compile within that."""
        loop = compiling.data["dispatcher"]
        return loop.__module__.startswith("darts_cnc.") and "nogil" in loop.targetoptions

    class Announcer(event.Listener):
        said, collecting = False, False

        def on_start(self, started: Any) -> None:
            if not ours(started):
                return
            self.collecting = gc.isenabled()
            gc.disable()
            if not self.said:
                self.said = True
                logging.getLogger("darts_cnc").warning(
                    "darts_cnc is compiling its loops, which takes some "
                    "seconds. They are cached; to keep the cache between containers, set "
                    "NUMBA_CACHE_DIR to a folder that lasts."
                )

        def on_end(self, ended: Any) -> None:
            if ours(ended) and self.collecting:
                gc.enable()

    event.register("numba:compile", Announcer())
