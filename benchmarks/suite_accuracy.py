"""The suite's errors beside those of the peers, and pictures of the worst forecasts."""

import time
from dataclasses import dataclass
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from darts import TimeSeries

from benchmarks import peer_chronos, peers, suite
from benchmarks.peers import CHRONOS, LIGHTGBM, STATISTICAL
from benchmarks.report import OUTPUT, show
from darts_cnc import CnCModel

QUANTILE_LOSS = f"Quantile loss over that of {CHRONOS}"
OVER_RANDOM = "Over random clusters"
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


def with_quantiles(table: suite.Table, origins: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the medians, and the quantiles (windows, series, horizon, levels) of the same fits."""
    medians, quantiles = [], np.full((*table.truth(origins).shape, len(suite.LEVELS)), np.nan)
    for out, origin in zip(quantiles, origins):
        model = fitted(table, origin, point="median", quantiles=suite.LEVELS)
        medians.append(window(table, origin, model))
        made = model.predict(table.task.horizon, predict_likelihood_parameters=True)
        out[table.started(origin)] = [one.values(copy=False) for one in made]
    return np.array(medians), quantiles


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
    median, quantiles = with_quantiles(table, origins)
    seconds, mean = time.perf_counter() - began, ours(table, origins)
    random = ours(table, origins, point="median", clusterer="random")
    reseeded = [
        ours(table, origins, point=point, random_state=seed)
        for seed in range(1, run.seeds)
        for point in ("median", "mean")
    ]
    if run.draw:
        draw_worst(table, origins, {"median": median, "mean": mean})

    def peer(which: str, score: str = "MASE") -> float:
        found = peers.scores(name, which, run.windows, run.limit) if run.peers else {}
        return found.get(score, np.nan)

    # Chronos-2 forecasts a sample. Its ratio to our error there is carried over to the whole task.
    sample, own = table.take(rows := peer_chronos.sample_rows(table)), table.mase(median, origins)
    naive = np.array([table.seasonal_naive(origin) for origin in origins])
    return {
        "Seasonal naive": table.mase(naive, origins),
        "LightGBM": np.fmin.reduce([peer(setup) for setup in LIGHTGBM]),
        **{which: peer(which) for which in STATISTICAL},
        CHRONOS: own * peer(CHRONOS) / sample.mase(median[:, rows], origins),
        "Its series": len(rows),
        "CnCModel": own,
        OVER_RANDOM: own / table.mase(random, origins),
        "Worst seed": max(table.mase(made, origins) for made in [median, *reseeded[::2]]),
        QUANTILE_LOSS: sample.quantile_loss(quantiles[:, rows], origins)
        / peer(CHRONOS, "Quantile loss"),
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
        **{
            k: [row[k] for row in found]
            for k in (QUANTILE_LOSS, OVER_RANDOM, "RMSSE, mean over median")
        },
    }
    for label, values in ratios.items():
        print(f"\n{label}, geometric mean: {np.exp(np.log(values).mean()):.3f}")
