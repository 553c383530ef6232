"""One side of ``compare.py``. Unless it reuses effects, it can run any release."""

import inspect
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import panels, paper_tables, suite
from benchmarks.intervals import PATHS, Window, covered, stacked, sums_covered
from benchmarks.suite import LEVELS
from benchmarks.suite_accuracy import inputs
from darts_cnc import CnCModel


def new_model(arguments: dict) -> CnCModel:
    own = inspect.signature(CnCModel.__init__).parameters
    settings = {name: value for name, value in arguments.items() if name not in own}
    given = {name: value for name, value in arguments.items() if name in own}
    defaults = {"n_jobs": 1, "quantiles": LEVELS, "cluster_model_kwargs": settings or None}
    return CnCModel(**defaults | given)


# It takes the model's arguments, those of ``fit``, and a name for the window.
Fitter = Callable[[dict, dict, str], CnCModel]


def fresh_fit(arguments: dict, given: dict, window: str) -> CnCModel:
    return new_model(arguments).fit(**given)


class Forecasts(NamedTuple):
    """All windows of a task."""

    truth: np.ndarray  # (windows, series, horizon)
    units: np.ndarray  # (windows, series, 1) in which errors are measured
    points: np.ndarray
    quantiles: np.ndarray  # (windows, series, horizon, levels)
    paths: np.ndarray | None  # (windows, series, horizon, samples)
    seconds: float  # of the fits


def requests(paths: bool) -> list[dict]:
    return [{}, {"predict_likelihood_parameters": True}, *[{"num_samples": PATHS}] * paths]


def of_task(name: str, arguments: dict, real: bool, paths: bool, fit: Fitter) -> Forecasts:
    table, seconds = suite.table(name), 0.0
    truth = table.truth(origins := table.origins(real))
    found = [np.zeros((*truth.shape, depth)) for depth in (1, len(LEVELS), PATHS * paths)]
    for k, origin in enumerate(origins):
        given, began = inputs(table, origin), time.perf_counter()
        model = fit({"holidays": table.task.holidays} | arguments, given, f"{name} {origin}")
        seconds += time.perf_counter() - began
        for out, request in zip(found, requests(paths)):
            out[k, table.started(origin)] = stacked(model.predict(table.task.horizon, **request))
    drawn = found[2] if paths else None
    return Forecasts(truth, table.scales(origins), found[0][..., 0], found[1], drawn, seconds)


def loaded(name: str) -> tuple[panels.Protocol, list]:
    if name in panels.PROTOCOLS:
        return panels.PROTOCOLS[name], panels.load(name)
    wide = paper_tables.scaled(name, paper_tables.from_panel(name))
    return paper_tables.STUDIES[name].protocol, [wide[one] for one in wide.components]


def of_panel(name: str, arguments: dict, real: bool, paths: bool, fit: Fitter) -> Forecasts:
    protocol, series = loaded(name)
    series = series if real else protocol.train(series)
    series = [one for one in series if np.isfinite(one.values()[: -protocol.held_out]).any()]
    truth = np.array(np.split(panels.truth(series, protocol), protocol.windows, 1))
    train, began = protocol.train(series), time.perf_counter()
    model = fit({"lags": protocol.lags} | arguments, {"series": train}, f"{name} {real}")
    seconds = time.perf_counter() - began

    def forecasts(request: dict) -> np.ndarray:
        if protocol.windows == 1:  # No series may read another's held-out steps.
            return stacked(model.predict(protocol.horizon, **request))[None]
        return np.array([stacked(one) for one in zip(*protocol.backtest(model, series, **request))])

    units = np.full((1, 1, 1), np.nanmean(np.abs(truth)) / 100)
    if name == "m4_hourly":
        units = np.array([[[np.abs(x[24:] - x[:-24]).mean()] for x in (s.values() for s in train)]])
    points, quantiles, *drawn = map(forecasts, requests(paths))
    return Forecasts(truth, units, points[..., 0], quantiles, drawn[0] if paths else None, seconds)


def scores(
    name: str, fit: Fitter, *, arguments: dict, real: bool, mean: bool, paths: bool
) -> dict[str, float]:
    """Score the median by absolute errors, or the ``mean`` by squared ones."""
    arguments = {"point": "mean" if mean else "median"} | arguments
    is_task = name in suite.WITH_CHECK
    made = (of_task if is_task else of_panel)(name, arguments, real, paths, fit)

    def errors(forecasts: np.ndarray) -> np.ndarray:
        """A missing forecast of a known value is infinitely wrong."""
        return (np.nan_to_num(forecasts, nan=np.inf, posinf=np.inf) - made.truth) / made.units

    def average(losses: np.ndarray) -> float:
        """The suite averages over each window first, and the other panels pool all values."""
        return np.nanmean(losses, (1, 2) if is_task else None).mean()

    deciles = [(LEVELS[k], errors(made.quantiles[..., k])) for k in range(1, len(LEVELS) - 1)]
    power = 2 if mean else 1
    found = {
        "Error": average(np.abs(errors(made.points)) ** power) ** (1 / power),
        "Quantile loss": 2 * np.mean([average(np.maximum(e - q * e, -q * e)) for q, e in deciles]),
        "Seconds": made.seconds,
        "Root mean square": average(errors(made.points) ** 2) ** 0.5,
    }
    for label, k in ("80%", 1), ("95%", 0):
        ends = made.quantiles[..., k], made.quantiles[..., -1 - k]
        found[label] = 100 * np.nanmean(covered(made.truth, *ends))
    if made.paths is not None:
        sums = [sums_covered(Window(*one)) for one in zip(made.truth, made.quantiles, made.paths)]
        found |= {k: 100 * np.nanmean(np.concatenate([one[k] for one in sums])) for k in sums[0]}
    return found


def warm_up() -> None:
    """Compile the loops, or load them, so that no task's time includes that."""
    table = suite.table("orange_juice")
    new_model({"cross_penalty": 0.01}).fit(**inputs(table, table.origins(False)[0])).predict(1)


def main(folder: str, options: str, *names: str) -> None:
    """Score each task that no other process has claimed."""
    warnings.simplefilter("ignore")
    warm_up()
    given = json.loads(options)
    fit = fresh_fit
    if kept := given.pop("effects"):
        from benchmarks.compare_reuse import fit_with_kept_effects

        fit = partial(fit_with_kept_effects, Path(kept), new_model)
    for name in names:
        path = Path(folder, name.replace("/", "_"))
        try:
            path.with_suffix(".claimed").touch(exist_ok=False)
        except FileExistsError:
            continue
        path.with_suffix(".json").write_text(json.dumps(scores(name, fit, **given)))


if __name__ == "__main__":
    main(*sys.argv[1:])
