"""Running tasks on Dask's current scheduler, with progress, and bringing their warnings back."""

import ctypes
import os
import platform
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from tqdm.auto import tqdm

from darts_cnc._runtime.call import Call, Caveats
from darts_cnc._runtime.runner import QUIET_SECONDS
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


# Tasks on the threads of one process share Python's warning filters, and so one record.
_RECORD = Shared(lambda: warnings.catch_warnings(record=True))


def call(function: Callable, *arguments: object) -> Delayed:
    return dask.delayed(function)(*arguments)


def whole(value: object) -> Delayed:
    """Wrap a value so that Dask sends it once, and does not look into it."""
    return dask.delayed(value, traverse=False)


def persisted(tasks: Sequence[Delayed], title: str) -> list[Delayed]:
    """Compute the tasks and leave their results on the workers. Any error is raised here."""
    keys = {task.key for task in tasks}
    with tqdm(total=len(keys), desc=title, delay=QUIET_SECONDS) as bar:
        if not hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info"):
            with Callback(posttask=lambda key, *_: bar.update(key in keys)):
                return list(dask.persist(*tasks))
        from distributed import as_completed, futures_of

        kept = list(dask.persist(*tasks))
        for future in as_completed(futures_of(kept)):
            if future.status in ("error", "cancelled"):
                future.result()
            bar.update()
        return kept


def computed(tasks: Sequence[Delayed], title: str) -> list:
    return list(dask.compute(*persisted(tasks, title)))


@dataclass(frozen=True)
class Outcome:
    value: Any
    caveats: Caveats
    warned: set[tuple[type[Warning], str]]  # by other libraries


def watched(function: Callable, *arguments: object) -> Outcome:
    """Run a task whose first argument is a `Call`."""
    own = Call()
    with REUSING_MEMORY, _RECORD as record:
        value = function(own, *arguments)
        return Outcome(value, own.caveats, {(w.category, str(w.message)) for w in record or ()})


class Report:
    """All that one call has to tell the user, each thing once."""

    def __init__(self) -> None:
        self.caveats = Caveats()
        self._warned: set[tuple[type[Warning], str]] = set()

    def run(self, function: Callable, tasks: Sequence[tuple], title: str) -> list[Delayed]:
        """Run the tasks, and return their values, which stay on the workers.

        Each task has other series.
        """
        outcomes = persisted([call(watched, function, *task) for task in tasks], title)
        caveats = Caveats()
        for found, warned in dask.compute(*(call(_messages, one) for one in outcomes)):
            caveats.extend(found)
            self._warned |= warned
        caveats.merge(self.caveats)
        self.caveats = caveats
        return [call(getattr, one, "value") for one in outcomes]

    def results(self, function: Callable, tasks: Sequence[tuple], title: str) -> list:
        return list(dask.compute(*self.run(function, tasks, title)))

    def warn(self) -> None:
        for category, text in sorted(self._warned, key=str):
            warnings.warn(text, category, stacklevel=3)
        self.caveats.warn()


def _messages(outcome: Outcome) -> tuple:
    return outcome.caveats, outcome.warned
