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
from dataclasses import dataclass
from functools import wraps

import numpy as np
import psutil
from darts import concatenate
from darts.models import LinearRegressionModel
from sklearn.svm import LinearSVR

from benchmarks import panels, synthetic
from benchmarks.loop import DartsLoop
from benchmarks.panels import PROTOCOLS, Protocol
from darts_cnc import CnCModel, _pipeline, paper
from darts_cnc._stages.shrinkage import ShrinkageStage

REPEATS, PATIENCE = 3, 60  # No further repeat starts after this many seconds.
SVR_SERIES = 2


@dataclass(frozen=True)
class Work:
    protocol: Protocol
    real: str | None = None
    shape: tuple[int, int, str] | None = None
    mode: str = "backtest"  # or "predict", or "retrain"

    def series(self) -> list:
        return panels.load(self.real) if self.real else synthetic.panel(*self.shape)


def short(n: int, length: int) -> Work:
    return Work(Protocol(list(range(1, 15)), 14, 1, 7), shape=(n, length, "D"), mode="predict")


WORKS = {name: Work(PROTOCOLS[name], name) for name in panels.ALIGNED} | {
    "long": Work(
        Protocol([-lag for lag in paper.HOURLY_LAGS], 24, 7, 24), shape=(370, 25_968, "h")
    ),
    "retrain": Work(Protocol(PROTOCOLS["la_speed"].back, 3, 50, 1), "la_speed", mode="retrain"),
    "wide": short(20_000, 500),
    "wider": short(200_000, 500),
    "longer": short(20_000, 5_000),
    "million": short(1_000_000, 200),
}


def ours(work: Work, series: list, train: list, stage, n_jobs: int) -> None:
    protocol = work.protocol
    model = CnCModel(protocol.lags, local_model=stage, cluster_model=stage, n_jobs=n_jobs)
    if work.mode == "retrain":
        protocol.backtest(model, series, retrain=True)
    elif work.mode == "predict":
        model.fit(series).predict(protocol.horizon)
    else:
        protocol.backtest(model.fit(train), series)


def loop(work: Work, series: list, train: list) -> None:
    protocol, model = work.protocol, DartsLoop(work.protocol.lags)
    if work.mode == "retrain":
        for back in range(protocol.held_out, 0, -protocol.horizon):
            model.fit([one[:-back] for one in series]).predict(protocol.horizon)
    elif work.mode == "predict":
        model.fit(series).predict(protocol.horizon)
    else:
        model.fit(train).backtest(series, protocol)


def svr_seconds(work: Work, series: list) -> float:
    """Both stages of the paper's recipe for a few series, scaled to all. Its tuning is left out.

    ``C`` is the middle of the paper's grid.
    """
    x = concatenate(work.protocol.train(series[:10]), axis=1).values()
    x, lags = (x - x.mean(0)) / x.std(0), np.array(work.protocol.lags)
    features = x[np.arange(-lags[0], len(x))[:, None] + lags]
    began = time.perf_counter()
    for k in range(SVR_SERIES):
        for columns in (features[:, :, k], features.reshape(len(features), -1)):
            LinearSVR(C=0.01, max_iter=1000, random_state=0).fit(columns, x[-lags[0] :, k])
    return (time.perf_counter() - began) * len(series) / SVR_SERIES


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
    while len(pairs) < 5 and np.sum(pairs) < PATIENCE / 4:
        pairs.append([timeit.timeit(lambda k=k: run(k), "gc.enable()", number=1) for k in (1, -1)])
    return float(np.median([one / every for one, every in pairs]))


def main(name: str, side: str, repeats: str = str(REPEATS), mode: str = "") -> None:
    warnings.simplefilter("ignore")
    work = WORKS[name]
    series = work.series()
    if side == "svr":
        print(json.dumps({"seconds": svr_seconds(work, series), "repeats": 1}))
        return

    def inputs(given: list) -> tuple:
        return work, given, work.protocol.train(given) if work.mode == "backtest" else given

    def run(given: tuple, cores: int = -1) -> None:
        if side == "loop":
            loop(*given)
        else:
            ours(*given, LinearRegressionModel if side == "stock" else None, cores)

    run(inputs([one[-1500:] for one in series[: 2 if side == "loop" else 20]]))
    given = inputs(series)
    if mode == "cores":
        print(json.dumps(gain_of_cores(lambda cores: run(given, cores))))
        return
    spent, memory, runs = watch_stages(), PeakMemory(), []
    while len(runs) < int(repeats) and sum(seconds for seconds, _ in runs) < PATIENCE:
        spent.clear()
        began = time.perf_counter()
        run(given)
        runs.append((time.perf_counter() - began, dict(spent)))
    seconds, stages = sorted(runs, key=lambda one: one[0])[(len(runs) - 1) // 2]
    result = {"seconds": seconds, "repeats": len(runs), "stages": stages}
    result |= {"added": memory.peak - memory.before, "peak": memory.peak}
    print(json.dumps(result | {"shape": [len(series), len(series[0])]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
