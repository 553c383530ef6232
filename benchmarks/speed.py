"""Speed and memory against peers, in one run on the same cores. Run: make bench-speed"""

import argparse
import subprocess
import sys
import tempfile
import time
from functools import cache
from unittest import mock

import numpy as np
from sklearn.neighbors import NearestNeighbors

from benchmarks import synthetic
from benchmarks.panels import ALIGNED
from benchmarks.report import machine, run_job, show
from benchmarks.speed_job import WORKS
from darts_cnc import CnCModel, metrics
from darts_cnc._clustering import graph

LABELS = {
    "long": "370 × 25,968",
    "wide": "20,000 × 500",
    "wider": "200,000 × 500",
    "longer": "20,000 × 5,000",
    "million": "1,000,000 × 200",
    "retrain": "la_speed, 50 refits",
}
PEERS = {"loop": "Darts loop", "svr": "`LinearSVR`, scaled", "lightgbm": "LightGBM l2"}
ROWS = [
    ("long", "stock", "loop"),
    ("long", "default", "loop"),
    ("long", "default", "svr"),
    *((name, "default", "lightgbm") for name in ALIGNED),
    ("wide", "stock", "loop"),
    ("retrain", "stock", "loop"),
    ("nyc_taxi", "stock", "loop"),
]
FIRST_CALL = (
    "import time; t = time.perf_counter(); from darts_cnc import *; u = time.perf_counter();"
    "s = simulate(40, 4, 10, 500)[0]; v = time.perf_counter(); CnCModel(10).fit(s).predict(9);"
    "w = time.perf_counter(); CnCModel(10).fit(s).predict(9);"
    "print(u - t, w - v, time.perf_counter() - w)"
)


@cache
def measure(name: str, side: str, repeats: int = 3) -> dict:
    if side == "lightgbm":
        return run_job("benchmarks.peer_lightgbm", name, "l2", 3)["l2"]
    return run_job("benchmarks.speed_job", name, side, repeats)


def label(name: str, side: str) -> str:
    return f"{LABELS.get(name, name)}, {side}"


def mebibytes(result: dict) -> str:
    return f"{result['added'] / 2**20:,.0f}" if "added" in result else ""


def multiply_rate() -> float:
    a, best = np.ones((2000, 2000)), np.inf
    b = a.copy()
    for _ in range(5):
        began = time.perf_counter()
        a @ b
        best = min(best, time.perf_counter() - began)
    return 2 * 2000**3 / best


def operations(name: str, n: int, length: int) -> float:
    """For one least-squares fit of both stages by lagged products, the neighbours and forecasts."""
    work, m = WORKS[name], 10
    offsets, p = np.array([0, *work.protocol.back]), len(work.protocol.back)
    products = len(np.unique(np.abs(offsets[:, None] - offsets)))
    local = n * (2 * products * length + p**3 / 3)
    clusters = n / m * (2 * products * m * m * length + (m * p) ** 3 / 3 + 2 * m * (m * p) ** 2)
    neighbours = 2 * n * p * (n if n <= graph._LARGEST_EXACT else graph._BUCKET)
    fits = work.protocol.windows if work.mode == "retrain" else 1
    return fits * (local + neighbours + clusters) + 2 * n * m * p * work.protocol.held_out


def peers() -> None:
    rows, ratios = [], []
    for name, side, peer in ROWS:
        ours, theirs = measure(name, side), measure(name, peer)
        ratio, size = theirs["seconds"] / ours["seconds"], 8 * np.prod(ours["shape"])
        ratios += [ratio] * (peer == "lightgbm")
        cells = [
            f"{ours['seconds']:.2f}",
            PEERS[peer],
            f"{theirs['seconds']:,.1f}",
            f"{ratio:,.1f}×",
        ]
        rows.append(
            [
                label(name, side),
                *cells,
                f"{mebibytes(ours)} ({ours['added'] / size:.1f}×)",
                mebibytes(theirs),
            ]
        )
    header = [
        "Work",
        "Ours, s",
        "Peer",
        "Peer, s",
        "Faster",
        "Ours, MiB added (× panel)",
        "Peer, MiB",
    ]
    show("Against peers", header, rows)
    print(f"\nGeometric mean against LightGBM: {np.exp(np.log(ratios).mean()):.1f}×")


