"""Compiled loops. Some have a twin in plain NumPy, which a small job runs instead.

Compiling takes longer than a small job, and many machines start each run with an empty cache. The
choice follows from the job's size alone, so the same call always gives the same digits.
"""

import gc
import hashlib
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from darts_cnc._runtime.interrupts import interruptible, shielded

P = ParamSpec("P")
T = TypeVar("T")

# Without compiled loops, a fit of so many values with up to so many lags takes a second or two.
MOST_UNCOMPILED, _USUAL_LAGS = 45_000, 100
FORECAST_VALUE = 0.1  # A value that a forecast reads or writes, against one that is fitted
COMPILES = ContextVar("COMPILES", default=False)
# Sums may be reordered, for SIMD; NaN keeps its meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
# A loop over arrays of a few numbers is vectorised or not by where those lie in memory. With sums
# reordered, its last digits would then differ from run to run.
_IN_ORDER = {"darts_cnc._numerics.moving_means"}
_PREPARATIONS: list[Callable[[], object]] = []
_SOURCES: dict[str, str] = {}  # the digest of each module that has compiled code
_LOCK = threading.Lock()


def is_large(values: float, lags: int) -> bool:
    return values * max(lags / _USUAL_LAGS, 1) > MOST_UNCOMPILED


def job_of(values: float, lags: int) -> AbstractContextManager[None]:
    """Compile all that runs inside, if the job is large, and also the tasks that it hands out."""
    return _job(COMPILES.get() or is_large(values, lags))


def in_job(compiles: bool, function: Callable[..., T], *arguments: object) -> T:
    """Run a task on another thread or process as its job runs."""
    with _job(compiles):
        return function(*arguments)


@contextmanager
def _job(compiles: bool) -> Iterator[None]:
    before = COMPILES.get()
    try:
        COMPILES.set(compiles)
        with interruptible() if compiles else nullcontext():
            yield
    finally:
        COMPILES.set(before)


class Kernel(Generic[P, T]):
    """A loop for numba. A small job runs the plain function instead, if there is one."""

    def __init__(self, loop: Callable[P, T], plain: Callable | None) -> None:
        self.loop, self.plain = loop, plain
        self._compiled: Callable | None = None
        _note_source(loop)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if COMPILES.get():
            return shielded(self._call_compiled, args, kwargs)
        if self.plain is None:
            with interruptible():
                return shielded(self._call_compiled, args, kwargs)
        with np.errstate(all="ignore"):
            return self.plain(*args, **kwargs)

    def _call_compiled(self, args: tuple, kwargs: dict) -> T:
        if self._compiled is None:
            with _LOCK:
                self._compiled = self._compiled or _compiled(self.loop)
        return self._compiled(*args, **kwargs)


def kernel(plain: Callable) -> Callable[[Callable[P, T]], Kernel[P, T]]:
    return lambda loop: Kernel(loop, plain)


def compiled(loop: Callable[P, T]) -> Kernel[P, T]:
    """Mark a loop that every job compiles."""
    return Kernel(loop, None)


def subkernel(loop: Callable[P, T]) -> Callable[P, T]:
    """Compile only into the kernels that call it, which is quicker. Python runs it as it is."""
    _note_source(loop)

    @before_compiling
    def register() -> None:
        from numba.extending import register_jitable

        register_jitable(**_options(loop))(loop)

    return loop


def before_compiling(preparation: Callable[[], object]) -> None:
    """Put work off until the first compilation, so that a small job need not import numba."""
    _note_source(preparation)
    _PREPARATIONS.append(preparation)


def _note_source(function: Callable) -> None:
    """Read a function's file as it is imported, since an upgrade may replace it under a process."""
    if function.__module__ not in _SOURCES:
        with suppress(OSError):  # numba caches nothing that has no file.
            source = Path(function.__code__.co_filename).read_bytes()
            _SOURCES[function.__module__] = hashlib.sha256(source).hexdigest()


def _options(loop: Callable) -> dict[str, Any]:
    return _OPTIONS | {"fastmath": False} if loop.__module__ in _IN_ORDER else _OPTIONS


def _compiled(loop: Callable) -> Callable:
    import numba

    from darts_cnc._runtime.cache import keep_on_disk

    _announce_compiling()
    while _PREPARATIONS:
        _PREPARATIONS.pop()()
    compiled = numba.njit(nogil=True, **_options(loop))(loop)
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
