"""The real panels, and the protocol by which each is tested.

They are read from the folder ``CNC_DATA``. docs/benchmark-data.md names their sources.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from darts import TimeSeries

DATA = Path(os.environ.get("CNC_DATA", Path(__file__).parents[2] / "shared" / "data"))
HOURLY = [*range(1, 25), *range(168, 192)]


@dataclass(frozen=True)
class Protocol:
    """Fit once on all but the last ``horizon * windows`` steps, then forecast each window."""

    back: list[int]
    horizon: int
    windows: int
    naive_lag: int

    @property
    def lags(self) -> list[int]:
        return sorted(-lag for lag in self.back)

    @property
    def held_out(self) -> int:
        return self.horizon * self.windows

    def train(self, series: list) -> list:
        return [one[: -self.held_out] for one in series]

    def backtest(self, model, series: list, method="historical_forecasts", **arguments) -> list:
        return getattr(model, method)(
            series,
            start=-self.held_out,
            start_format="position",
            forecast_horizon=self.horizon,
            stride=self.horizon,
            last_points_only=False,
            **{"retrain": False} | arguments,
        )


PROTOCOLS = {
    "la_speed": Protocol([*range(1, 15), 24, 25, 26], 3, 134, 1),
    "electricity": Protocol(HOURLY, 24, 7, 24),
    "nyc_taxi": Protocol(HOURLY, 24, 7, 168),
    "tourism": Protocol(list(range(1, 9)), 4, 2, 4),
    "m4_hourly": Protocol(HOURLY, 48, 1, 24),
    "parking": Protocol([*range(1, 19), 126], 18, 7, 126),
}
ALIGNED = ("la_speed", "electricity", "nyc_taxi", "tourism")
LONG = {"tourism": (["region", "purpose"], "trips"), "m4_hourly": (["series"], "value")}


def read_table(name: str, dated: bool) -> pd.DataFrame:
    path = DATA / f"{name}.csv.gz"
    if not path.exists():
        raise SystemExit(f"There is no {path}. Set CNC_DATA to the folder that holds the panels.")
    return pd.read_csv(path, parse_dates=["time"] if dated else [])


def table(name: str) -> pd.DataFrame:
    return read_table(name, name != "parking")


def load(name: str) -> list:
    """The panel as a list of `TimeSeries`."""
    frame = table(name)
    if name in LONG:
        groups, value = LONG[name]
        return TimeSeries.from_group_dataframe(frame, groups, "time", value)
    wide = TimeSeries.from_dataframe(frame, frame.columns[0])
    return [wide[component] for component in wide.components]


def as_array(forecasts: list) -> np.ndarray:
    """The result of `Protocol.backtest` as (series, steps, samples)."""
    return np.array([np.concatenate([w.all_values()[:, 0] for w in one]) for one in forecasts])


def truth(series: list, protocol: Protocol) -> np.ndarray:
    return np.array([one.values()[-protocol.held_out :, 0] for one in series])
