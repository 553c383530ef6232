"""The forecasting problems on which ``prior.py`` fits the prior. None holds a test window.

They are the suite's tasks, their sums over longer steps, and small, short cuts of both. Random
walks and white noise mark the two ends of the prior's scale.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from darts import TimeSeries

from benchmarks import suite

_MOST_SERIES, _MOST_STEPS, _ORIGINS, _SIMULATED = 300, 3000, 8, 60
# For each step: the next longer one, how many go into that, and its horizon and season.
_LONGER = {"h": ("D", 24, 14, 7), "D": ("W", 7, 10, 1), "W": ("MS", 4, 12, 12)}
_LONGER |= {"MS": ("QS", 3, 8, 4), "QS": ("YS", 4, 5, 1)}


class Window(NamedTuple):
    """A panel whose last ``horizon`` steps are to be forecast."""

    source: str  # the task, of which all windows are left out together
    kind: str  # The windows of each kind count as much as those of another.
    index: pd.Index
    values: np.ndarray  # (series, steps)
    covariates: np.ndarray  # (series, steps, covariates)
    horizon: int
    season: int

    def cut(self, rows: np.ndarray, start: int, stop: int) -> "Window":
        steps = slice(max(start, 0), stop)
        values, covariates = self.values[rows, steps], self.covariates[rows, steps]
        return self._replace(index=self.index[steps], values=values, covariates=covariates)

    def begun(self, stop: int) -> np.ndarray:
        """Return the series that have a value before the horizon that ends at ``stop``."""
        return np.flatnonzero(np.isfinite(self.values[:, : stop - self.horizon]).any(1))

    def arguments(self) -> dict:
        """Return those of ``fit``."""
        firsts = np.isfinite(self.values).argmax(1)
        series, plans = (
            [TimeSeries(self.index[first:], row[first:]) for first, row in zip(firsts, table)]
            if table.size
            else None
            for table in (self.values, self.covariates)
        )
        return {"series": series, "future_covariates": plans}


def windows() -> Iterator[Window]:
    rng = np.random.default_rng(0)
    for whole in _panels():
        steps = len(whole.index)
        length = int(np.median(np.isfinite(whole.values).sum(1))) - whole.horizon
        if length < whole.horizon:
            continue
        gap = max(min(length // (3 * _ORIGINS), 3 * whole.horizon + 1), 1)
        for stop in range(steps, steps - min(gap * _ORIGINS, length // 2), -gap):
            rows = rng.permutation(whole.begun(stop))
            yield whole.cut(rows[:_MOST_SERIES], stop - _MOST_STEPS, stop)
            short = _log_uniform(rng, 2 * whole.horizon, max(length // 2, 3 * whole.horizon))
            cut = whole.cut(rows, stop - whole.horizon - short, stop)
            few = cut.begun(len(cut.index))[: _log_uniform(rng, 2, 40)]
            yield cut.cut(few, 0, stop)._replace(kind=f"{whole.kind}, cut")
    for k in range(_SIMULATED):
        freq, horizon = [("B", 20), ("W", 13), ("MS", 12)][k % 3]
        shape = _log_uniform(rng, 3, 90), _log_uniform(rng, 25, 300) + horizon
        shocks = rng.standard_t(5, shape) + rng.random() * rng.standard_t(5, shape[1])
        index, none = pd.date_range("2000", periods=shape[1], freq=freq), np.zeros((*shape, 0))
        for kind, logs in ("walks", 0.01 * shocks.cumsum(1)), ("noise", 0.08 * shocks):
            yield Window(kind, kind, index, 100 * np.exp(logs), none, horizon, 1)


def _panels() -> Iterator[Window]:
    for name, task in suite.TASKS.items():
        table = suite.table(name)
        own = table.index, table.values, table.covariates, task.horizon, task.season
        panel = Window(name, name, *own).cut(np.arange(len(table.names)), 0, table.origins(True)[0])
        yield panel
        step = task.step
        while step in _LONGER and len(panel.index) >= 3 * _LONGER[step][1] * _LONGER[step][2]:
            step, count, horizon, season = _LONGER[step]
            values = panel.values[:, len(panel.index) % count :]
            sums = values.reshape(len(values), -1, count).sum(2)
            index = pd.date_range(end="2020", periods=sums.shape[1], freq=step)
            none = np.zeros((*sums.shape, 0))
            panel = Window(name, f"{name} by {step}", index, sums, none, horizon, season)
            yield panel


def _log_uniform(rng: np.random.Generator, low: int, high: int) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))
