"""The suite's errors beside those of the peers, and pictures of the worst forecasts."""

import time
from dataclasses import dataclass
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from darts import TimeSeries

from benchmarks import peer_chronos, suite
from benchmarks.report import OUTPUT, run_job, show
from darts_cnc import CnCModel

LIGHTGBM = ("squared", "root", "differences", "direct")
STATISTICAL = ("AutoETS", "AutoTheta")
CHRONOS = "Chronos-2"
DRAWN = 8


def inputs(table: suite.Table, origin: int) -> dict:
    """The arguments of ``fit``: each series from its first value, and covariates to the horizon."""
    series, covariates, end = [], [], origin + table.task.horizon
    names, kinds = pd.Index(table.names), pd.Index(table.task.covariates)
    index = cache(lambda first, stop: table.index[first:stop])
    for row in table.started(origin).tolist():
        first = np.isnan(table.values[row]).argmin()
        codes = {name: codes[row] for name, codes in table.static.items()}
        own = {
            "components": names[row : row + 1],
            "static_covariates": pd.Series(codes) if codes else None,
        }
        series.append(
            TimeSeries(index(first, origin), table.values[row, first:origin], copy=False, **own)
        )
        if len(kinds):
            known = table.covariates[row, first:end]
            covariates.append(TimeSeries(index(first, end), known, components=kinds, copy=False))
    return {"series": series, "future_covariates": covariates or None}


def fitted(table: suite.Table, origin: int, **arguments) -> CnCModel:
    return CnCModel(holidays=table.task.holidays, **arguments).fit(**inputs(table, origin))


def window(table: suite.Table, origin: int, model: CnCModel, **given) -> np.ndarray:
    """(series, horizon)."""
    found, made = (
        np.full_like(table.truth([origin])[0], np.nan),
        model.predict(table.task.horizon, **given),
    )
    found[table.started(origin)] = [one.values(copy=False)[:, 0] for one in made]
    return found


def ours(table: suite.Table, origins: list[int], **arguments) -> np.ndarray:
    return np.array([window(table, at, fitted(table, at, **arguments)) for at in origins])


def peer(name: str, which: str, windows: str, limit: float) -> np.ndarray | None:
    """Its forecasts, from the cache if they are there. None if it takes over ``limit`` seconds."""
    path = (OUTPUT / "peers" / f"{name}-{windows}-{which}.npy").resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    stopped = path.with_suffix(".stopped")
    if not path.exists() and not (stopped.exists() and float(stopped.read_text()) >= limit):
        most = limit if which in STATISTICAL else None
        job = ("benchmarks.suite_peers", name, which, windows, path)
        if which == CHRONOS:
            job = ("benchmarks.peer_chronos", name, windows, path)
        if run_job(*job, limit=most) is None:
            stopped.write_text(str(limit))
    return np.load(path) if path.exists() else None


def chronos_mase(table: suite.Table, own: np.ndarray, run: "Run") -> float:
    """Return the MASE of Chronos-2. Where it forecast a sample of the series, this is the MASE
    of our forecasts ``own``, times the ratio of the two models' errors on that sample.
    """
    if not run.peers:
        return np.nan
    rows, origins = peer_chronos.sample_rows(table), table.origins(run.real)
    theirs = peer(table.name, CHRONOS, run.windows, run.limit)[..., suite.LEVELS.index(0.5)]
    sample = table.take(rows)
    ratio = sample.mase(theirs[:, rows], origins) / sample.mase(own[:, rows], origins)
    return ratio * table.mase(own, origins)


def draw_worst(table: suite.Table, origins: list[int], forecasts: dict[str, np.ndarray]) -> None:
    """The series and windows in which the first of the forecasts errs most."""
    errors = np.abs(table.scaled_errors(next(iter(forecasts.values())), origins))
    totals, horizon = np.nansum(errors, 2), table.task.horizon
    rows = np.argsort(-totals.max(0))[:DRAWN]
    figure, axes = plt.subplots(DRAWN // 2, 2, figsize=(16, 11), layout="constrained")
    for ax, row in zip(axes.flat, rows):
        worst = totals[:, row].argmax()
        origin = origins[worst]
        shown = slice(max(origin - max(4 * horizon, 60), 0), origin + horizon)
        ax.plot(table.index[shown], table.values[row, shown], color="0.3", lw=1, label="actual")
        for label, made in forecasts.items():
            ax.plot(table.index[origin : origin + horizon], made[worst, row], lw=1.2, label=label)
        title = f"{table.names[row]}: MASE {np.nanmean(errors[worst, row]):.1f}"
        ax.set_title(title, parse_math=False)
    axes.flat[0].legend()
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"worst_{table.name}.png", dpi=80)
    plt.close(figure)


@dataclass(frozen=True)
class Run:
    real: bool
    peers: bool
    limit: float
    seeds: int
    draw: bool

    @property
    def windows(self) -> str:
        return "real" if self.real else "development"


def scores(name: str, run: Run) -> dict[str, float]:
    table = suite.table(name)
    origins = table.origins(run.real)
    began = time.perf_counter()
    median = ours(table, origins, point="median")
    seconds, mean = time.perf_counter() - began, ours(table, origins)
    reseeded = [
        ours(table, origins, point=point, random_state=seed)
        for seed in range(1, run.seeds)
        for point in ("median", "mean")
    ]
    if run.draw:
        draw_worst(table, origins, {"median": median, "mean": mean})

    def mase(which: str) -> float:
        made = peer(name, which, run.windows, run.limit) if run.peers else None
        return np.nan if made is None else table.mase(made, origins)

    naive = np.array([table.seasonal_naive(origin) for origin in origins])
    return {
        "Seasonal naive": table.mase(naive, origins),
        "LightGBM": np.fmin.reduce([mase(setup) for setup in LIGHTGBM]),
        **{which: mase(which) for which in STATISTICAL},
        CHRONOS: chronos_mase(table, median, run),
        "Its series": len(peer_chronos.sample_rows(table)),
        "CnCModel": table.mase(median, origins),
        "Worst seed": max(table.mase(made, origins) for made in [median, *reseeded[::2]]),
        "Seconds": seconds,
        "Bias %": table.bias(mean, origins),
        "RMSSE, mean over median": table.rmsse(mean, origins) / table.rmsse(median, origins),
        "Reach": max(table.reach(made) for made in [median, mean, *reseeded]),
    }


def report(names: list[str], run: Run) -> None:
    found = [scores(name, run) for name in names]
    digits = {"Its series": 0, "Seconds": 1, "Bias %": 1, "Reach": 2}
    rows = [
        [f"`{name}`", *("" if np.isnan(v) else f"{v:.{digits.get(k, 3)}f}" for k, v in row.items())]
        for name, row in zip(names, found)
    ]
    show(f"MASE on the {run.windows} windows", ["Task", *found[0]], rows)
    rivals = ("Seasonal naive", "LightGBM", *STATISTICAL, CHRONOS)
    ratios = {
        "CnCModel over the best peer": [
            row["CnCModel"] / np.nanmin([row[rival] for rival in rivals]) for row in found
        ],
        f"CnCModel over {CHRONOS}": [row["CnCModel"] / row[CHRONOS] for row in found],
        "RMSSE, mean over median": [row["RMSSE, mean over median"] for row in found],
    }
    for label, values in ratios.items():
        print(f"\n{label}, geometric mean: {np.exp(np.log(values).mean()):.3f}")
