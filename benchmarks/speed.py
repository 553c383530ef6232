"""Speed and memory against peers, in one run on the same cores. Run: make bench-speed

"× floor" is our time over that of the bare operations of one least-squares fit of both stages, the
neighbour search and the forecasts, at the rate that matrix multiplication reached in the same run.
"Second core" is our time on one core over that on two. The sides take turns, up to seven times.
"""

import argparse
import os
import time
from functools import cache
from unittest import mock

import numpy as np
from sklearn.neighbors import NearestNeighbors

from benchmarks import suite, synthetic
from benchmarks.compare import folder_of
from benchmarks.panels import ALIGNED
from benchmarks.report import ROOT, machine, run_job, show
from benchmarks.speed_start import compiling, first_script
from benchmarks.speed_works import GROWING, GROWING_RICH, WORKS
from darts_cnc import CnCModel, metrics
from darts_cnc._numerics import graph

LABELS = {
    "retrain": "la_speed, 50 refits",
    "first": "First script, 50 × 365",
    "scores": "`backtest`, 2,000 × 4 windows",
    "refits": "12 refits, 50 × 730",
    "past": "50 past covariates, 100 × 730",
    "table": "Table in and out, `m5_daily`",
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


@cache
def measure(name: str, side: str, repeats: int = 3) -> dict:
    if side == "lightgbm":
        return run_job("benchmarks.peer_lightgbm", name, "l2", 3)["l2"]
    return run_job("benchmarks.speed_job", name, side, repeats)


def label(name: str, side: str) -> str:
    work = WORKS[name]
    shown = LABELS.get(name) or work.real or "{:,} × {:,}".format(*work.shape)
    return f"{shown}, {'with covariates' if work.mode == 'rich' else side}"


def mebibytes(result: dict) -> str:
    return f"{result['added'] / 2**20:,.0f}" if "added" in result else ""


@cache
def multiply_rate() -> float:
    a, best = np.ones((2000, 2000)), np.inf
    b = a.copy()
    for _ in range(5):
        began = time.perf_counter()
        a @ b
        best = min(best, time.perf_counter() - began)
    return 2 * 2000**3 / best


def over_floor(result: dict) -> str:
    return f"{result['seconds'] * multiply_rate() / result['operations']:,.0f}"


def in_turns(name: str, side: str, peer: str = "") -> dict:
    return run_job("benchmarks.speed_job", name, side, "turns", peer)


def second_core(result: dict) -> str:
    return f"{result['one core'] / result['seconds']:.2f}×"


def everyday() -> None:
    """The first script's floor and second core are those of its fit and forecast alone."""
    linear, rows = "`LinearRegressionModel`", []
    for name, peer, shown in [
        ("first", "", linear),
        ("scores", "forecasts", "Our `historical_forecasts`"),
        ("refits", "linear", linear),
        ("past", "5", "Our fit with 5"),
        ("table", "mlforecast", "mlforecast's LightGBM"),
    ]:
        result = in_turns(name, "50" if name == "past" else "default", peer)
        ours, theirs = (result["seconds"], result["peer"]) if peer else first_script()
        cells = [f"{ours:.2f}", shown, f"{theirs:.2f}", f"{ours / theirs:.2f}×"]
        rows.append([LABELS[name], *cells, over_floor(result), second_core(result)])
    header = ["Work", "Ours, s", "Peer", "Peer, s", "Of its time", "× floor", "Second core"]
    show("Everyday work", header, rows)


def tasks() -> None:
    rows, ratios = [], []
    for name in suite.TASKS:
        result = in_turns(f"suite_{name}", "default", "squared")
        ratios.append(result["peer"] / result["seconds"])
        cells = [f"{result['seconds']:.2f}", f"{result['peer']:.2f}", f"{ratios[-1]:.1f}×"]
        rows.append([f"`{name}`", *cells, over_floor(result), second_core(result)])
    header = ["Task", "Ours, s", "LightGBM, s", "Faster", "× floor", "Second core"]
    show("The suite's last windows", header, rows)
    first, others = (np.exp(np.log(part).mean()) for part in (ratios[:12], ratios[12:]))
    print(f"\nGeometric mean: {first:.1f}× on the first twelve, and {others:.1f}× on the others")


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
        rows.append(
            [
                label(name, side),
                *_stage_cells(measure(name, side)),
                second_core(in_turns(name, side)),
            ]
        )

    header = ["Work", *_STAGE_HEADER, "Second core"]
    show(f"Seconds by stage; matrix multiplication runs at {rate / 1e9:.0f} GFLOP/s", header, rows)


_STAGE_HEADER = ["Read, stage 1", "Stage 2", "Tuning", "Stage 3", "Forecast, write", "× floor"]


def _stage_cells(result: dict) -> list[str]:
    local, cluster, tune, conquer = (
        result["stages"].get(k, 0) for k in ("local", "cluster", "tune", "conquer")
    )
    seconds = [local, cluster, tune, conquer - tune, result["seconds"] - local - cluster - conquer]
    return [*(f"{part:.2f}" for part in seconds), over_floor(result)]


def scaling() -> None:
    rows, cases = [], [(name, side, "wide") for side in ("stock", "default") for name in GROWING]
    cases += [(name, "default", "rich") for name in GROWING_RICH]
    for name, side, smallest in cases:
        base = measure(smallest, side)
        result = base if name == smallest else measure(name, side, repeats=1)
        growth = [f"{result[key] / base[key]:.1f}×" for key in ("seconds", "added")]
        sizes = [mebibytes(result), growth[1], f"{result['peak'] / 2**30:.1f}"]
        rows.append(
            [
                label(name, side),
                f"{result['seconds']:.1f}",
                growth[0],
                *sizes,
                *_stage_cells(result),
            ]
        )
    show(
        "Scaling",
        ["Work", "Seconds", "Growth", "MiB added", "Growth", "Peak GiB", *_STAGE_HEADER],
        rows,
    )


def million() -> None:
    rows = []
    for version, folder in ("0.2.0", folder_of("22150ab")), ("This", ROOT):
        path = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
        result = run_job("benchmarks.speed_release", 1_000_000, 200, env=path)
        rows.append([version, f"{result['seconds']:.0f}", f"{result['peak'] / 2**30:.1f}"])
    show("A million series of 200 steps", ["Version", "Seconds", "Peak GiB"], rows)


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


PARTS = {
    part.__name__: part
    for part in (everyday, tasks, compiling, peers, stages, scaling, million, neighbours)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    print(machine())
    for part in parser.parse_args().parts:
        PARTS[part]()
