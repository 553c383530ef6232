"""Tasks from business and public life, their protocol and their scores."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.panels import read_table


@dataclass(frozen=True)
class Task:
    """Fit anew before each window, on all that precedes it. The last window ends the panel."""

    freq: str | None  # None for week numbers
    horizon: int
    windows: int
    season: int  # of the MASE, and of the seasonal naive forecast
    covariates: tuple[str, ...] = ()
    holidays: str | None = None
    apart: int | None = None  # steps between windows, if not one horizon

    @property
    def step(self) -> str | None:
        """The frequency without its anchor: "W" for weeks that end on any day."""
        return self.freq and self.freq.split("-")[0]


_M5_EVENTS = ("event_cultural", "event_national", "event_religious", "event_sporting")
TASKS = {
    "rossmann": Task("D", 48, 3, 7, ("open", "promo", "state_holiday", "school_holiday")),
    "orange_juice": Task(None, 3, 4, 1, ("price", "rival_price", "deal", "feat")),
    "walmart": Task("W-FRI", 39, 1, 1, ("holiday",)),
    "nn5": Task("D", 56, 1, 7),
    "chicago_l": Task("D", 28, 13, 7, holidays="US"),
    "carparts": Task("MS", 12, 1, 12),
    "m3_monthly": Task("MS", 18, 1, 12),
    "m3_yearly": Task("YS", 6, 1, 1),
    "tourism_monthly": Task("MS", 24, 1, 12),
    "danube": Task("D", 3, 24, 1, apart=29),
    "gefcom_load": Task("h", 168, 6, 24, ("temperature",)),
    "covid_italy": Task("D", 14, 8, 7),
    "m5_daily": Task("D", 28, 1, 1, ("price", "snap", *_M5_EVENTS)),
    "favorita_items": Task("D", 16, 3, 7, ("national_holiday",)),
    "bakery": Task("D", 7, 8, 7, ("promo", "holiday", "holiday_soon", "school_holiday"), apart=43),
    "vn2": Task("W-MON", 6, 4, 1, apart=13),
    "wiki_pages": Task("D", 28, 3, 7),
    "ansett": Task("W-MON", 13, 8, 1),
    "m4_weekly": Task("W-SUN", 13, 1, 1),
    "pbs": Task("MS", 12, 3, 12),
    "us_employment": Task("MS", 12, 5, 12),
    "epf": Task("h", 24, 12, 24, ("load_forecast", "other_forecast"), apart=360),
    "ett_hourly": Task("h", 48, 8, 24, apart=360),
}
# No version was developed on the check set. It says whether a gain carries over, and can do so only
# while nobody tunes to it. So `compare.py` prints no figure of a single one of these tasks.
CHECK = {
    "check/restaurants": Task("D", 28, 4, 7, ("holiday",)),
    "check/pasta": Task("D", 28, 6, 7, ("promo", "closed"), apart=56),
    "check/m5_store_dept": Task("D", 28, 3, 7, ("snap", *_M5_EVENTS)),
    "check/m6_prices": Task("B", 20, 4, 1),
    "check/dominick_categories": Task("W-WED", 8, 6, 1),
    "check/stallion": Task("MS", 6, 2, 12),
    "check/hospital": Task("MS", 12, 1, 12),
    "check/aus_retail": Task("MS", 24, 3, 12),
    "check/fred_md": Task("MS", 12, 6, 12),
    "check/tourism_quarterly": Task("QS", 8, 1, 4),
    "check/m1_yearly": Task("YS", 6, 1, 1),
    "check/beijing_air": Task("h", 12, 16, 24, apart=77),
}
WITH_CHECK = TASKS | CHECK
# The nine deciles, between the ends of the 95% interval.
LEVELS = [0.025, *(k / 10 for k in range(1, 10)), 0.975]


@dataclass(frozen=True)
class Table:
    """The series of a task that last to its end, on one index. NaN marks what is missing."""

    name: str
    names: list[str]
    index: pd.Index
    values: np.ndarray  # (series, steps)
    covariates: np.ndarray  # (series, steps, covariates)
    static: dict[str, np.ndarray] = field(default_factory=dict)  # by name, a code per series

    @property
    def task(self) -> Task:
        return WITH_CHECK[self.name]

    def origins(self, real: bool) -> list[int]:
        """The first step of each window. Development windows lie one whole protocol earlier."""
        task = self.task
        back = task.horizon + (task.apart or task.horizon) * np.arange(task.windows)[::-1]
        return (len(self.index) - back - (0 if real else back[0])).tolist()

    def take(self, rows: np.ndarray) -> "Table":
        return replace(
            self,
            names=[self.names[row] for row in rows],
            values=self.values[rows],
            covariates=self.covariates[rows],
            static={name: codes[rows] for name, codes in self.static.items()},
        )

    def started(self, origin: int) -> np.ndarray:
        """The series that have a value before the origin. Only these are forecast."""
        return np.flatnonzero(~np.isnan(self.values[:, :origin]).all(1))

    def truth(self, origins: list[int]) -> np.ndarray:
        """(windows, series, horizon), as all forecasts are."""
        truth = np.full((len(origins), len(self.names), self.task.horizon), np.nan)
        for window, origin in zip(truth, origins):
            rows = self.started(origin)
            window[rows] = self.values[rows, origin : origin + self.task.horizon]
        return truth

    def scales(self, origins: list[int]) -> np.ndarray:
        """(windows, series, 1) the mean absolute change over one season. NaN if there is none."""
        season, found = self.task.season, []
        for origin in origins:
            changes = np.abs(self.values[:, season:origin] - self.values[:, : origin - season])
            total, count = np.nansum(changes, 1), (~np.isnan(changes)).sum(1)
            found.append(np.where(total > 0, total / np.maximum(count, 1), np.nan))
        return np.array(found)[..., None]

    def scaled_errors(self, forecasts: np.ndarray, origins: list[int]) -> np.ndarray:
        """NaN where nothing is scored. A missing forecast of a known value is infinitely wrong."""
        errors = np.nan_to_num(forecasts, nan=np.inf, posinf=np.inf) - self.truth(origins)
        return errors / self.scales(origins)

    def mase(self, forecasts: np.ndarray, origins: list[int]) -> float:
        return np.nanmean(np.abs(self.scaled_errors(forecasts, origins)), (1, 2)).mean()

    def quantile_loss(self, quantiles: np.ndarray, origins: list[int]) -> float:
        """Return twice the mean pinball loss of the nine deciles, on the scale of the MASE."""
        errors = ((q, self.scaled_errors(quantiles[..., k], origins)) for k, q in enumerate(LEVELS))
        losses = [np.nanmean(np.maximum(e - q * e, -q * e), (1, 2)).mean() for q, e in errors]
        return 2 * np.mean(losses[1:-1])

    def rmsse(self, forecasts: np.ndarray, origins: list[int]) -> float:
        """The root of the mean squared error, on the scale of the MASE."""
        return np.nanmean(self.scaled_errors(forecasts, origins) ** 2, (1, 2)).mean() ** 0.5

    def bias(self, forecasts: np.ndarray, origins: list[int]) -> float:
        """The mean error, in percent of the mean absolute truth."""
        truth = self.truth(origins)
        known = ~np.isnan(truth)
        return 100 * (forecasts - truth)[known].sum() / np.abs(truth[known]).sum()

    def reach(self, forecasts: np.ndarray) -> float:
        """The highest forecast of any series, over the highest value that it ever takes."""
        highest = np.nan_to_num(np.abs(self.values)).max(1)
        made = np.nan_to_num(np.abs(forecasts), posinf=np.inf).max((0, 2))
        return (made[highest > 0] / highest[highest > 0]).max()

    def filled(self, origin: int) -> np.ndarray:
        """The values before the origin, for peers that take no gaps. NaN precedes each start."""
        past = pd.DataFrame(self.values[:, :origin].T)
        return past.groupby(past.index % self.task.season).ffill().ffill().to_numpy().T

    def seasonal_naive(self, origin: int) -> np.ndarray:
        season, past = self.task.season, self.filled(origin)
        last = past[:, origin - season + np.arange(self.task.horizon) % season]
        return np.where(np.isnan(last), past[:, -1:], last)


@cache
def table(name: str) -> Table:
    task = WITH_CHECK[name]
    rows = read_table(name, task.freq is not None)
    first, last = rows["time"].min(), rows["time"].max()
    rows = rows[rows.groupby("series")["time"].transform("max") == last]
    index = (
        pd.date_range(first, last, freq=task.freq) if task.freq else pd.RangeIndex(first, last + 1)
    )
    wide = rows.pivot(index="time", columns="series", values=["value", *task.covariates])
    wide, names = wide.reindex(index), list(map(str, wide["value"].columns))
    columns = wide.to_numpy(float).reshape(len(index), -1, len(names)).transpose(2, 0, 1)
    return Table(name, names, index, columns[..., 0].copy(), columns[..., 1:].copy())


# The numbers of last steps to which a tenth of the series are cut, half of them to each.
YOUNG = {"walmart": (4, 20), "rossmann": (7, 140)}


def with_young(name: str, origin: int) -> tuple[Table, dict[int, np.ndarray]]:
    """The task with some series cut short before this origin, and their rows by length.

    `walmart` gets its stores and departments as static covariates.
    """
    whole = table(name)
    selling = np.flatnonzero(~np.isnan(whole.values[:, origin - min(YOUNG[name]) : origin]).any(1))
    chosen = np.random.default_rng(0).permutation(selling)[: len(whole.names) // 10]
    rows, values = dict(zip(YOUNG[name], np.array_split(chosen, 2))), whole.values.copy()
    for length, cut in rows.items():
        values[cut, : origin - length] = np.nan
    codes = pd.Series(whole.names).str.extract(r"s(?P<store>\d+)_d(?P<department>\d+)").dropna()
    static = {column: codes[column].to_numpy(int) for column in codes if len(codes)}
    return replace(whole, values=values, static=static), rows
