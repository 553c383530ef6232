"""A term that looks each step up in a table."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from darts_cnc._estimator.shrinking import Estimate, Pooled, Shape, Tally, of_series, of_young
from darts_cnc._estimator.term import Design, Remainder, Steps, Term
from darts_cnc._panel.dates import Dates
from darts_cnc._runtime.compiled import kernel


class Cells(NamedTuple):
    """By distinct step."""

    numbers: np.ndarray  # -1 for none
    size: int
    periods: np.ndarray  # consecutive numbers of the day, week or year that the step is in


class Tallier:
    """Sums up remainders by series, by cell, and by half of the periods."""

    def __init__(self, cells: Cells, design: Design, together: float) -> None:
        """``together`` steps in a row share their noise, and count as one."""
        dates, self._size, self._together = design.steps.dates, cells.size, together
        self._numbers = dates.spread(cells.numbers.astype(np.int64))
        self._halves = dates.spread(cells.periods.astype(np.int64) % 2)
        seen = 1.0 * (design.weights > 0)
        self.counts = self._sums(seen, seen)[1].sum(0) / together

    def __call__(self, remainder: Remainder, with_squares: bool = False) -> Tally:
        sums, weights, squares = self._sums(remainder.values - remainder.level, remainder.weights)
        noise = remainder.noise * self._together
        return Tally(sums, weights, squares if with_squares else None, self.counts, noise)

    def _sums(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        return _sums(values, np.ascontiguousarray(weights), self._numbers, self._halves, self._size)


def _binned(
    values: np.ndarray, weights: np.ndarray, numbers: np.ndarray, halves: np.ndarray, size: int
) -> tuple:
    n, width = len(values), size + 1  # Steps without a cell go to a spare one.
    places = (np.arange(n)[:, None] * width + (numbers % width + n * width * halves)).ravel()
    weighted = values * weights
    sums, totals, squares = (
        np.bincount(places, x.ravel(), 2 * n * width).reshape(2, n, width)[..., :-1]
        for x in (weighted, weights, weighted * values)
    )
    return sums, totals, squares[0] + squares[1]


@kernel(_binned)
def _sums(
    values: np.ndarray, weights: np.ndarray, numbers: np.ndarray, halves: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three fields of a `Tally`."""
    n = len(values)
    sums, totals, squares = np.zeros((2, n, size)), np.zeros((2, n, size)), np.zeros((n, size))
    for i in range(n):
        row = i % len(numbers)
        for t in range(values.shape[1]):
            cell, half, weighted = numbers[row, t], halves[row, t], values[i, t] * weights[i, t]
            if cell >= 0 and half >= 0:
                sums[half, i, cell] += weighted
                totals[half, i, cell] += weights[i, t]
                squares[i, cell] += weighted * values[i, t]
    return sums, totals, squares


@dataclass(frozen=True)
class TableTerm(Term):
    shared = ("panel", "seeming_loading")
    yearly: ClassVar[bool] = False  # whether a young series has too little to adjust it by

    panel: np.ndarray  # (C,)
    seeming_loading: float  # as in `Pooled`
    tables: np.ndarray  # (n, C), in single precision. With no column, all series use the panel's.
    means: np.ndarray  # (n,) over the cells in which a series has values: a part of its level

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
        """How many steps in a row fall into one cell."""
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
    ) -> Callable[[Remainder, Self | None], tuple[Self, np.ndarray]]:
        dates, n, estimate = design.steps.dates, len(design.weights), cls.estimate(design)
        cells, by_series = cls.cells(dates), cls.differs_by_series(design)
        tallied = Tallier(cells, design, cls.steps_together(dates))
        numbers, with_squares = dates.spread(cells.numbers), not isinstance(estimate, Shape)
        # A cell that a series has seldom seen, as a Sunday on which it opened, hardly counts.
        shares = np.minimum(tallied.counts, tallied.counts.max(1, keepdims=True) / 2) + 1e-9
        shares = np.ones(shares.shape) if design.lent and cls.yearly else shares
        shares /= shares.sum(1, keepdims=True)

        def with_values(term: Self) -> tuple[Self, np.ndarray]:
            means = ((term.tables if term.tables.shape[1] else term.panel) * shares).sum(1)
            term = replace(term, tables=term.tables.astype(np.float32), means=means)
            return term, term.looked_up(numbers, np.arange(n))

        def adjust(remainder: Remainder, last: Self | None) -> tuple[Self, np.ndarray]:
            assert pooled is not None
            if cls.yearly or not by_series:
                return with_values(pooled)
            tally = tallied(cls.target(design, remainder), with_squares)
            return with_values(replace(pooled, tables=of_young(tally, estimate, pooled.tables)))

        def fit(remainder: Remainder, last: Self | None) -> tuple[Self, np.ndarray]:
            if by_series or pooled is None:
                tally = tallied(cls.target(design, remainder), with_squares)
            if pooled is None:
                (table,), (seeming,) = Pooled.of(tally, estimate, 0, np.array([n]))
                table = cls.completed(table, tallied.counts.any(0), design)
            else:
                table, seeming = pooled.panel, pooled.seeming_loading
            panel, tables = Pooled(table[None], np.array([seeming])), np.zeros((n, 0))
            if by_series:
                tables = of_series(tally, estimate, panel, design.sizes)
            return with_values(cls(table, float(seeming), tables, np.zeros(n)))

        return adjust if design.lent else fit

    @property
    def points(self) -> np.ndarray:
        return self.tables / np.sqrt(len(self.panel))

    def at(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        return self.looked_up(steps.dates.spread(self.cells(steps.dates).numbers), rows)

    def of_all(self, dates: Dates) -> np.ndarray:
        """(n or 1, distinct steps)."""
        return self.looked_up(self.cells(dates).numbers[None], np.arange(len(self.tables)))

    def looked_up(self, numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, k) for the numbers (rows or 1, k) of cells."""
        own = self.tables[rows] if self.tables.shape[1] else self.panel[None]
        tables = np.zeros((len(own), own.shape[1] + 1))  # The number -1 finds the last.
        tables[:, :-1] = own
        if len(numbers) == 1:
            return tables.take(numbers[0], 1)
        return tables[np.arange(len(tables))[:, None], numbers]


class DailyTable(TableTerm):
    """Its cells are whole days, or longer."""

    @classmethod
    def steps_together(cls, dates: Dates) -> float:
        return max(1 / dates.step_days, 1.0)