def stages() -> None:
    rate, rows = multiply_rate(), []
    for name, side in dict.fromkeys(row[:2] for row in ROWS):
        rows.append([label(name, side), *_stage_cells(name, measure(name, side), rate)])

    header = ["Work", *_STAGE_HEADER]
    show(f"Seconds by stage; matrix multiplication runs at {rate / 1e9:.0f} GFLOP/s", header, rows)


def cores() -> None:
    works = dict.fromkeys(row[:2] for row in ROWS)
    gains = {label(*work): run_job("benchmarks.speed_job", *work, 1, "cores") for work in works}
    show("All cores against one", ["Work", "Faster"], [[k, f"{v:.2f}×"] for k, v in gains.items()])


_STAGE_HEADER = ["Read, stage 1", "Stage 2", "Tuning", "Stage 3", "Forecast, write", "× floor"]


def _stage_cells(name: str, result: dict, rate: float) -> list[str]:
    local, cluster, tune, conquer = (
        result["stages"].get(k, 0) for k in ("local", "cluster", "tune", "conquer")
    )
    seconds = [local, cluster, tune, conquer - tune, result["seconds"] - local - cluster - conquer]
    floor = operations(name, *result["shape"]) / rate
    return [*(f"{part:.2f}" for part in seconds), f"{result['seconds'] / floor:.0f}"]


def scaling() -> None:
    rows, rate = [], multiply_rate()
    cases = [(name, side) for side in ("stock", "default") for name in ("wide", "wider", "longer")]
    for name, side in [*cases, ("million", "default")]:
        base = measure("wide", side)
        result = base if name == "wide" else measure(name, side, repeats=1)
        growth = [f"{result[key] / base[key]:.1f}×" for key in ("seconds", "added")]
        sizes = [mebibytes(result), growth[1], f"{result['peak'] / 2**30:.1f}"]
        rows.append(
            [
                label(name, side),
                f"{result['seconds']:.1f}",
                growth[0],
                *sizes,
                *_stage_cells(name, result, rate),
            ]
        )
    show(
        "Scaling",
        ["Work", "Seconds", "Growth", "MiB added", "Growth", "Peak GiB", *_STAGE_HEADER],
        rows,
    )


def neighbours() -> None:
    """What the buckets cost: neighbours missed, and accuracy against an exact search."""
    rows = []
    for n in (20_000, 100_000):
        series = synthetic.panel(n, 514, "D")
        train, errors = [one[:-14] for one in series], []
        for exact in (graph._LARGEST_EXACT, n):
            with mock.patch.object(graph, "_LARGEST_EXACT", exact):
                model = CnCModel(14).fit(train)
            errors.append(f"{metrics.wape(series, model.predict(14)):.3f}")
        points, bucket = graph.unit_length(model.local_coefs_), np.empty(n)
        for k, (members, _) in enumerate(graph.buckets(points, n // 10)):
            bucket[members] = k
        search = NearestNeighbors(n_neighbors=graph.NEIGHBOURS + 1).fit(points)
        asked = np.arange(0, n, n // 2000)
        found = bucket[search.kneighbors(points[asked])[1][:, 1:]] == bucket[asked, None]
        rows.append([f"{n:,}", f"{100 * found.mean():.0f}", *errors])
    show("Bucketed neighbours", ["Series", "Recall %", "WAPE, buckets", "WAPE, exact"], rows)


def first_call() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache_folder:
        for case in ("First process after an install", "Any later process"):
            command = ["env", f"NUMBA_CACHE_DIR={cache_folder}", sys.executable, "-c", FIRST_CALL]
            seconds = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()
            rows.append([case, *(f"{float(value):.2f}" for value in seconds)])
    show("Start-up, in seconds, on 40 × 500", ["Case", "Import", "First call", "Second call"], rows)


PARTS = {part.__name__: part for part in (peers, stages, cores, scaling, neighbours, first_call)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    print(machine())
    for part in parser.parse_args().parts:
        PARTS[part]()
