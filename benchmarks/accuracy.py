"""Error and seconds of each model on each real panel. Run: make bench-accuracy"""

import argparse
import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
from darts.models import LinearRegressionModel

from benchmarks import (
    intervals,
    suite,
    suite_ablation,
    suite_accuracy,
    suite_blend,
    suite_rivals,
    suite_weekly,
    suite_young,
    synthetic,
)
from benchmarks.panels import PROTOCOLS, as_array, load, truth
from benchmarks.report import QUIET_SVR, machine, run_job, show
from benchmarks.suite_accuracy import Run
from darts_cnc import CnCModel, paper
from darts_cnc._numerics.graph import metis_labels
from darts_cnc._runtime.runner import Runner


class Task:
    """One panel under its protocol."""

    def __init__(self, name: str, series: list | None = None):
        self.name, self.protocol, self.series = name, PROTOCOLS[name], series or load(name)
        self.train, self.actual = (
            self.protocol.train(self.series),
            truth(self.series, self.protocol),
        )
        trained = np.array([np.isfinite(one.values()).any() for one in self.train])
        self.scored = np.isfinite(self.actual) & trained[:, None]

    def paths(self, model, series=None, **arguments) -> np.ndarray:
        series = series or self.series
        if self.protocol.windows == 1:  # No series may read another's held-out steps.
            made = model.predict(self.protocol.horizon, self.protocol.train(series), **arguments)
            return as_array([[one] for one in made])
        return as_array(self.protocol.backtest(model, series, **arguments))

    def run(self, model) -> np.ndarray:
        return self.paths(model.fit(self.train))[..., 0]

    def ours(self, **arguments) -> np.ndarray:
        point = "mean" if "cluster_model" in arguments else "median"
        return self.run(CnCModel(self.protocol.lags, point=point, **arguments))

    def filled(self) -> list[np.ndarray]:
        """For peers that take no gaps: the value one naive lag before, or else the last one."""
        columns = (pd.Series(one.values()[:, 0]) for one in self.series)
        lag = self.protocol.naive_lag
        return [c.groupby(c.index % lag).ffill().ffill().fillna(0).to_numpy() for c in columns]

    def naive(self) -> np.ndarray:
        protocol, steps = self.protocol, np.arange(self.protocol.held_out)
        within = steps % protocol.horizon
        back = steps - within - protocol.naive_lag + within % protocol.naive_lag - protocol.held_out
        return np.array([values[back] for values in self.filled()])

    def global_linear(self) -> np.ndarray:
        filled, cut = self.filled(), -self.protocol.held_out
        mean, scale = np.array([(x[:cut].mean(), x[:cut].std() or 1) for x in filled]).T[..., None]
        series = [
            s.with_values((x - m) / d) for s, x, m, d in zip(self.series, filled, mean, scale)
        ]
        model = LinearRegressionModel(self.protocol.lags, use_static_covariates=False)
        return self.paths(model.fit(self.protocol.train(series)), series)[..., 0] * scale + mean

    def averaged_partitions(self) -> np.ndarray:
        levels = np.array([values[: -self.protocol.held_out][-512:] for values in self.filled()])
        by_level = metis_labels(
            levels - levels.mean(1, keepdims=True), len(levels) // 10, 0, Runner()
        )
        return np.mean([self.ours(clusterer=c) for c in ("metis", "residual", by_level)], axis=0)

    def wape(self, forecasts: np.ndarray) -> float:
        errors = np.abs(forecasts - self.actual)[self.scored]
        return 100 * errors.sum() / np.abs(self.actual[self.scored]).sum()

    def cell(self, forecasts: np.ndarray, seconds: float) -> str:
        error = f"{self.wape(forecasts):.2f}"
        if self.name == "m4_hourly":
            errors = np.abs(forecasts - self.actual)
            scales = [np.abs(x[24:] - x[:-24]).mean() for x in (one.values() for one in self.train)]
            smape = (200 * errors / (np.abs(forecasts) + np.abs(self.actual))).mean()
            error = f"{(errors.mean(1) / scales).mean():.3f} / {smape:.2f}"
        return f"{error} ({seconds:.1f} s)"

    def timed(self, forecast) -> str:
        began = time.perf_counter()
        return self.cell(forecast(), time.perf_counter() - began)


