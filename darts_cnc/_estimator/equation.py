"""The fitted default model.

    g(y[i, t]) = effects[i](calendar[t], covariates[i, t]) + trend[i, t] + level[i, t] + rest[i, t]

``g`` is in ``link.py``. Each term of the effects, the trend and the level have a file of their own,
and the autoregression of the rest is in ``rest/``. ``closures.py`` and ``point.py`` finish a
forecast, and ``spread/`` has its errors. ``fitting.py`` estimates all this for given settings, and
``tuning.py`` chooses those. ``explaining.py`` takes a forecast apart again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from darts_cnc._estimator.closures import Closures
from darts_cnc._estimator.covariates import CovariateTerm
from darts_cnc._estimator.holidays import AnyHoliday, NamedHoliday
from darts_cnc._estimator.level import Level
from darts_cnc._estimator.link import Link
from darts_cnc._estimator.month import Month
from darts_cnc._estimator.point import Point
from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._estimator.rest.errors import error_draws
from darts_cnc._estimator.spread.paths import LEAST_PATHS
from darts_cnc._estimator.spread.phases import cycles_of
from darts_cnc._estimator.spread.spread import Cases, Spread, root_link
from darts_cnc._estimator.spread.unrest import RECENT_STEPS
from darts_cnc._estimator.term import Steps, Term
from darts_cnc._estimator.trend import Trend
from darts_cnc._estimator.week import Day, Week
from darts_cnc._estimator.year import Peaks, Year
from darts_cnc._linear.recursion import Starts, chunk_starts
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._panel.dates import Dates

# In the order in which they are fitted.
TERMS: tuple[type[Term], ...] = (
    CovariateTerm,
    Day,
    Week,
    AnyHoliday,
    NamedHoliday,
    Month,
    Peaks,
    Year,
)


@dataclass(frozen=True)
class Effects:
    """All that is known in advance, of n series."""

    closures: Closures
    link: Link
    terms: tuple[Term, ...]
    moving: np.ndarray  # (n,) A series that has been constant has no effects.

    def total(
        self, steps: Steps, rows: np.ndarray, parts: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """(rows, T) on the linked scale. ``parts`` are the terms' values, if those are at hand."""
        total = np.zeros((len(rows), steps.covariates.shape[2]))
        for part in (term.at(steps, rows) for term in self.terms) if parts is None else parts:
            total += part
        total *= self.moving[rows, None]
        return total

    def removed(self, values: np.ndarray, steps: Steps, rows: np.ndarray) -> np.ndarray:
        """``g(y) - effects``, with NaN where a value is missing or the series is closed."""
        linked = self.link.take(rows).forward(self.closures.hidden(values, steps, rows))
        return linked - self.total(steps, rows) if self.terms else linked

    def take(self, rows: np.ndarray) -> "Effects":
        terms = tuple(term.take(rows) for term in self.terms)
        return Effects(self.closures.take(rows), self.link.take(rows), terms, self.moving[rows])

    @staticmethod
    def join(parts: Sequence["Effects"]) -> "Effects":
        return Effects(
            Closures.join([part.closures for part in parts]),
            Link.join([part.link for part in parts]),
            tuple(alike[0].join(alike) for alike in zip(*(part.terms for part in parts))),
            np.concatenate([part.moving for part in parts]),
        )


@dataclass(frozen=True)
class Present:
    """Where each slot of a forecast stands."""

    rest: Starts
    origins: np.ndarray  # (slots,)
    levels: np.ndarray  # (slots,) with the trend so far
    missing: np.ndarray  # (slots,) steps since the last value
    negative: np.ndarray  # (slots,) whether a recent value is below zero


