"""Other models inside the default, with ``blend="auto"``, beside each of the two alone.

All rows forecast the same seeded sample of whole clusters in each window. A finished row is kept
in ``output/blends``, so that a run can be resumed. Empty that folder after a change of the code.
Times are processor seconds, so tasks may run side by side. Give each process one core.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import darts.models
import numpy as np
from darts import TimeSeries

from benchmarks import peer_chronos, suite
from benchmarks.peers import CHRONOS
from benchmarks.report import OUTPUT, ROOT, show
from benchmarks.suite_accuracy import Run, inputs
from darts_cnc import CnCModel
from darts_cnc._wrapped.deep import is_frozen

# A limit on work: Chronos-2 alone reads so many patches of a task in about 100 s on two cores.
MOST_PATCHES = 50_000
MEDIAN = suite.LEVELS.index(0.5)
SIX = ("rossmann", "orange_juice", "nn5", "covid_italy", "m3_monthly", "us_employment")
QUIET = {"pl_trainer_kwargs": {"enable_progress_bar": False, "enable_model_summary": False}}


def lookback(table: suite.Table, most: int) -> int:
    """A trained model reads a third of a typical history at most."""
    known = ~np.isnan(table.values[:, : table.origins(False)[0]])
    return int(min(most, np.median(known.sum(1)) // 3))


def chronos(table: suite.Table):
    return darts.models.Chronos2Model((1, 512), table.task.horizon, **QUIET)


def timesfm(table: suite.Table):
    return darts.models.TimesFM2p5Model((1, 512), min(table.task.horizon, 128), **QUIET)


def lightgbm(table: suite.Table):
    robust = {"objective": "huber", "extra_trees": True, "min_data_in_leaf": 50}
    return darts.models.LightGBMModel(lookback(table, 56), verbose=-1, **robust)


def tide(table: suite.Table):
    import torch

    how = {"n_epochs": 5, "batch_size": 256, "loss_fn": torch.nn.L1Loss(), "random_state": 0}
    chunks = lookback(table, 56), lookback(table, table.task.horizon)
    shape = {"hidden_size": 64, "use_reversible_instance_norm": True}
    return darts.models.TiDEModel(*chunks, **shape, **how, **QUIET)


# Each model, and the tasks on which it runs.
MODELS = {
    CHRONOS: (chronos, tuple(suite.TASKS)),
    "LightGBM": (lightgbm, tuple(suite.TASKS)),
    "TiDE": (tide, SIX),
    "TimesFM 2.5": (timesfm, SIX),
}


@dataclass
class Made:
    """One window's forecasts of the sample."""

    quantiles: np.ndarray  # (sample, horizon, levels). A model of points repeats its one value.
    fit: float  # seconds
    forecast: float
    share: float = np.nan


class Window:
    def __init__(self, table: suite.Table, origin: int):
        self.table, self.origin, self.given = table, origin, inputs(table, origin)

    def fitted(self, **arguments) -> tuple[CnCModel, float]:
        began, holidays = time.process_time(), self.table.task.holidays
        model = CnCModel(holidays=holidays, point="median", quantiles=suite.LEVELS, **arguments)
        return model.fit(**self.given, verbose=False), time.process_time() - began

    @cached_property
    def default(self) -> tuple[CnCModel, float]:
        return self.fitted()

    @cached_property
    def sample(self) -> np.ndarray:
        """The places, among the series that have started, of some whole clusters."""
        task, labels = self.table.task, self.default[0].labels_
        steps = np.mean([min(len(one), peer_chronos.CONTEXT) for one in self.given["series"]])
        patches = (1 + len(task.covariates)) * (steps + task.horizon) / peer_chronos.PATCH
        groups = np.where(labels < 0, -1 - np.arange(len(labels)), labels)
        _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        order = np.random.default_rng(self.origin).permutation(len(sizes))
        before = np.cumsum(sizes[order]) - sizes[order]
        kept = order[before * patches * task.windows < MOST_PATCHES]
        return np.flatnonzero(np.isin(groups, kept))

    @property
    def rows(self) -> np.ndarray:
        return self.table.started(self.origin)[self.sample]

    def ours(self, model: CnCModel, seconds: float) -> Made:
        given = {name: one and [one[k] for k in self.sample] for name, one in self.given.items()}
        began, how = time.process_time(), {"predict_likelihood_parameters": True, "verbose": False}
        made = model.predict(self.table.task.horizon, **given, **how)
        values, share = np.array([one.values() for one in made]), model.settings_.get("blend")
        return Made(values, seconds, time.process_time() - began, share or 0.0)

    def inside(self, model) -> Made:
        return self.ours(*self.fitted(cluster_model=model, blend="auto"))

    def alone(self, model) -> Made:
        """The same Darts model on the standardised series, without covariates."""
        if isinstance(model, darts.models.Chronos2Model):
            return self._chronos_alone()
        began, model = time.process_time(), model.untrained_model()
        values = self.table.filled(self.origin)[self.table.started(self.origin)]
        mean, scale = np.nanmean(values, 1)[:, None], np.nanstd(values, 1)[:, None] + 1e-9
        values, least = ((values - mean) / scale).astype(np.float32), model.min_train_series_length
        counts = np.maximum((~np.isnan(values)).sum(1), least)
        series = [TimeSeries.from_values(np.nan_to_num(v[-k:])) for v, k in zip(values, counts)]
        fitted = model.fit(series[:1] if is_frozen(model) else series)
        middle, some = time.process_time(), self.sample
        made = fitted.predict(self.table.task.horizon, [series[k] for k in some])
        points = np.array([one.values()[:, 0] for one in made]) * scale[some] + mean[some]
        return Made(points[..., None], middle - began, time.process_time() - middle)

    def _chronos_alone(self) -> Made:
        """As the peer of the accuracy table runs it: with covariates, and a longer context."""
        pipeline, began = _pipeline(), time.process_time()
        quantiles, _ = pipeline.predict_quantiles(
            [peer_chronos.model_input(self.table, row, self.origin) for row in self.rows],
            prediction_length=self.table.task.horizon,
            quantile_levels=suite.LEVELS,
            batch_size=peer_chronos.BATCH,
            cross_learning=True,
        )
        return Made(np.array([one[0].numpy() for one in quantiles]), 0, time.process_time() - began)


