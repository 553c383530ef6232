"""The paper's simulation study, with least squares at both stages as in its Algorithm 1."""

import time
from itertools import product

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from darts.models import LinearRegressionModel
from sklearn.metrics import adjusted_rand_score

from benchmarks.panels import Protocol
from benchmarks.report import OUTPUT, show
from darts_cnc import CnCModel, metrics, simulate

N_SERIES, TRUE_COUNTS, LAGS = 200, (10, 20, 30), (20, 10)
COUNTS = (5, 10, 15, 20, 30, 40, 50)
PROTOCOL = Protocol([], 24, 7, 1)
NAMES = {"metis": "Cluster-and-Conquer", "random": "Random clusters", "scalar": "Scalar AR"}


def one_run(true_count: int, lags: int, seed: int, counts: tuple, length: int) -> list[dict]:
    series, truth = simulate(N_SERIES, true_count, lags, length, random_state=seed)
    train, rows = PROTOCOL.train(series), []
    stock = {"local_model": LinearRegressionModel, "cluster_model": LinearRegressionModel}
    for method, count in [("scalar", N_SERIES), *product(("metis", "random"), counts)]:
        clusterer = "random" if method == "random" else "metis"
        model = CnCModel(
            lags, n_clusters=count, clusterer=clusterer, n_jobs=1, random_state=seed, **stock
        )
        began = time.process_time()
        model.fit(train)
        row = {"true": true_count, "lags": lags, "method": method, "count": count}
        row |= {
            "seconds": time.process_time() - began,
            "rand": adjusted_rand_score(truth, model.labels_),
        }
        forecasts = PROTOCOL.backtest(model, series, show_warnings=False)
        rows.append(row | {"wape": metrics.wape(series, forecasts)})
    return rows


def band(ax, results: pd.DataFrame, column: str, label: str) -> None:
    by_count = results.groupby("count")[column]
    mean, deviation = by_count.mean(), by_count.std(ddof=0)
    ax.plot(mean, marker=".", label=label)
    ax.fill_between(mean.index, mean - deviation, mean + deviation, alpha=0.2)


def draw(results: pd.DataFrame) -> None:
    settings = results.groupby(["lags", "true"], sort=False)
    columns = results["true"].nunique()
    figure, axes = plt.subplots(
        len(settings) // columns, columns, figsize=(11, 6), layout="constrained", squeeze=False
    )
    counts = results.loc[results["method"] == "metis", "count"].unique()
    for ax, ((lags, true_count), part) in zip(axes.flat, settings):
        for method, name in NAMES.items():
            rows = part[part["method"] == method]
            if method == "scalar":
                rows = pd.concat(rows.assign(count=count) for count in counts)
            band(ax, rows, "wape", name)
        ax.axvline(true_count, color="0.5", ls=":")
        ax.set(title=f"{true_count} true clusters, {lags} lags", xlabel="clusters", ylabel="WAPE %")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(OUTPUT / "simulation.png", dpi=90)

    figure, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for lags, part in results[results["method"] == "metis"].groupby("lags"):
        band(ax, part, "seconds", f"{lags} lags")
    ax.set(xlabel="clusters", ylabel="CPU seconds to fit", ylim=0)
    ax.legend()
    figure.savefig(OUTPUT / "fit_time.png", dpi=90)


def main(quick: bool) -> None:
    if quick:
        jobs = [(20, 10, seed, (10, 20, 40), 1500) for seed in range(2)]
    else:
        jobs = [
            (k, lags, seed, COUNTS, 3000)
            for lags in LAGS
            for k in TRUE_COUNTS
            for seed in range(20)
        ]
    runs = joblib.Parallel(1 if quick else -1)(joblib.delayed(one_run)(*job) for job in jobs)
    report(pd.DataFrame([row for run in runs for row in run]))


def report(results: pd.DataFrame) -> None:
    OUTPUT.mkdir(exist_ok=True)
    draw(results)

    rows = []
    for (lags, true_count), part in results.groupby(["lags", "true"], sort=False):
        means = part.groupby(["method", "count"]).mean()
        ours, errors = means.loc["metis"], means["wape"]
        at_truth = [
            errors["metis", true_count],
            errors["random", true_count],
            errors["scalar"].item(),
        ]
        lowest = f"{ours['wape'].min():.1f} at {ours['wape'].idxmin()}"
        rows.append(
            [lags, true_count, *np.round(at_truth, 1), lowest, f"{ours['rand'][true_count]:.2f}"]
        )
    header = ["Lags", "True clusters", "Ours", "Random", "Scalar AR", "Our lowest", "Rand index"]
    show("Mean WAPE and adjusted Rand index at the true count", header, rows)
