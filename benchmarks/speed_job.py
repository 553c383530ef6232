"""One measurement of `benchmarks.speed`, in a process of its own. It prints JSON."""

import ctypes
import gc
import json
import sys
import threading
import time
import timeit
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial, wraps

import numpy as np
import psutil

from benchmarks import synthetic
from benchmarks.speed_works import WORKS
from darts_cnc import model as model_module
from darts_cnc._default.stage import DefaultStage
from darts_cnc._driver.fitting import Driver
from darts_cnc._driver.preparing import FitInput

ROUNDS, PATIENCE = 7, 45  # No further repeat starts after this many seconds.


class PeakMemory(threading.Thread):
    """The largest resident size of this process, sampled every 10 ms."""

    def __init__(self):
        super().__init__(daemon=True)
        gc.collect()
        with suppress(OSError):  # Or memory that is already free would hide what the work needs.
            ctypes.CDLL("libc.so.6").malloc_trim(0)
        self.before = self.peak = psutil.Process().memory_info().rss
        self.start()

    def run(self):
        process = psutil.Process()
        while True:
            self.peak = max(self.peak, process.memory_info().rss)
            time.sleep(0.01)


def watch_stages() -> Counter:
    spent = Counter()

    def timed(function, label):
        @wraps(function)
        def wrapper(*args, **kwargs):
            began = time.perf_counter()
            result = function(*args, **kwargs)
            spent[label] += time.perf_counter() - began
            return result

        return wrapper

    for owner, name, label in [
        (FitInput, "of", "local"),
        (model_module, "prepare", "local"),
        (Driver, "fit_local", "local"),
        (Driver, "cluster", "cluster"),
        (Driver, "fit_clusters", "conquer"),
        (DefaultStage, "with_prior", "tune"),
    ]:
        setattr(owner, name, timed(getattr(owner, name), label))
    return spent


def in_turns(*runs) -> list[float]:
    """Median seconds. The runs take turns, so that a drift in the machine's speed cancels."""
    rounds = []
    while len(rounds) < ROUNDS and np.sum(rounds) < PATIENCE:
        rounds.append([timeit.timeit(run, "gc.enable()", number=1) for run in runs])
    return np.median(rounds, axis=0).tolist()


def compared(work, job, peer: str) -> dict:
    """All cores against one, and against the peer if there is one."""
    runs = {"seconds": partial(job.run, -1), "one core": partial(job.run, 1)}
    runs |= {"peer": partial(work.job(peer).run, -1)} if peer else {}
    return dict(zip(runs, in_turns(*runs.values()))) | {"operations": job.operations()}


def main(name: str, side: str, mode: str, peer: str = "") -> None:
    """``mode`` is "turns", or a number of repeats."""
    warnings.simplefilter("ignore")
    work = WORKS[name]
    if side == "svr":
        print(json.dumps({"seconds": work.svr_seconds(), "repeats": 1}))
        return
    synthetic.compile_loops()
    work.job(side, most=2 if side == "loop" else 20).run(-1)
    job = work.job(side)
    if mode == "turns":
        print(json.dumps(compared(work, job, peer)))
        return
    spent, memory, runs = watch_stages(), PeakMemory(), []
    while len(runs) < int(mode) and sum(seconds for seconds, _ in runs) < PATIENCE:
        spent.clear()
        began = time.perf_counter()
        job.run(-1)
        runs.append((time.perf_counter() - began, dict(spent)))
    seconds, stages = sorted(runs, key=lambda one: one[0])[(len(runs) - 1) // 2]
    result = {"seconds": seconds, "repeats": len(runs), "stages": stages}
    result |= {"added": memory.peak - memory.before, "peak": memory.peak}
    print(json.dumps(result | {"shape": job.shape, "operations": job.operations()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
