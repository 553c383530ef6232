"""What each ingredient of the default is worth on the suite."""

import numpy as np

from benchmarks import suite
from benchmarks.report import show
from benchmarks.suite_accuracy import Run, fitted, window
from darts_cnc import CnCModel


def without(model: CnCModel) -> dict[str, dict | None]:
    """By ingredient, the arguments that leave it out and keep all else. None if it is not in use."""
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

    moving = chosen["half_life"] < np.inf
    return {
        "Random clusters": {"clusterer": "random"},
        "No clusters": {"n_clusters": len(model.labels_), "cluster_model_kwargs": chosen},
        "Clusters on lags alone": {
            "local_model": "LinearRegressionModel",
            "cluster_model_kwargs": chosen,
        },
        "No link": changed(sqrt=False, log=False),
        "No day or week": calendar("day", "week"),
        "No month": calendar("month"),
        "No peaks": calendar("peaks"),
        "No year": calendar("year"),
        "No inertia": changed(inertia=False),
        "No trend": changed(trend=0.0),
        "No moving level": changed(half_life=np.inf, level_penalty=0.3) if moving else None,
        "Spikes kept": changed(drop_spikes=False),
        "No profiles": changed(profile_weights=(1.0,) + (0.0,) * len(chosen["seasons"])),
        "Squared loss": changed(robust=False),
        "No cross terms": changed(cross_penalty=np.inf),
    }


def ratios(name: str, real: bool) -> dict[str, float]:
    table = suite.table(name)
    origins, whole, variants = table.origins(real), [], {}
    for origin in origins:
        model = fitted(table, origin, point="median")
        whole.append(window(table, origin, model))
        for label, arguments in without(model).items():
            other = fitted(table, origin, point="median", **arguments) if arguments else model
            variants.setdefault(label, []).append(window(table, origin, other))
    error = table.mase(np.array(whole), origins)
    return {label: table.mase(np.array(made), origins) / error for label, made in variants.items()}


def report(names: list[str], run: Run) -> None:
    found, rows = [ratios(name, run.real) for name in names], []
    for label in found[0]:
        values = np.array([column[label] for column in found])
        cells = ["" if value == 1 else f"{100 * (value - 1):+.1f}" for value in values]
        rows.append([label, f"{100 * np.expm1(np.log(values).mean()):+.1f}", *cells])
    header = ["", "All", *(f"`{name}`" for name in names)]
    show(f"Change of the MASE in percent, on the {run.windows} windows", header, rows)
