"""The weekly job: launches beside the mean of their department, and updates beside fresh fits."""

import time

import numpy as np
import pandas as pd

from benchmarks import suite
from benchmarks.report import show
from benchmarks.suite_accuracy import Run, inputs
from darts_cnc import CnCModel, TableCnCModel

UPDATES = 11
# The steps in a week, and in a forecast.
WEEKLY = {"walmart": (1, 13), "rossmann": (7, 28)}
RECENT = 52  # weeks, over which the flat baseline averages


def launches(run: Run) -> None:
    """Hide a tenth of the `walmart` series whole, and forecast them from store and department."""
    table = suite.table("walmart")
    (origin,), horizon = table.origins(run.real), table.task.horizon
    ids = pd.Series(table.names).str.extract(r"s(?P<store>\d+)_d(?P<department>\d+)").astype(int)
    long = ids.loc[ids.index.repeat(len(table.index))].assign(
        time=np.tile(table.index, len(ids)),
        value=table.values.ravel(),
        holiday=table.covariates.ravel(),
    )
    step = np.tile(np.arange(len(table.index)), len(ids))
    found: dict[str, list] = {}
    for seed in range(run.seeds):
        selling = np.flatnonzero(~np.isnan(table.values[:, origin : origin + horizon]).any(1))
        hidden = np.sort(np.random.default_rng(seed).permutation(selling)[: len(ids) // 10])
        known, actual = ~long.index.isin(hidden), table.values[hidden, origin : origin + horizon]
        history = long[known & (step < origin) & long["value"].notna()]
        wanted = long.index.isin([*hidden, *history.index.unique()])
        plans = long[wanted & (step >= origin)].assign(holiday=lambda t: t["holiday"].fillna(0))

        others = np.setdiff1d(np.arange(len(ids)), hidden)
        weeks = pd.DataFrame(table.values[others, :origin]).groupby(
            ids["department"][others].values
        )
        means = weeks.mean().reindex(ids["department"][hidden]).to_numpy()
        made = {
            "The department's mean of the last year": np.nanmean(means[:, -RECENT:], 1)[:, None],
            "The department's mean a year before": means[:, -RECENT : horizon - RECENT],
        }
        bands = dict.fromkeys(made)
        for point in "mean", "median":
            model = CnCModel(point=point, quantiles=[0.1, 0.9])
            model = TableCnCModel(model, id_col=list(ids), future_cols="holiday").fit(history)
            own = ids.loc[hidden].merge(model.predict(horizon, future=plans))
            values = own.iloc[:, -3:].to_numpy().T.reshape(3, *actual.shape)
            made[f"TableCnCModel, {point}"], bands[f"TableCnCModel, {point}"] = (
                values[0],
                values[1:],
            )
        for name, forecasts in made.items():
            errors, band = np.nan_to_num(forecasts) - actual, bands[name]
            covered = np.nan if band is None else ((band[0] <= actual) & (actual <= band[1])).mean()
            total = np.abs(actual).sum()
            found.setdefault(name, []).append(
                [np.abs(errors).sum() / total, errors.sum() / total, covered]
            )
    rows = [
        [name, *("" if np.isnan(x) else f"{100 * x:.1f}" for x in np.mean(scores, 0))]
        for name, scores in found.items()
    ]
    show("Launches on `walmart`", ["Forecast", "WAPE", "Bias %", "80% coverage"], rows)


def updates(name: str, run: Run) -> list[str]:
    """Refit every week, afresh and by `update`. The last forecast ends where the windows do."""
    (week, horizon), table = WEEKLY[name], suite.table(name)
    end = table.origins(run.real)[-1] + table.task.horizon
    origins = (end - horizon - week * np.arange(UPDATES + 1)[::-1]).tolist()
    forecasts = np.full((2, len(origins), *table.values.shape), np.nan, np.float32)
    seconds, kept = np.zeros((2, len(origins))), CnCModel(point="median")
    for k, origin in enumerate(origins):
        given, fresh = inputs(table, origin), CnCModel(point="median")
        for side, refit in enumerate([fresh.fit, kept.update if k else kept.fit]):
            began = time.perf_counter()
            model = refit(**given)
            seconds[side, k] = time.perf_counter() - began
            made = [one.values()[:, 0] for one in model.predict(horizon)]
            forecasts[side, k, table.started(origin), origin : origin + horizon] = made
    scales = table.scales(origins[:1])[0]
    known = np.where(np.isnan(table.values), np.nan, scales)
    moves = np.nanmean(np.abs(np.diff(forecasts, axis=1)) / known, (1, 2, 3))
    errors = np.nanmean(np.abs(forecasts[:, 1:] - table.values) / known, (1, 2, 3))
    times = seconds[:, 1:].mean(1)
    ratios = (f"{own / other:.3f}" for other, own in (times, moves, errors))
    return [f"`{name}`", f"{times[0]:.1f}", *ratios]


def report(names: list[str], run: Run) -> None:
    if "walmart" in names:
        launches(run)
    header = ["Task", "A fit's seconds", "Time", "Movement", "MASE"]
    rows = [updates(name, run) for name in WEEKLY if name in names]
    show(f"{UPDATES} weekly updates over fresh fits, on the {run.windows} windows", header, rows)
