"""The fitted default model.

    g(y[i, t]) = effects[i](calendar[t], covariates[i, t]) + trend[i, t] + level[i, t] + rest[i, t]

``g`` is in ``link.py``. Each term of the effects, the trend and the level have a file of their own,
and the autoregression of the rest is in ``rest/``. ``closures.py`` and ``point.py`` finish a
forecast. ``fitting.py`` estimates all this for given settings, and ``tuning.py`` chooses those.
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
from darts_cnc._estimator.point import Point, floor_paths
from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._estimator.term import Steps, Term
from darts_cnc._estimator.trend import Trend
from darts_cnc._estimator.week import Day, Week
from darts_cnc._estimator.year import Peaks, Year
from darts_cnc._linear.recursion import Starts
from darts_cnc._linear.scalar import ScalarAR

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

    def total(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        """(rows, T) on the linked scale."""
        total = np.zeros((len(rows), steps.covariates.shape[2]))
        for term in self.terms:
            total += term.at(steps, rows)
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

    def split(
        self, values: np.ndarray, steps: Steps, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rest of these series (rows, T), and their trend plus level after each step."""
        line = self.trend.take(rows).at(steps.ticks)
        rest, levels = self.level.take(rows).split(self.effects.removed(values, steps, rows) - line)
        return rest, levels + line

    def forecast(
        self, present: Present, steps: Steps, draws: np.ndarray | None = None
    ) -> np.ndarray:
        """(slots, n, samples), in the series' units. With ``draws``, sample paths."""
        rows = self.rest.lags.rows_of(present.rest.clusters)
        pushes = self.rest.pushes(present.rest, present.origins)
        linked = self.level.followed(self.rest.forecast(present.rest, pushes, draws))
        growth = self.trend.take(rows).gained(self.rest.lags.ahead[0] + np.arange(present.rest.n))
        linked += (self.effects.total(steps, rows) + present.levels[:, None] + growth)[..., None]

        link, point = self.effects.link.take(rows), self.point.take(rows)
        values = link.back(linked)
        floors = np.where(point.nonnegative & ~present.negative, 0, -np.inf)
        if draws is None:
            np.maximum(values, floors[:, None, None], out=values)
        else:
            floor_paths(values, floors, link.power == 1)
        values[self.effects.closures.closed(steps, rows)] = 0
        return point.apply(values) if draws is None else values

    def take(self, clusters: np.ndarray) -> "Equation":
        rows = self.rest.lags.rows_of(clusters)
        return Equation(
            self.effects.take(rows),
            self.trend.take(rows),
            self.level.take(rows),
            self.rest.take(clusters),
            self.filler.take(rows),
            self.point.take(rows),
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
        )
