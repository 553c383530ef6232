"""Running batches of work on threads, processes or the user's joblib backend."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import joblib
import numpy as np
from joblib.parallel import ThreadingBackend, get_active_backend
from tqdm.auto import tqdm

from darts_cnc._runtime.threads import one_thread

T = TypeVar("T")

# A worker process takes seconds to import Darts, so less work than this stays in this process.
_SECONDS_WORTH_PROCESSES = 15.0
QUIET_SECONDS = 10.0  # after which work shows its progress unasked


def split(costs: np.ndarray, budget: float) -> list[slice]:
    """Cut consecutive items into runs that cost about ``budget`` each."""
    if not len(costs):
        return []
    run = (np.cumsum(costs) - costs) // budget
    cuts = [0, *(np.flatnonzero(np.diff(run)) + 1).tolist(), len(costs)]
    return [slice(a, b) for a, b in zip(cuts, cuts[1:])]


_cores = cache(joblib.cpu_count)  # It reads several files.


def _backend_is_users() -> bool:
    return not isinstance(get_active_backend(prefer="threads")[0], ThreadingBackend)


@dataclass(frozen=True)
class Runner:
    """Maps a function over tasks, in order. Tasks are argument tuples, built only when due."""

    n_jobs: int = 1
    verbose: bool | None = False  # None shows the progress of a user's model, once that takes long

    def threads(self, function: Callable[..., T], tasks: Iterable[tuple], count: int) -> list[T]:
        """Run on threads of this process, whatever the backend: the tasks may share memory."""
        return list(self._on_threads(function, tasks, count))

    def numeric(
        self, function: Callable[..., T], tasks: Iterable[tuple], count: int, title: str
    ) -> Iterator[T]:
        """Run work that releases the GIL: on threads, unless the user chose a backend."""
        users = _backend_is_users()
        results = (
            self._on_joblib(function, tasks) if users else self._on_threads(function, tasks, count)
        )
        return self._with_bar(results, count, title) if self.verbose else results

    def sharing(
        self, function: Callable[..., T], tasks: Iterable[tuple], count: int, title: str
    ) -> Iterator[T]:
        """Run the forecasts of a model that all tasks share: on threads, which need no copy."""
        return self._with_bar(self._on_threads(function, tasks, count), count, title)

    def models(
        self, function: Callable[..., T], tasks: Iterable[tuple], count: int, title: str
    ) -> Iterator[T]:
        """Run Python-bound work: here while it is quick, then in worker processes."""
        if _backend_is_users():
            return self._with_bar(self._on_joblib(function, tasks), count, title)
        return self._with_bar(self._here_then_processes(function, iter(tasks), count), count, title)

    @property
    def workers(self) -> int:
        return max(_cores() + 1 + self.n_jobs, 1) if self.n_jobs < 0 else self.n_jobs

    def bar(self, count: int | None, title: str, form: str | None = None) -> tqdm:
        delay = 0 if self.verbose else QUIET_SECONDS
        off = self.verbose is False
        return tqdm(total=count, desc=title, delay=delay, disable=off, miniters=0, bar_format=form)

    @contextmanager
    def watching(self, title: str, count: int | None, done: Callable[[], int]) -> Iterator[None]:
        """Show the time of one long piece of work, and how much is ``done`` of any ``count``."""
        finished = threading.Event()

        def watch() -> None:
            with self.bar(count, title, None if count else "{desc}: {elapsed}") as bar:
                while not finished.wait(1.0):
                    bar.update(done() - bar.n)
                bar.update(done() - bar.n)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()

    def _with_bar(self, results: Iterator[T], count: int, title: str) -> Iterator[T]:
        with self.bar(count, title) as bar:
            for result in results:
                bar.update()
                yield result

    def _on_joblib(self, function: Callable[..., T], tasks: Iterable[tuple]) -> Iterator[T]:
        streams = get_active_backend()[0].supports_return_generator
        parallel = joblib.Parallel(self.n_jobs, return_as="generator" if streams else "list")
        yield from parallel(joblib.delayed(function)(*task) for task in tasks)

    def _on_threads(
        self, function: Callable[..., T], tasks: Iterable[tuple], count: int
    ) -> Iterator[T]:
        workers = min(self.workers, count)
        with one_thread() if count > 1 else nullcontext():
            if workers <= 1:
                yield from (function(*task) for task in tasks)
                return
            # joblib's thread pool polls every 10 ms, which is as long as a whole small fit.
            with ThreadPoolExecutor(workers) as pool:
                running: deque[Future[T]] = deque()
                for task in tasks:
                    running.append(pool.submit(function, *task))
                    if len(running) > workers + 1:
                        yield running.popleft().result()
                yield from (future.result() for future in running)

    def _here_then_processes(
        self, function: Callable[..., T], tasks: Iterator[tuple], count: int
    ) -> Iterator[T]:
        quickest = np.inf
        for done, task in enumerate(tasks, 1):
            start = time.perf_counter()
            yield function(*task)
            quickest = min(quickest, time.perf_counter() - start)
            left = count - done
            if self.workers > 1 and left > 1 and quickest * left > _SECONDS_WORTH_PROCESSES:
                yield from self._on_joblib(function, tasks)
