"""What each ingredient of the default is worth on the suite."""

import numpy as np

from benchmarks import suite
from benchmarks.report import show
from benchmarks.suite_accuracy import Run, fitted, window
from darts_cnc import CnCModel


def without(model: CnCModel) -> dict[str, dict | None]:
    """By ingredient, the arguments that leave it out and keep all else. None where it is off."""
    chosen = model.settings_

    def changed(**settings) -> dict | None:
        same = chosen | settings == chosen
        return (
            None
            if same
            else {"clusterer": model.labels_, "cluster_model_kwargs": chosen | settings}
        )

    def calendar(*names: str) -> dict | None:
        return changed(calendar=tuple(one for one in chosen["calendar"] if one not in names))

    n, count = len(model.labels_), model.labels_.max() + 1
    on_lags = {"local_model": "LinearRegressionModel", "cluster_model_kwargs": chosen}
    return {
        "No clusters": {"n_clusters": n, "cluster_model_kwargs": chosen},
        "Clusters on lags alone": on_lags if count > 1 else None,
        "No logarithm": changed(log=False),
        "No day or week": calendar("day", "week"),
        "No month": calendar("month"),
        "No peaks": calendar("peaks"),
        "No year": calendar("year"),
        "No inertia": changed(inertia=False),
        "No cross terms": changed(cross_penalty=np.inf),
    }


def errors(name: str, real: bool) -> tuple[float, dict[str, float]]:
    """The MASE of the default, and that without each ingredient."""
    table = suite.table(name)
    origins, whole, variants = table.origins(real), [], {}
    for origin in origins:
        model = fitted(table, origin, point="median")
        whole.append(window(table, origin, model))
        for label, arguments in without(model).items():
            other = arguments and fitted(table, origin, point="median", **arguments)
            made = window(table, origin, other) if arguments else whole[-1]
            variants.setdefault(label, []).append(made)
    found = {label: table.mase(np.array(made), origins) for label, made in variants.items()}
    return table.mase(np.array(whole), origins), found


def report(names: list[str], run: Run) -> None:
    whole, found = zip(*(errors(name, run.real) for name in names))
    rows = [["MASE of the default", "", *(f"{error:.3f}" for error in whole)]]
    for label in found[0]:
        ratios = np.array([column[label] for column in found]) / whole
        cells = ["" if ratio == 1 else f"{100 * (ratio - 1):+.1f}" for ratio in ratios]
        rows.append([label, f"{100 * np.expm1(np.log(ratios).mean()):+.1f}", *cells])
    header = ["", "All", *(f"`{name}`" for name in names)]
    show(f"Change of the MASE in percent, on the {run.windows} windows", header, rows)
