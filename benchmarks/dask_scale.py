"""A table larger than the workers' combined memory, fitted and forecast. Run: make bench-dask"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks import synthetic
from benchmarks.report import machine, show
from benchmarks.speed_job import PeakMemory
from darts_cnc import CnCModel
from darts_cnc.distributed import DistributedCnCModel

WORKERS, LIMIT, PER_FILE = 2, 2**30, 1000


def write_file(folder: Path, first: int, length: int) -> int:
    """Returns the bytes that the file takes in memory."""
    table = pd.DataFrame(
        {
            "id": np.arange(first, first + PER_FILE).repeat(length),
            "time": np.tile(pd.date_range("2012-01-01", periods=length), PER_FILE),
            "value": synthetic.values(PER_FILE, length, 7, first).ravel(),
        }
    )
    table.to_parquet(folder / f"{first:09}.parquet")
    return table.memory_usage().sum()


def main(n: int, length: int) -> None:
    options = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": LIMIT}
    options |= {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        tempfile.TemporaryDirectory() as name,
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
    ):
        history, forecasts = Path(name, "history"), Path(name, "forecasts")
        history.mkdir()
        files = [client.submit(write_file, history, k, length) for k in range(0, n, PER_FILE)]
        size, memory, began = sum(client.gather(files)), PeakMemory(), time.perf_counter()
        model = DistributedCnCModel(CnCModel(14)).fit(history)
        fitted = time.perf_counter()
        model.predict(14).to_parquet(forecasts)
        seconds, peak = (fitted - began, time.perf_counter() - fitted), memory.peak
        values = pd.read_parquet(forecasts, columns=["value"])["value"]
        if len(values) != 14 * n or not np.isfinite(values).all():
            raise SystemExit("The forecasts are incomplete.")
    print(machine())
    header = [
        "Panel",
        "Table, GiB",
        "Workers' limit, GiB",
        "Fit, s",
        "Forecast, s",
        "Driver's peak, MiB",
        "Of that, added",
    ]
    row = [
        f"{n:,} × {length:,}",
        f"{size / 2**30:.2f}",
        WORKERS * LIMIT // 2**30,
        *(f"{s:.0f}" for s in seconds),
    ]
    show("Dask", header, [[*row, f"{peak / 2**20:.0f}", f"{(peak - memory.before) / 2**20:.0f}"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--thousands", type=int, default=100, help="of series")
    parser.add_argument("--length", type=int, default=1000)
    arguments = parser.parse_args()
    main(PER_FILE * arguments.thousands, arguments.length)
