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
from functools import wraps

import numpy as np
import psutil

from benchmarks import synthetic
from benchmarks.speed_works import WORKS
from darts_cnc import _pipeline
from darts_cnc._stages.shrinkage import ShrinkageStage

REPEATS, PATIENCE = 3, 60  # No further repeat starts after this many seconds.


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

    stages = {
        "prepare": "local",
        "fit_local": "local",
        "cluster": "cluster",
        "fit_clusters": "conquer",
    }
    targets = [(_pipeline, name, label) for name, label in stages.items()]
    targets += [(_pipeline.FitInput, "of", "local")]
    for owner, name, label in [*targets, (ShrinkageStage, "tuned", "tune")]:
        setattr(owner, name, timed(getattr(owner, name), label))
    return spent


def gain_of_cores(run) -> float:
    """One core and all of them take turns, so that a drift in the machine's speed cancels."""
    pairs = []
    run(1)
    while len(pairs) < 5 and np.sum(pairs) < PATIENCE / 4:
        pairs.append([timeit.timeit(lambda k=k: run(k), "gc.enable()", number=1) for k in (1, -1)])
    return float(np.median([one / every for one, every in pairs]))


def main(name: str, side: str, repeats: str = str(REPEATS), mode: str = "") -> None:
    warnings.simplefilter("ignore")
    work = WORKS[name]
    if side == "svr":
        print(json.dumps({"seconds": work.svr_seconds(), "repeats": 1}))
        return
    synthetic.compile_loops()
    work.job(side, most=2 if side == "loop" else 20).run(-1)
    job = work.job(side)
    if mode == "cores":
        print(json.dumps(gain_of_cores(job.run)))
        return
    spent, memory, runs = watch_stages(), PeakMemory(), []
    while len(runs) < int(repeats) and sum(seconds for seconds, _ in runs) < PATIENCE:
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
