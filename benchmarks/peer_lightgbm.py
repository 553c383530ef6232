"""mlforecast with LightGBM on a real panel. It runs in a process of its own, and prints JSON."""

import json
import sys
import time

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from mlforecast import MLForecast

from benchmarks.panels import LONG, PROTOCOLS, table

SETUPS = [f"{loss}{form}" for loss in ("l2", "l1") for form in ("", "+sqrt", "+sqrt+calendar")]
# Steps in a day, or in a year for quarterly data, and those in one step.
CALENDARS = {"la_speed": (288, "5min"), "tourism": (4, None), "parking": (18, None)}


def long_frame(name: str) -> pd.DataFrame:
    """Series numbered in the order of `panels.load`, on an integer clock."""
    frame = table(name)
    if name in LONG:
        groups, value = LONG[name]
        frame = frame.assign(unique_id=frame.groupby(groups).ngroup(), y=frame[value])
    else:
        frame = frame.set_axis(["time", *range(frame.shape[1] - 1)], axis=1)
        frame = frame.melt("time", var_name="unique_id", value_name="y").astype({"unique_id": int})
    step = CALENDARS.get(name, (24, "1h"))[1]
    if step:
        frame["ds"] = (frame["time"] - pd.Timestamp(0)) // pd.Timedelta(step)
    else:
        frame["ds"] = frame.groupby("unique_id").cumcount()
    frame = frame.sort_values(["unique_id", "ds"], ignore_index=True)[["unique_id", "ds", "y"]]
    if frame["y"].isna().any():  # mlforecast takes no gaps: use last week's value, or the last one.
        frame["y"] = frame.groupby(["unique_id", frame["ds"] % PROTOCOLS[name].naive_lag])[
            "y"
        ].ffill()
        frame["y"] = frame.groupby("unique_id")["y"].ffill()
        frame["y"] = frame["y"].fillna(0)
    return frame


def forecast(frame: pd.DataFrame, name: str, setup: str, trees: int = 300) -> np.ndarray:
    protocol, period = PROTOCOLS[name], CALENDARS.get(name, (24,))[0]
    y = np.sqrt(frame["y"]) if "sqrt" in setup else frame["y"]
    trained = frame.groupby("unique_id").cumcount(ascending=False) >= protocol.held_out
    by_series = y[trained].groupby(frame["unique_id"])
    mean, scale = by_series.mean().to_numpy(), by_series.std().replace(0, 1).to_numpy()
    scaled = frame.assign(y=(y - mean[frame["unique_id"]]) / scale[frame["unique_id"]])

    def phase(steps):
        return steps % period

    def weekday(steps):
        return steps // period % 7

    calendar = [phase] if name == "tourism" else [phase, weekday]
    model = MLForecast(
        {
            "forecast": LGBMRegressor(
                n_estimators=trees, objective=setup[:2], verbose=-1, random_state=0
            )
        },
        freq=1,
        lags=protocol.back,
        date_features=calendar if "calendar" in setup else None,
        num_threads=-1,
    )
    made = model.cross_validation(scaled, protocol.windows, protocol.horizon, refit=False)
    values = made.sort_values(["unique_id", "ds"])["forecast"].to_numpy().reshape(len(mean), -1)
    values = np.maximum(values * scale[:, None] + mean[:, None], 0)
    return values**2 if "sqrt" in setup else values


def main(name: str, setups: str, repeats: str) -> None:
    frame, results = long_frame(name), {}
    forecast(frame[frame["unique_id"] < 3], name, "l2", trees=2)
    for setup in SETUPS if setups == "all" else [setups]:
        seconds = []
        for _ in range(int(repeats)):
            began = time.perf_counter()
            values = forecast(frame, name, setup)
            seconds.append(time.perf_counter() - began)
        results[setup] = {"seconds": float(np.median(seconds)), "forecasts": values.tolist()}
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