def column(task: Task, limit: float) -> dict[str, str]:
    stock = {"cluster_model": LinearRegressionModel, "n_clusters": len(task.series)}
    cells = {
        "Naive": task.timed(task.naive),
        "Scalar AR": task.timed(lambda: task.ours(**stock)),
        "Global `LinearRegressionModel`": task.timed(task.global_linear),
    }
    peers = run_job("benchmarks.peer_lightgbm", task.name, "all", 1)
    for setup, result in peers.items():
        cells[f"LightGBM {setup}"] = task.cell(np.array(result["forecasts"]), result["seconds"])
    recipe = run_job("benchmarks.accuracy", "--recipe", task.name, limit=limit, env=QUIET_SVR)
    return cells | {
        "The paper's recipe": recipe or f"over {limit:.0f} s",
        "**CnCModel**": task.timed(task.ours),
        "with automatic lags": task.timed(lambda: task.run(CnCModel(point="median"))),
        "without cross terms": task.timed(
            lambda: task.ours(cluster_model_kwargs={"cross_penalty": np.inf})
        ),
        "random clusters": task.timed(lambda: task.ours(clusterer="random")),
        "residual clusters": task.timed(lambda: task.ours(clusterer="residual")),
        "mean of three partitions": task.timed(task.averaged_partitions),
        "worst of five seeds": worst_seed(task),
    }


def worst_seed(task: Task) -> str:
    forecasts = max((task.ours(random_state=seed) for seed in range(5)), key=task.wape)
    return task.cell(forecasts, 0).split(" (")[0]


def damaged(task: Task) -> list[list[str]]:
    """5% of the training values blanked, and a tenth of the series starting up to halfway in."""
    rng, series, steps = np.random.default_rng(0), [], len(task.train[0])
    for k, one in enumerate(task.series):
        values = one.values()
        values[:steps][rng.random(steps) < 0.05] = np.nan
        series.append(one.with_values(values)[rng.integers(1, steps // 2) if k % 10 == 0 else 0 :])
    results = []
    for one in (task, Task(task.name, series)):
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            model = CnCModel(one.protocol.lags, point="median").fit(one.train)
            seconds.append(time.perf_counter() - began)
        results.append([np.median(seconds), one.wape(one.paths(model)[..., 0])])
    rows = zip(("Whole", "Damaged", "Ratio"), [*results, np.divide(*results[::-1])])
    return [[label, f"{seconds:.2f}", f"{error:.3f}"] for label, (seconds, error) in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", nargs="*", default=[*suite.TASKS, *PROTOCOLS])
    parser.add_argument("--dev", action="store_true", help="the suite's development windows")
    tables = parser.add_mutually_exclusive_group()
    tables.add_argument("--ablation", action="store_true", help="leave out each ingredient in turn")
    tables.add_argument("--young", action="store_true", help="cut a tenth of the series short")
    tables.add_argument("--intervals", action="store_true", help="score quantiles and paths")
    tables.add_argument("--rivals", action="store_true", help="measure cannibalisation")
    tables.add_argument("--weekly", action="store_true", help="measure launches and updates")
    blends = list(suite_blend.MODELS)
    tables.add_argument("--blend", nargs="*", choices=blends, help="blend these models, or all")
    parser.add_argument("--draw", action="store_true", help="save the suite's worst forecasts")
    parser.add_argument("--no-peers", action="store_true", help="run the suite without peers")
    parser.add_argument("--no-metis", action="store_true", help="as if pymetis were missing")
    parser.add_argument("--seeds", type=int, default=3, help="for the suite")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each slow peer")
    parser.add_argument("--recipe", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.no_metis:
        sys.modules["pymetis"] = None
    if options.recipe:
        task = Task(options.recipe)
        print(json.dumps(task.timed(lambda: task.run(paper.recipe(task.protocol.lags)))))
        return
    if unknown := set(options.panels) - {*suite.TASKS, *PROTOCOLS}:
        parser.error(f"no panel {sorted(unknown)}; choose from {[*suite.TASKS, *PROTOCOLS]}")
    synthetic.compile_loops()
    print(machine())
    run = Run(not options.dev, not options.no_peers, options.limit, options.seeds, options.draw)
    if options.rivals:
        suite_rivals.report(run)
        return
    if options.intervals:
        intervals.report(options.panels, run)
        return
    names = [name for name in options.panels if name in suite.TASKS]
    if options.weekly:
        suite_weekly.report(names, run)
        return
    if options.blend is not None:
        suite_blend.report(names, run, options.blend or blends)
        return
    if names:
        kind = suite_ablation if options.ablation else suite_young if options.young else None
        (kind or suite_accuracy).report(names, run)
    if options.ablation or options.young:
        return
    if names := [name for name in options.panels if name in PROTOCOLS]:
        first_six(names, options.limit)


def first_six(names: list[str], limit: float) -> None:
    tasks = [Task(name) for name in names]
    columns = [column(task, limit) for task in tasks]
    rows = [[model, *(cells[model] for cells in columns)] for model in columns[0]]
    show("WAPE (MASE / sMAPE for m4_hourly), and seconds", ["Model", *names], rows)
    for task in tasks:
        if task.name == "nyc_taxi":
            show(
                "Gaps and late starts in nyc_taxi", ["Panel", "Fit seconds", "WAPE"], damaged(task)
            )


if __name__ == "__main__":
    main()
