"""Large panels that are quick to make, for shapes that no real panel here has."""

import numpy as np
import pandas as pd
from darts.models import LinearRegressionModel

from darts_cnc import CnCModel
from darts_cnc._darts import SeriesMaker

COVARIATES, PER_BLOCK = ["promotion", "price"], 1000


def values(n: int, length: int, season: int, seed: int = 0) -> np.ndarray:
    """(n, length). Groups of 10 share an autoregression, and a shock that reaches some late."""
    rng, groups = np.random.default_rng(seed), -(-n // 10)
    pulls = rng.uniform(-0.3, 0.3, (3, groups)).repeat(10, 1)[:, :n]
    shocks = rng.standard_normal((length + 1, groups))
    x = 0.7 * rng.standard_normal((length, n))
    for member in range(10):
        x[:, member::10] += shocks[member % 2 :][:length, : len(range(member, n, 10))]
    for t in range(3, length):
        x[t] += (pulls * x[t - 3 : t]).sum(0)
    phases = rng.random(groups).repeat(10)[:n, None]
    return 20 + x.T + 2 * np.sin(2 * np.pi * (np.arange(length) / season + phases))


def with_plans(n: int, length: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Daily values (n, length), and the promotion and the price (n, length, 2) that move them."""
    rng = np.random.default_rng([seed, 1])
    plans = np.stack([rng.random((n, length)) < 0.2, rng.uniform(4, 6, (n, length)).round(2)], 2)
    return values(n, length, 7, seed) + plans @ [4, -1], plans


def panel(n: int, length: int, freq: str) -> list:
    make, series = SeriesMaker(pd.date_range("2012-01-01", periods=length, freq=freq)), []
    for first in range(0, n, 10_000):
        block = values(min(n - first, 10_000), length, {"h": 24, "D": 7}[freq], first)
        series += [
            make(x.reshape(-1, 1, 1).copy(), pd.Index([f"s{k}"]))
            for k, x in enumerate(block, first)
        ]
    return series


def planned_panel(n: int, length: int, horizon: int) -> tuple[list, list]:
    """Daily series, and their covariates up to the horizon."""
    days, series, covariates = pd.date_range("2012-01-01", periods=length + horizon), [], []
    make, make_plan, names = SeriesMaker(days[:length]), SeriesMaker(days), pd.Index(COVARIATES)
    for first in range(0, n, PER_BLOCK):
        block, plans = with_plans(min(n - first, PER_BLOCK), len(days), first)
        series += [
            make(x[:length, None, None].copy(), pd.Index([f"{k}"]))
            for k, x in enumerate(block, first)
        ]
        covariates += [make_plan(x[..., None], names) for x in plans]
    return series, covariates


def compile_loops() -> None:
    """So that no time includes compiling, or loading what was compiled."""
    series, plans = planned_panel(20, 400, 1)
    CnCModel(3).fit(series, future_covariates=plans).predict(1)
    CnCModel(3, cluster_model=LinearRegressionModel).fit(series).predict(1)