@cache
def _pipeline():
    import torch
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained(peer_chronos.MODEL, dtype=torch.float32)


def scored(windows: list[Window], forecast: Callable[[Window], Made]) -> dict[str, float]:
    """Return the means over the windows. The seconds are scaled up to forecasts of all series."""
    found = []
    for window in windows:
        made, origins = forecast(window), [window.origin]
        sample = window.table.take(window.rows)
        quantiles = made.quantiles[None] * np.ones(len(suite.LEVELS))
        seconds = made.fit + made.forecast * len(window.given["series"]) / len(window.rows)
        scores = (
            sample.mase(quantiles[..., MEDIAN], origins),
            sample.quantile_loss(quantiles, origins),
        )
        found.append([*scores, seconds, made.share, len(window.rows)])
    names = "MASE", "Quantile loss", "Seconds", "Share", "Series"
    return dict(zip(names, np.mean(found, 0).tolist()))


def results(name: str, models: list[str], run: Run) -> dict[str, dict[str, float]]:
    table = suite.table(name)
    windows = cache(lambda: [Window(table, origin) for origin in table.origins(run.real)])
    rows = {"Default": lambda window: window.ours(*window.default)}
    for label in models:
        model = MODELS[label][0](table)
        rows[f"{label} inside"] = lambda window, model=model: window.inside(model)
        if run.peers:
            rows[f"{label} alone"] = lambda window, model=model: window.alone(model)
    path = ROOT / OUTPUT / "blends" / f"{name}-{run.windows}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    found = json.loads(path.read_text()) if path.exists() else {}
    for row, forecast in rows.items():
        if row not in found:
            found[row] = scored(windows(), forecast)
            path.write_text(json.dumps(found))
    return found


def ratios(found: dict[str, dict[str, float]], label: str) -> dict[str, float]:
    default, inside = found["Default"], found[f"{label} inside"]
    alone = found.get(f"{label} alone", dict.fromkeys(default, np.nan))
    return {
        "MASE over the default": inside["MASE"] / default["MASE"],
        "MASE over alone": inside["MASE"] / alone["MASE"],
        "Quantile loss over the default": inside["Quantile loss"] / default["Quantile loss"],
        "Quantile loss over alone": inside["Quantile loss"] / alone["Quantile loss"]
        if label == CHRONOS
        else np.nan,
        "Seconds": inside["Seconds"],
        "The default's": default["Seconds"],
        "Alone": alone["Seconds"],
    }


def report(names: list[str], run: Run, models: list[str]) -> None:
    found = {
        name: results(name, [label for label in models if name in MODELS[label][1]], run)
        for name in names
    }
    for label in models:
        if not (own := {n: one for n, one in found.items() if n in MODELS[label][1]}):
            continue
        columns = [ratios(one, label) for one in own.values()]
        values = np.array([list(one.values()) for one in columns])
        shown = [one[f"{label} inside"] for one in own.values()]
        rows = [
            [f"`{name}`", f"{one['Series']:.0f}", f"{one['Share']:.2f}", *_cells(row)]
            for name, one, row in zip(own, shown, values)
        ]
        rows.append(["Geometric mean", "", "", *_cells(np.exp(np.log(values).mean(0)))])
        rows.append(["Tasks below 1", "", "", *(values[:, :4] < 1).sum(0), "", "", ""])
        show(
            f"{label} inside, on the {run.windows} windows",
            ["Task", "Series", "Share", *columns[0]],
            rows,
        )


def _cells(values: np.ndarray) -> list[str]:
    return ["" if np.isnan(v) else f"{v:.{3 if k < 4 else 1}f}" for k, v in enumerate(values)]
