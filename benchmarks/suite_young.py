"""The errors of series that are cut to their last few steps, in the last window of a task."""

from dataclasses import replace

import numpy as np

from benchmarks import peers, suite
from benchmarks.report import show
from benchmarks.suite_accuracy import Run, fitted, inputs, window

HEADER = ["Task", "Steps", "Their mean", "LightGBM", "In `fit`", "New in `predict`"]
HEADER += ["No static covariates", "Not cut"]


def rows(name: str, run: Run) -> list[list]:
    whole = suite.table(name)
    origin = whole.origins(run.real)[-1]
    cut, young = suite.with_young(name, origin)
    older = cut.values.copy()
    older[np.concatenate(list(young.values()))] = np.nan

    def ours(table: suite.Table) -> np.ndarray:
        return window(table, origin, fitted(table, origin, point="median"))

    unaware = fitted(replace(cut, values=older), origin, point="median")
    setups = peers.LIGHTGBM if run.peers else ()
    in_fit = ours(cut)
    columns = [  # Each counts with the best of its forecasts.
        [np.nanmean(cut.values[:, :origin], 1, keepdims=True)],
        [peers.forecasts(name, setup, f"{run.windows}-young", run.limit)[0] for setup in setups],
        [in_fit],
        [window(cut, origin, unaware, **inputs(cut, origin))],
        [ours(replace(cut, static={})) if cut.static else in_fit],
        [ours(whole)],
    ]

    def cell(forecasts: list[np.ndarray], which: np.ndarray) -> str:
        errors = [np.abs(whole.scaled_errors(made[None], [origin])[0, which]) for made in forecasts]
        return f"{min(map(np.nanmean, errors)):.3f}" if errors else ""

    return [
        [f"`{name}`", length, *(cell(column, which) for column in columns)]
        for length, which in young.items()
    ]


def report(names: list[str], run: Run) -> None:
    found = [row for name in names if name in suite.YOUNG for row in rows(name, run)]
    show("MASE of young series, on the scale of their whole history", HEADER, found)
