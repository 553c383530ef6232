"""Quantile loss and coverage, of single values and of totals, beside the peers' intervals."""

from collections.abc import Iterator
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import panels, peers, suite
from benchmarks.report import OUTPUT, show
from benchmarks.suite import LEVELS
from benchmarks.suite_accuracy import Run, fitted
from darts_cnc import CnCModel

PANELS = ("la_speed", "electricity", "tourism", "parking")
PEERS = {"AutoETS": "AutoETS", "LightGBM, conformal": "root"}
NOMINAL = {95: 0, 80: 1, 60: 2, 40: 3, 20: 4}  # the place of the interval's lower end
PATHS, GROUP = 200, 10


@dataclass(frozen=True)
class Window:
    truth: np.ndarray  # (series, horizon)
    quantiles: np.ndarray  # (series, horizon, levels)
    paths: np.ndarray  # (series, horizon, samples)


def stacked(forecasts) -> np.ndarray:
    return np.array([one.all_values(copy=False).reshape(len(one), -1) for one in forecasts])


def suite_windows(name: str, real: bool) -> Iterator[Window]:
    table = suite.table(name)
    for origin in table.origins(real):
        model, horizon = fitted(table, origin, quantiles=LEVELS), table.task.horizon
        yield Window(
            table.truth([origin])[0, table.started(origin)],
            stacked(model.predict(horizon, predict_likelihood_parameters=True)),
            stacked(model.predict(horizon, num_samples=PATHS)),
        )


def panel_windows(name: str, real: bool) -> Iterator[Window]:
    protocol, series = panels.PROTOCOLS[name], panels.load(name)
    series = series if real else protocol.train(series)
    series = [one for one in series if np.isfinite(one.values()[: -protocol.held_out]).any()]
    model = CnCModel(protocol.lags, quantiles=LEVELS).fit(protocol.train(series))
    truth = np.split(panels.truth(series, protocol), protocol.windows, 1)
    quantiles = protocol.backtest(model, series, predict_likelihood_parameters=True)
    paths = protocol.backtest(model, series, num_samples=PATHS)
    for actual, levels, samples in zip(truth, zip(*quantiles), zip(*paths)):
        yield Window(actual, stacked(levels), stacked(samples))


def covered(truth: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """1 or 0, and NaN where the truth is unknown."""
    return np.where(np.isnan(truth), np.nan, (low <= truth) & (truth <= high))


def sums_covered(window: Window) -> dict[str, np.ndarray]:
    """By the 80% interval of the paths' sums. A sum is of the values whose truth is known."""
    known = ~np.isnan(window.truth)
    arrays = known, np.nan_to_num(window.truth), window.paths * known[..., None]
    tens = len(known) // GROUP * GROUP
    sums = {
        "Over the horizon": lambda x: x.sum(1),
        "Of ten series": lambda x: x[:tens].reshape(-1, GROUP, *x.shape[1:]).sum(1),
        "Of the panel": lambda x: x.sum(0),
    }
    found = {}
    for label, total in sums.items():
        counts, truth, paths = map(total, arrays)
        bounds = np.quantile(paths, [0.1, 0.9], axis=-1)
        found[label] = covered(np.where(counts > 0, truth, np.nan), *bounds).ravel()
    return found


def marginal(truth: np.ndarray, quantiles: np.ndarray) -> dict[str | int, float]:
    """For (cases, horizon) and (cases, horizon, levels), in percent."""
    known, deciles = ~np.isnan(truth), np.array(LEVELS[1:-1])
    errors = truth[known, None] - quantiles[known, 1:-1]
    pinball = np.maximum(deciles * errors, (deciles - 1) * errors).mean()
    inside = {
        share: 100 * covered(truth, quantiles[..., k], quantiles[..., -1 - k])
        for share, k in NOMINAL.items()
    }
    return {
        "WQL": 200 * pinball / np.abs(truth[known]).mean(),
        "First step": np.nanmean(inside[80][:, 0]),
        "Last step": np.nanmean(inside[80][:, -1]),
    } | {share: np.nanmean(hits) for share, hits in inside.items()}


def ours(name: str, real: bool) -> dict[str | int, float]:
    truth, quantiles, sums = [], [], []
    for window in (suite_windows if name in suite.TASKS else panel_windows)(name, real):
        truth.append(window.truth)
        quantiles.append(window.quantiles)
        sums.append(sums_covered(window))
    totals = {k: 100 * np.nanmean(np.concatenate([one[k] for one in sums])) for k in sums[0]}
    found = marginal(np.concatenate(truth), np.concatenate(quantiles))
    return found | totals | {"Windows": len(truth)}


def theirs(name: str, which: str, run: Run) -> dict[str | int, float] | None:
    wanted = run.peers and name in suite.TASKS
    made = peers.forecasts(name, which, f"{run.windows}-quantiles", run.limit) if wanted else None
    if made is None:
        return None
    table = suite.table(name)
    return marginal(np.concatenate(table.truth(table.origins(run.real))), np.concatenate(made))


def draw(found: dict[str, dict[str, dict | None]]) -> None:
    figure, axes = plt.subplots(1, len(found), figsize=(11, 4), sharey=True, layout="constrained")
    for ax, (label, by_task) in zip(axes, found.items()):
        curves = [[one[share] for share in NOMINAL] for one in by_task.values() if one]
        ax.plot([0, 100], [0, 100], color="0.2", ls=":")
        if curves:
            ax.plot(list(NOMINAL), np.transpose(curves), color="C0", alpha=0.35, lw=1)
            ax.plot(list(NOMINAL), np.median(curves, 0), "o-", color="C1", label="median")
            ax.legend(loc="lower right")
        ax.set(title=f"{label}: {len(curves)} tasks", xlabel="Nominal coverage, %")
    axes[0].set_ylabel("Real coverage, %")
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "coverage.png", dpi=90)
    plt.close(figure)


def report(names: list[str], run: Run) -> None:
    names = [name for name in names if name in (*suite.TASKS, *PANELS)]
    own = {name: ours(name, run.real) for name in names}
    columns = [80, 95, "First step", "Last step", "Over the horizon", "Of ten series"]
    columns.append("Of the panel")
    rows = [[f"`{k}`", *(f"{v[c]:.0f}" for c in columns), v["Windows"]] for k, v in own.items()]
    rows.append(["Mean", *(f"{np.nanmean([v[c] for v in own.values()]):.1f}" for c in columns), ""])
    header = ["Task", "80%", "95%", *columns[2:], "Windows"]
    show(f"Coverage in percent, on the {run.windows} windows", header, rows)

    found = {"CnCModel": own}
    for label, which in PEERS.items():
        found[label] = {name: theirs(name, which, run) for name in names}

    def cell(scores: dict | None) -> str:
        return f"{scores['WQL']:.2f} ({scores[80]:.0f})" if scores else ""

    rows = [[f"`{name}`", *(cell(one[name]) for one in found.values())] for name in names]
    show("WQL, and the coverage of the 80% interval", ["Task", *found], rows)
    draw(found)
