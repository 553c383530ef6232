"""The works that `benchmarks.speed` times, as we and our peers do them."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from darts import TimeSeries, concatenate
from darts.models import LinearRegressionModel
from sklearn.svm import LinearSVR

from benchmarks import panels, speed_table, suite, suite_accuracy, synthetic
from benchmarks.loop import DartsLoop
from benchmarks.panels import PROTOCOLS, Protocol
from darts_cnc import CnCModel, paper
from darts_cnc._numerics import graph

SVR_SERIES = 2


@dataclass(frozen=True)
class Job:
    """One side of a work, with its inputs in hand."""

    run: Callable[[int], object]  # on so many cores
    shape: tuple[int, int]
    operations: Callable[[], float]  # the least that it could take


def operations(shape: tuple[int, int], lags: list[int], fits: int, steps: int) -> float:
    """For least-squares fits of both stages by lagged products, the neighbours and forecasts."""
    (n, length), offsets, p, m = shape, np.array([0, *lags]), len(lags), 10
    products = len(np.unique(np.abs(offsets[:, None] - offsets)))
    local = n * (2 * products * length + p**3 / 3)
    clusters = n / m * (2 * products * m * m * length + (m * p) ** 3 / 3 + 2 * m * (m * p) ** 2)
    neighbours = 2 * n * p * (n if n <= graph._LARGEST_EXACT else graph._BUCKET)
    return fits * (local + neighbours + clusters) + 2 * n * m * p * steps


@dataclass(frozen=True)
class Work:
    """Its mode is one of these.

    - "backtest": one fit, and every window's forecast.
    - "retrain": a fit and a forecast for each window.
    - "predict": one fit and one forecast. "rich" adds covariates, holidays and quantiles.
    - "score": every window's error, by a model that is already fitted.
    """

    protocol: Protocol
    real: str | None = None
    shape: tuple[int, int, str] | None = None
    mode: str = "backtest"

    def job(self, side: str, most: int | None = None) -> Job:
        """With ``most``, on a corner of the panel with so many series: a warm-up."""
        protocol, (series, plans) = self.protocol, self._panel(most)
        train = protocol.train(series) if self.mode in ("backtest", "score") else series
        if side == "loop":
            run = lambda _: self._loop(series, train)  # noqa: E731
        elif self.mode == "score":
            run = self._scoring(side, series, train)
        else:
            run = lambda cores: self._darts(self._model(side, cores), series, train, plans)  # noqa: E731
        shape, fits = (len(series), len(series[0])), {"retrain": protocol.windows, "score": 0}
        least = operations(shape, protocol.lags, fits.get(self.mode, 1), protocol.held_out)
        return Job(run, shape, lambda: least)

    def svr_seconds(self) -> float:
        """Both stages of the paper's recipe for a few series, scaled to all, without its tuning.

        ``C`` is the middle of the paper's grid.
        """
        series = self._panel(None)[0]
        x = concatenate(self.protocol.train(series[:10]), axis=1).values()
        x, lags = (x - x.mean(0)) / x.std(0), np.array(self.protocol.lags)
        features = x[np.arange(-lags[0], len(x))[:, None] + lags]
        began = time.perf_counter()
        for k in range(SVR_SERIES):
            for columns in (features[:, :, k], features.reshape(len(features), -1)):
                LinearSVR(C=0.01, max_iter=1000, random_state=0).fit(columns, x[-lags[0] :, k])
        return (time.perf_counter() - began) * len(series) / SVR_SERIES

    def _panel(self, most: int | None) -> tuple[list, list | None]:
        if self.real:
            return panels.load(self.real)[:most], None
        n, length, freq = self.shape
        n, length = (most, min(length, 1500)) if most else (n, length)
        if self.mode == "rich":
            return synthetic.planned_panel(n, length, self.protocol.horizon)
        return synthetic.panel(n, length, freq), None

    def _model(self, side: str, cores: int):
        if side == "linear":
            return LinearRegressionModel(self.protocol.lags)
        stage = LinearRegressionModel if side == "stock" else None
        extras = {"holidays": "US", "quantiles": [0.1, 0.9]} if self.mode == "rich" else {}
        stages = {"local_model": stage, "cluster_model": stage}
        return CnCModel(self.protocol.lags, n_jobs=cores, **stages, **extras)

    def _darts(self, model, series: list, train: list, plans: list | None) -> None:
        protocol = self.protocol
        if self.mode == "retrain":
            protocol.backtest(model, series, retrain=True, apply_globally=True)
        elif self.mode == "backtest":
            protocol.backtest(model.fit(train), series)
        else:
            model.fit(series, future_covariates=plans).predict(protocol.horizon)
        if self.mode == "rich":
            model.predict(protocol.horizon, predict_likelihood_parameters=True)

    def _scoring(self, side: str, series: list, train: list) -> Callable[[int], object]:
        fitted = cache(lambda cores: self._model("default", cores).fit(train))
        method = "historical_forecasts" if side == "forecasts" else "backtest"
        fitted(-1)
        return lambda cores: self.protocol.backtest(fitted(cores), series, method)

    def _loop(self, series: list, train: list) -> None:
        protocol, model = self.protocol, DartsLoop(self.protocol.lags)
        if self.mode == "retrain":
            for back in range(protocol.held_out, 0, -protocol.horizon):
                model.fit([one[:-back] for one in series]).predict(protocol.horizon)
        elif self.mode == "predict":
            model.fit(series).predict(protocol.horizon)
        else:
            model.fit(train).backtest(series, protocol)


@dataclass(frozen=True)
class SuiteWork:
    """The last window of a task of the suite. Each side starts from arrays and ends with one."""

    name: str

    def job(self, side: str, most: int | None = None) -> Job:
        table, lags = suite.table(self.name), []
        origin = table.origins(real=True)[-1]
        shape = len(table.started(origin)), origin

        def ours(cores: int) -> None:
            model = suite_accuracy.fitted(table, origin, n_jobs=cores)
            suite_accuracy.window(table, origin, model)
            lags[:] = model.lags_

        if side == "squared":
            from benchmarks.suite_peers import lightgbm

            return Job(lambda _: lightgbm(table, origin, side, False), shape, lambda: 0)
        return Job(ours, shape, lambda: operations(shape, lags, 1, table.task.horizon))


@dataclass(frozen=True)
class TableWork:
    """The same from a long table to a long table."""

    name: str

    def job(self, side: str, most: int | None = None) -> Job:
        table, frames = suite.table(self.name), speed_table.frames(self.name)
        shape, ours = table.values.shape, partial(speed_table.ours, table.task, *frames)
        theirs = lambda _: speed_table.mlforecast(table.task, *frames)  # noqa: E731
        least = operations(shape, list(range(-14, 0)), 1, table.task.horizon)
        return Job(ours if side == "default" else theirs, shape, lambda: least)


@dataclass(frozen=True)
class PastWork:
    """A fit of 100 daily series of two years. A side is a count of past covariates, all noise."""

    def job(self, side: str, most: int | None = None) -> Job:
        rng, series = np.random.default_rng(0), synthetic.panel(most or 100, 730, "D")
        past = [TimeSeries(one.time_index, rng.normal(size=(730, int(side)))) for one in series]
        run = lambda cores: CnCModel(n_jobs=cores).fit(series, past_covariates=past)  # noqa: E731
        return Job(run, shape := (100, 730), lambda: operations(shape, list(range(-14, 0)), 1, 0))


def daily(n: int, length: int, mode: str = "predict", windows: int = 1) -> Work:
    return Work(Protocol(list(range(1, 15)), 14, windows, 7), shape=(n, length, "D"), mode=mode)


GROWING = {"wide": (20_000, 500), "wider": (200_000, 500), "longer": (20_000, 5_000)}
# A tenth of those: covariates take several times as long.
GROWING_RICH = {"rich": (2_000, 500), "rich_wider": (20_000, 500), "rich_longer": (2_000, 5_000)}
WORKS = {
    **{name: Work(PROTOCOLS[name], name) for name in panels.ALIGNED},
    **{f"suite_{name}": SuiteWork(name) for name in suite.TASKS},
    **{name: daily(*shape) for name, shape in GROWING.items()},
    **{name: daily(*shape, "rich") for name, shape in GROWING_RICH.items()},
    "long": Work(
        Protocol([-lag for lag in paper.HOURLY_LAGS], 24, 7, 24), shape=(370, 25_968, "h")
    ),
    "retrain": Work(Protocol(PROTOCOLS["la_speed"].back, 3, 50, 1), "la_speed", mode="retrain"),
    "table": TableWork("m5_daily"),
    "past": PastWork(),
    "first": daily(50, 365),
    "scores": daily(2_000, 365, "score", 4),
    "refits": daily(50, 730, "retrain", 12),
}
