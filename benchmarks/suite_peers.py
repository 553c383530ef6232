"""One peer on one task of the suite. It runs in a process of its own, and saves its forecasts."""

import json
import sys
import time
import warnings

import holidays
import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean
from mlforecast.target_transforms import Differences
from mlforecast.utils import PredictionIntervals
from statsforecast import StatsForecast, models

from benchmarks import suite

# By frequency: the season, the lags, and the windows of the rolling means.
FEATURES = {
    "h": (24, [*range(1, 25), 48, 72, 168, 336], [24, 168]),
    "D": (7, [*range(1, 15), 21, 28, 364], [7, 28]),
    "W": (52, [*range(1, 9), 13, 26, 51, 52, 53], [4, 13]),
    None: (1, list(range(1, 9)), [4, 13]),
    "MS": (12, [*range(1, 14), 24], [3, 12]),
    "YS": (1, list(range(1, 5)), [3]),
}
WIDTHS = [20, 40, 60, 80, 95]
QUANTILES = [
    *(f"forecast-lo-{width}" for width in WIDTHS[::-1]),
    "forecast",
    *(f"forecast-hi-{width}" for width in WIDTHS),
]
MOST_CONFORMAL_WINDOWS = 10


def calendar(table: suite.Table) -> pd.DataFrame:
    """A row per step."""
    index, task = table.index, table.task
    parts = {
        "h": ["hour", "dayofweek", "dayofyear"],
        "D": ["dayofweek", "day", "month", "dayofyear"],
        "W": ["day", "month", "dayofyear"],
        "MS": ["month"],
    }
    found = pd.DataFrame({part: getattr(index, part) for part in parts.get(task.step, [])})
    if task.holidays:
        named = holidays.country_holidays(task.holidays, years=set(index.year))
        codes = pd.factorize(pd.Series([named.get(day) for day in index.date]))[0]
        found = found.assign(holiday=codes, eve=np.roll(codes, -1), after=np.roll(codes, 1))
    return found.reindex(range(len(index)))


def long_frame(values: np.ndarray, least: int) -> pd.DataFrame:
    """From each series' start. One with under ``least`` steps is led in by its first value."""
    led_in = pd.DataFrame(values[:, -least:].T).bfill().to_numpy().T
    values = np.hstack([values[:, :-least], led_in])
    rows, steps = np.nonzero(~np.isnan(values))
    return pd.DataFrame({"unique_id": rows, "ds": steps, "y": values[rows, steps]})


def as_array(made: pd.DataFrame, n: int, quantiles: bool) -> np.ndarray:
    """(series, horizon, levels or 1)."""
    columns = QUANTILES if quantiles else ["forecast"]
    return made.sort_values(["unique_id", "ds"])[columns].to_numpy().reshape(n, -1, len(columns))


def lightgbm(table: suite.Table, origin: int, setup: str, quantiles: bool) -> np.ndarray:
    """Conformal intervals are calibrated on as many windows as half the history holds."""
    task, rows = table.task, table.started(origin)
    (season, lags, windows), y = FEATURES[task.step], table.filled(origin)[rows]
    root = setup in ("root", "differences")
    y = np.sign(y) * np.sqrt(np.abs(y)) if root else y
    scale = np.nanmean(np.abs(y), axis=1, keepdims=True) + 1e-9
    half = int(np.median((~np.isnan(y)).sum(1))) // 2
    count = int(np.clip(half // task.horizon, 2, MOST_CONFORMAL_WINDOWS)) * quantiles
    conformal = PredictionIntervals(count, task.horizon) if quantiles else None
    frame, dates = long_frame(y / scale, season + 2 + count * task.horizon), calendar(table)

    def with_features(frame: pd.DataFrame) -> pd.DataFrame:
        known = table.covariates[rows[frame["unique_id"]], frame["ds"]]
        columns = dict(zip(task.covariates, known.T))
        columns |= {name: column.to_numpy()[frame["ds"]] for name, column in dates.items()}
        columns |= {
            name: pd.Categorical(codes[rows[frame["unique_id"]]], np.unique(codes))
            for name, codes in table.static.items()
        }
        return frame.assign(
            **columns, **({"number": frame["unique_id"]} if setup == "direct" else {})
        )

    nearest = -(-task.horizon // season) * season if setup == "direct" else 1
    nearest = task.horizon if setup == "direct" and season > task.horizon else nearest
    if setup == "direct":
        lags = sorted(
            {*(nearest - 1 + lag for lag in lags[:14]), *(k for k in lags if k > nearest)}
        )
    objective = "l1" if setup in ("root", "direct") else "l2"
    model = MLForecast(
        {"forecast": LGBMRegressor(n_estimators=300, objective=objective, verbose=-1)},
        freq=1,
        lags=lags,
        lag_transforms={nearest: [RollingMean(window, 1) for window in windows]},
        target_transforms=[Differences([season])] if setup == "differences" else None,
    )
    model.fit(
        with_features(frame), static_features=[], dropna=False, prediction_intervals=conformal
    )
    future = with_features(model.make_future_dataframe(task.horizon))
    future, level = future if future.shape[1] > 2 else None, WIDTHS if quantiles else None
    made = as_array(model.predict(task.horizon, X_df=future, level=level), len(rows), quantiles)
    floors = np.where(np.nanmin(y, axis=1) < 0, -np.inf, 0)
    made = np.maximum(made, floors[:, None, None]) * scale[..., None]
    return made * np.abs(made) if root else made


def statistical(table: suite.Table, origin: int, name: str, quantiles: bool) -> np.ndarray:
    season, rows = FEATURES[table.task.step][0], table.started(origin)
    model = getattr(models, name)(season_length=season, alias="forecast")
    fits = StatsForecast([model], freq=1, n_jobs=-1, fallback_model=models.Naive())
    past, level = table.filled(origin)[rows], WIDTHS if quantiles else None
    made = fits.forecast(df=long_frame(past, 2), h=table.task.horizon, level=level)
    floors = np.where((np.nanmin(past, axis=1) < 0) | (not quantiles), -np.inf, 0)
    return np.maximum(as_array(made, len(rows), quantiles), floors[:, None, None])


def main(name: str, peer: str, windows: str, path: str) -> None:
    warnings.simplefilter("ignore")
    table, began = suite.table(name), time.perf_counter()
    origins = table.origins(windows.startswith("real"))
    if windows.endswith("young"):
        table, origins = suite.with_young(name, origins[-1])[0], origins[-1:]
    quantiles = windows.endswith("quantiles")
    forecasts = np.full((*table.truth(origins).shape, len(QUANTILES) if quantiles else 1), np.nan)
    forecast = statistical if peer.startswith("Auto") else lightgbm
    for window, origin in zip(forecasts, origins):
        window[table.started(origin)] = forecast(table, origin, peer, quantiles)
    np.save(path, forecasts if quantiles else forecasts[..., 0])
    print(json.dumps(time.perf_counter() - began))


if __name__ == "__main__":
    main(*sys.argv[1:])
