"""Chronos-2 on one task of the suite. It runs in a process of its own, and saves its quantiles.

The model is ``amazon/chronos-2`` (Ansari et al., 2025), which is downloaded on first use. It gets
the task's covariates, but no holidays. It is slow on a CPU, so on a large task it forecasts only
a seeded sample of the series.
"""

import json
import sys
import time

import numpy as np

from benchmarks import suite

MODEL, CONTEXT, PATCH = "amazon/chronos-2", 2048, 16
BATCH = 100  # series and covariates that attend to each other, as the model's authors advise
# A limit on work: the model reads so many patches of a task in about three minutes on two cores.
MOST_PATCHES, LEAST_SERIES = 100_000, 12


def sample_rows(table: suite.Table) -> np.ndarray:
    """Return the rows of the series that are forecast. They are the same in all windows."""
    task = table.task
    steps = np.minimum((~np.isnan(table.values)).sum(1), CONTEXT).mean() + task.horizon
    patches = task.windows * (1 + len(task.covariates)) * steps / PATCH
    count = max(int(MOST_PATCHES / patches), LEAST_SERIES)
    return np.sort(np.random.default_rng(0).permutation(len(table.names))[:count])


def model_input(table: suite.Table, row: int, origin: int) -> dict:
    """Return one series from its first value to the origin, with its covariates."""
    first, task = max(np.isnan(table.values[row]).argmin(), origin - CONTEXT), table.task
    past, future = table.covariates[row, first:origin], table.covariates[row, origin:]
    return {
        "target": table.values[row, first:origin],
        "past_covariates": dict(zip(task.covariates, past.T)),
        "future_covariates": dict(zip(task.covariates, future[: task.horizon].T)),
    }


def main(name: str, windows: str, path: str) -> None:
    import torch
    from chronos import Chronos2Pipeline

    # Half precision takes seven times as long on a processor that has no instructions for it.
    pipeline = Chronos2Pipeline.from_pretrained(MODEL, dtype=torch.float32)
    table, began = suite.table(name), time.perf_counter()
    origins, sample = table.origins(windows == "real"), sample_rows(table)
    forecasts = np.full((*table.truth(origins).shape, len(suite.LEVELS)), np.nan)
    for window, origin in zip(forecasts, origins):
        rows = np.intersect1d(sample, table.started(origin))
        quantiles, _ = pipeline.predict_quantiles(
            [model_input(table, row, origin) for row in rows],
            prediction_length=table.task.horizon,
            quantile_levels=suite.LEVELS,
            batch_size=BATCH,
            cross_learning=True,
        )
        window[rows] = [one[0].float().numpy() for one in quantiles]
    np.save(path, forecasts)
    print(json.dumps(time.perf_counter() - began))


if __name__ == "__main__":
    main(*sys.argv[1:])
