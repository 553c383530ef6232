"""A table with covariates that is larger than the workers' combined memory. Run: make bench-dask"""

import argparse
import json
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks import synthetic
from benchmarks.report import machine, run_job, show
from benchmarks.speed_job import PeakMemory
from benchmarks.synthetic import COVARIATES
from darts_cnc import CnCModel
from darts_cnc.distributed import DistributedCnCModel

WORKERS, LIMIT, PER_FILE, HORIZON = 2, 3 * 2**29, synthetic.PER_BLOCK, 14


def write_files(folder: Path, first: int, length: int) -> int:
    """Of the history and the future. Returns the bytes that the history takes in memory."""
    values, plans = synthetic.with_plans(PER_FILE, length + HORIZON, first)
    days = pd.date_range("2012-01-01", periods=length + HORIZON)
    columns = {
        "id": np.arange(first, first + PER_FILE).repeat(len(days)),
        "time": np.tile(days, PER_FILE),
    }
    table = pd.DataFrame(columns | dict(zip(COVARIATES, plans.reshape(-1, 2).T)))
    past = table["time"] < days[length]
    table[~past].to_parquet(folder / "future" / f"{first:09}.parquet", index=False)
    table = table.assign(value=values.ravel())[past]
    table.to_parquet(folder / "history" / f"{first:09}.parquet", index=False)
    return table.memory_usage(index=False).sum()


def in_memory(n: int, length: int) -> float:
    """Seconds for the fit of the same panel, once its series are built."""
    series, covariates = synthetic.planned_panel(n, length, HORIZON)
    synthetic.compile_loops()
    began = time.perf_counter()
    CnCModel(14, n_jobs=WORKERS).fit(series, future_covariates=covariates)
    return time.perf_counter() - began


def main(n: int, length: int) -> None:
    peer = run_job(
        "benchmarks.dask_scale", "--in-memory", "--thousands", n // PER_FILE, "--length", length
    )
    options = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": LIMIT}
    options |= {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
    ):
        history, future, forecasts = (Path(name, one) for one in ("history", "future", "forecasts"))
        for folder in history, future:
            folder.mkdir()
        files = [client.submit(write_files, Path(name), k, length) for k in range(0, n, PER_FILE)]
        size, memory, began = sum(client.gather(files)), PeakMemory(), time.perf_counter()
        model = DistributedCnCModel(CnCModel(14), future_cols=COVARIATES).fit(history)
        fitted = time.perf_counter()
        model.predict(HORIZON, future=future).to_parquet(forecasts)
        seconds, peak = (fitted - began, time.perf_counter() - fitted), memory.peak
        values = pd.read_parquet(forecasts, columns=["value"])["value"]
        if len(values) != HORIZON * n or not np.isfinite(values).all():
            raise SystemExit("The forecasts are incomplete.")
    print(machine())
    cells = {
        "Panel": f"{n:,} × {length:,}",
        "Table, GiB": f"{size / 2**30:.2f}",
        "Workers' limit, GiB": f"{WORKERS * LIMIT / 2**30:g}",
        "Fit, s": f"{seconds[0]:.0f}",
        "In memory, s": f"{peer:.0f}",
        "Ratio": f"{seconds[0] / peer:.2f}",
        "Forecast, s": f"{seconds[1]:.0f}",
        "Driver's peak, MiB": f"{peak / 2**20:.0f}",
        "Of that, added": f"{(peak - memory.before) / 2**20:.0f}",
    }
    show("Dask", list(cells), [list(cells.values())])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--thousands", type=int, default=85, help="of series")
    parser.add_argument("--length", type=int, default=1000)
    parser.add_argument("--in-memory", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    shape = PER_FILE * arguments.thousands, arguments.length
    if arguments.in_memory:
        print(json.dumps(in_memory(*shape)))
    else:
        main(*shape)
