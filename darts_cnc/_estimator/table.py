"""A term that looks each step up in a table."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from darts_cnc._estimator.shrinking import Estimate, Pooled, Shape, Tally, of_series
from darts_cnc._estimator.term import Design, Remainder, Steps, Term
from darts_cnc._panel.dates import Dates


class Cells(NamedTuple):
    """By distinct step."""

    numbers: np.ndarray  # -1 for none
    size: int
    periods: np.ndarray  # consecutive numbers of the day, week or year that the step is in


@dataclass(frozen=True)
class TableTerm(Term):
    shared = ("panel", "seeming_loading")

    panel: np.ndarray  # (C,)
    seeming_loading: float  # as in `Pooled`
    tables: np.ndarray  # (n, C), in single precision. With no column, all series use the panel's.

    @classmethod
    @abstractmethod
    def cells(cls, dates: Dates) -> Cells: ...

    @classmethod
    def estimate(cls, design: Design) -> Estimate:
        return Shape()

    @classmethod
    def target(cls, design: Design, remainder: Remainder) -> Remainder:
        """With the level around which the means are taken, and their weights."""
        return remainder

    @classmethod
    def steps_together(cls, dates: Dates) -> float:
        """How many steps in a row fall into one cell. They share their noise, and count as one."""
        return 1.0

    @classmethod
    def differs_by_series(cls, design: Design) -> bool:
        return True

    @classmethod
    def completed(cls, panel: np.ndarray, seen: np.ndarray, design: Design) -> np.ndarray:
        """The panel's table, with a value for the cells that no series has seen."""
        return panel

    @classmethod
    def fitter(
        cls, design: Design, pooled: Self | None
    ) -> Callable[[Remainder], tuple[Self, np.ndarray]]:
        dates, n, estimate = design.steps.dates, len(design.weights), cls.estimate(design)
        cells, by_series = cls.cells(dates), cls.differs_by_series(design)
        width = cells.size + 1  # Steps without a cell go to a spare one.
        places = np.arange(n)[:, None] * width + dates.spread(cells.numbers % width)
        halves = (places + n * width * dates.spread(cells.periods % 2)).ravel()

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(halves, values.ravel(), 2 * n * width).reshape(2, n, -1)[..., :-1]

        counts, together = total(design.weights > 0).sum(0), cls.steps_together(dates)

        def fit(remainder: Remainder) -> tuple[Self, np.ndarray]:
            if by_series or pooled is None:
                remainder = cls.target(design, remainder)
                values, weights = remainder.values - remainder.level, remainder.weights
                weighted = values * weights
                squares = total(weighted * values).sum(0)
                noise = remainder.noise * together
                tally = Tally(total(weighted), total(weights), squares, counts / together, noise)
            if pooled is None:
                (table,), (seeming,) = Pooled.of(tally, estimate, 0, np.array([n]))
                table = cls.completed(table, counts.any(0), design)
            else:
                table, seeming = pooled.panel, pooled.seeming_loading
            panel, tables = Pooled(table[None], np.array([seeming])), np.zeros((n, 0))
            if by_series:
                tables = of_series(tally, estimate, panel, design.sizes)
            term = cls(table, float(seeming), tables.astype(np.float32))
            return term, term._looked_up(dates.spread(cells.numbers), np.arange(n))

        return fit

    def at(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        return self._looked_up(steps.dates.spread(self.cells(steps.dates).numbers), rows)

    def _looked_up(self, numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        found = self.tables[rows[:, None], numbers] if self.tables.shape[1] else self.panel[numbers]
        return np.where(numbers < 0, 0.0, found.astype(float))


class DailyTable(TableTerm):
    """Its cells are whole days, or longer."""

    @classmethod
    def steps_together(cls, dates: Dates) -> float:
        return max(1 / dates.step_days, 1.0)
