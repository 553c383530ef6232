"""Whole scripts, each in a new process."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.report import show

SCRIPT = """
import numpy as np, pandas as pd
from darts import TimeSeries
{imports}
rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=365)
sales = rng.poisson(rng.uniform(5, 50, ({n}, 1)) * (1 + 0.5 * (days.dayofweek > 4))) * 1.0
series = [TimeSeries.from_times_and_values(days, x, columns=[str(k)]) for k, x in enumerate(sales)]
{model}.fit(series).predict(28, series)
"""
OURS = {"imports": "from darts_cnc import CnCModel", "model": "CnCModel()"}
LINEAR = {
    "imports": "from darts.models import LinearRegressionModel",
    "model": "LinearRegressionModel(lags=14)",
}
ROUNDS = 7


def seconds(side: dict, n: int, cache: str) -> float:
    began, script = time.perf_counter(), SCRIPT.format(n=n, **side)
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    return time.perf_counter() - began


def first_script() -> tuple[float, float]:
    """Median seconds of ours and of Darts' linear model. They take turns, with an empty cache."""
    pairs = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            pairs.append([seconds(side, 50, cache) for side in (OURS, LINEAR)])
    return tuple(np.median(pairs, axis=0))


def compiling() -> None:
    pairs = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            pairs.append([seconds(OURS, 500, cache) for _ in range(2)])
    first, later = np.median(pairs, axis=0)
    header = ["Empty cache, s", "Next process, s", "Ratio"]
    cells = [f"{first:.1f}", f"{later:.1f}", f"{first / later:.1f}×"]
    show("The first script on 500 series", header, [cells])