@dataclass(frozen=True)
class Equation:
    """Of n series, cluster after cluster."""

    effects: Effects
    trend: Trend
    level: Level
    rest: Autoregression
    filler: ScalarAR  # of the rest's gaps
    point: Point
    spread: Spread | None  # None in the refits of a backtest that wants only points

    def split(
        self, values: np.ndarray, steps: Steps, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rest of these series (rows, T), and their trend plus level after each step."""
        line = self.trend.take(rows).at(steps.ticks)
        rest, levels = self.level.take(rows).split(self.effects.removed(values, steps, rows) - line)
        return rest, levels + line

    def forecast(self, present: Present, steps: Steps) -> np.ndarray:
        """(slots, n, 1), in the series' units."""
        rows = self.rest.lags.rows_of(present.rest.clusters)
        return self.point.take(rows).apply(self._centres(present, steps, rows))

    def quantiles(
        self, present: Present, steps: Steps, levels: np.ndarray, point: str
    ) -> np.ndarray:
        """(slots, n, k), for levels of that shape or of shape (k,)."""
        assert self.spread is not None
        rows = self.rest.lags.rows_of(present.rest.clusters)
        centres, finish = self._centres(present, steps, rows), self.point.take(rows)
        link = root_link(self.effects.link.take(rows), finish.nonnegative)
        spread, windows = self.spread.take(rows), present.rest.windows
        dates, back = steps.dates, min(windows.shape[1], RECENT_STEPS)
        past = Dates(dates.clock, dates.locale, present.origins - back, back)
        ahead, behind = (cycles_of(one, spread.season) for one in (dates, past))
        cases = Cases(centres[..., 0], ahead, windows, behind, present.missing)
        outlook = spread.outlook(cases, link, self.floors(present, rows))
        if point == "mean":
            outlook = outlook.with_means(finish.apply(centres)[..., 0])
        else:
            outlook = outlook.above_least()
        values = outlook.quantiles(levels)
        values[self.effects.closures.closed(steps, rows)] = 0
        return values

    def levels(self, present: Present, samples: int, seed: int) -> np.ndarray:
        """(slots, n, samples) at which the `quantiles` are sample paths."""
        assert self.spread is not None
        starts, chunk = present.rest, len(self.rest.lags.ahead)
        chunks = len(chunk_starts(starts.n, chunk))
        draws = error_draws(seed, max(samples, LEAST_PATHS), chunks, chunk)
        errors = self.rest.errors[self.rest.lags.rows_of(starts.clusters), 0]
        drift = self.spread.calibration.drift
        return drift.levels(self.rest_paths(present, draws), errors, seed)[..., :samples]

    def rest_paths(self, present: Present, draws: np.ndarray | None = None) -> np.ndarray:
        """(slots, n, samples), with how far they draw the level."""
        pushes = self.rest.pushes(present.rest, present.origins)
        return self.level.followed(self.rest.forecast(present.rest, pushes, draws))

    def floors(self, present: Present, rows: np.ndarray) -> np.ndarray:
        """(slots,) the least that a forecast may be."""
        return np.where(self.point.nonnegative[rows] & ~present.negative, 0, -np.inf)

    def _centres(self, present: Present, steps: Steps, rows: np.ndarray) -> np.ndarray:
        linked = self.rest_paths(present)
        growth = self.trend.take(rows).gained(self.rest.lags.ahead[0] + np.arange(present.rest.n))
        linked += (self.effects.total(steps, rows) + present.levels[:, None] + growth)[..., None]
        values = self.effects.link.take(rows).back(linked)
        np.maximum(values, self.floors(present, rows)[:, None, None], out=values)
        values[self.effects.closures.closed(steps, rows)] = 0
        return values

    def take(self, clusters: np.ndarray) -> "Equation":
        rows = self.rest.lags.rows_of(clusters)
        return Equation(
            self.effects.take(rows),
            self.trend.take(rows),
            self.level.take(rows),
            self.rest.take(clusters),
            self.filler.take(rows),
            self.point.take(rows),
            self.spread and self.spread.take(rows),
        )

    @staticmethod
    def join(parts: Sequence["Equation"]) -> "Equation":
        return Equation(
            Effects.join([part.effects for part in parts]),
            Trend.join([part.trend for part in parts]),
            Level.join([part.level for part in parts]),
            Autoregression.join([part.rest for part in parts]),
            ScalarAR.join([part.filler for part in parts]),
            Point.join([part.point for part in parts]),
            parts[0].spread and Spread.join([part.spread for part in parts if part.spread]),
        )
