"""Letting a task reuse the memory that it frees."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from darts_cnc._runtime.threads import Shared

# Glibc's names for `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_USUAL_MMAP = 128 << 10
_MOST_MMAP = 32 << 20


@contextmanager
def _reusing() -> Iterator[None]:
    """Let a task reuse freed memory.

    Dask sets MALLOC_TRIM_THRESHOLD_ on its workers. glibc then gets each array anew from the
    system, which nearly doubles the time of a fit. So a task runs with the thresholds that glibc
    would come to by itself, and hands back what is free when it ends.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    ours = trim.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not ours or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, _MOST_MMAP)
    libc.mallopt(_TRIM_THRESHOLD, 2 * _MOST_MMAP)
    try:
        yield
    finally:
        libc.mallopt(_MMAP_THRESHOLD, _USUAL_MMAP)
        libc.mallopt(_TRIM_THRESHOLD, int(trim))
        libc.malloc_trim(0)


REUSING_MEMORY = Shared(_reusing)
