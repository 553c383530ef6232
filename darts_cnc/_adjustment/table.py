"""A term that looks each step up in a table, which has a cell for each weekday, say."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.shrinkage import (
    CellSums,
    Estimator,
    Tier,
    WienerFilter,
    series_tables,
)
from darts_cnc._adjustment.term import FitContext, PartialResidual, Term
from darts_cnc._linear.per_series import empty
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.dates import Dates
from darts_cnc._runtime.compiled import kernel


class Cells(NamedTuple):
    """The cell of each distinct step."""

    numbers: np.ndarray  # -1 for none
    size: int  # of the table
    periods: np.ndarray  # consecutive numbers of the day, week or year that the step is in


@dataclass(frozen=True)
class TableTerm(Term):
    """A subclass says which cell a date has. The cells' means are shrunk in ``shrinkage.py``."""

    shared: ClassVar[tuple[str, ...]] = ("panel",)
    yearly: ClassVar[bool] = False  # whether a young series has too little history to adjust it
    whole_days: ClassVar[bool] = False  # whether all steps of a day fall into one cell
    frequent: ClassVar[bool] = False  # whether its cycle is seen so often that it needs no panel
    rare: ClassVar[bool] = False  # whether it acts on few dates, and so has no mean to speak of

    tables: np.ndarray = empty()  # (n, C) float32. With no column, all series use the panel's.
    means: np.ndarray = empty()  # (n,) over the cells in which a series has values

    def part(self, clock: Clock) -> str:
        """Name the column of an explanation to which the term belongs."""
        return self.name

    @abstractmethod
    def cells(self, dates: Dates) -> Cells: ...

    def telling_cells(self, dates: Dates) -> Cells:
        """Return the cells of the steps from which the table is learned."""
        return self.cells(dates)

    def estimator(self, context: FitContext) -> Estimator:
        return WienerFilter()

    def target(self, context: FitContext, residual: PartialResidual) -> PartialResidual:
        """Return the residual with the local mean that suits this term."""
        return residual

    def differs_by_series(self, context: FitContext) -> bool:
        return True

    def completed(self, panel: np.ndarray, seen: np.ndarray, context: FitContext) -> np.ndarray:
        """Return the panel's table with a value for the cells that no series has seen."""
        return panel

    def fitter(
        self, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], tuple[Self, np.ndarray]]:
        dates, n, estimator = context.dates, len(context.weights), self.estimator(context)
        cells, borrowed = self.telling_cells(dates), context.cold_start and self.yearly
        by_series = self.differs_by_series(context) and not borrowed
        summer = CellSummer(cells, context, max(1 / dates.step_days, 1) if self.whole_days else 1)
        numbers = dates.expand(self.cells(dates).numbers)
        # A cell that a series has seldom seen, as a Sunday on which it opened, hardly counts.
        shares = np.minimum(summer.counts, summer.counts.max(1, keepdims=True) / 2) + 1e-9
        shares = np.ones(shares.shape) if borrowed else shares
        shares /= shares.sum(1, keepdims=True)

        def fit(residual: PartialResidual, _: Self | None) -> tuple[Self, np.ndarray]:
            panel, tables = self.panel, self.tables if context.cold_start else np.zeros((n, 0))
            if by_series or not self.is_fitted:
                sums = summer(target := self.target(context, residual))
            if not self.is_fitted and self.frequent:
                panel = np.zeros(cells.size)
            elif not self.is_fitted:
                (panel,) = estimator(sums.grouped(np.array([n])), Tier.PANEL)
                panel = self.completed(panel, summer.counts.any(0), context)
            if by_series and context.cold_start:
                tables = series_tables(sums, estimator, tables, None)
            elif by_series:
                tables = series_tables(sums, estimator, panel[None], context.sizes)
                # A series whose values say less than usual may not be like its cluster either.
                tables = panel + (tables - panel) / (1 + target.noise - residual.noise)[:, None]
            means = ((tables if tables.shape[1] else panel) * shares).sum(1)
            term = replace(self, panel=panel, tables=tables.astype(np.float32), means=means)
            return term, term.looked_up(numbers)

        return fit

    @property
    def points(self) -> np.ndarray:
        return self.tables / np.sqrt(len(self.panel))

    def at(self, exogenous: Exogenous) -> np.ndarray:
        return self.looked_up(exogenous.dates.expand(self.cells(exogenous.dates).numbers))

    def looked_up(self, numbers: np.ndarray) -> np.ndarray:
        """Return the values (n or 1, k) of the cells with these numbers (n or 1, k)."""
        own = self.tables if self.tables.shape[1] else self.panel[None]
        tables = np.zeros((len(own), own.shape[1] + 1))  # The number -1 finds the last.
        tables[:, :-1] = own
        if len(numbers) == 1:
            return tables.take(numbers[0], 1)
        return tables[np.arange(len(tables))[:, None], numbers]


class CellSummer:
    """It sums partial residuals by series, by cell, and by odd and even periods."""

    def __init__(self, cells: Cells, context: FitContext, together: float) -> None:
        """Prepare the sums. ``together`` steps in a row share their noise, and count as one."""
        self._size, self._together = cells.size, together
        self._numbers = context.dates.expand(cells.numbers.astype(np.int64))
        self._halves = context.dates.expand(cells.periods.astype(np.int64) % 2)
        self.counts = self._sums(context.seen, context.seen)[1].sum(0) / together

    def __call__(self, residual: PartialResidual) -> CellSums:
        sums, weights = self._sums(residual.values - residual.local_mean, residual.weights)
        return CellSums(sums, weights, self.counts, residual.noise * self._together)

    def _sums(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        out = np.zeros((2, 2, len(values), self._size))
        _add_sums(values, np.ascontiguousarray(weights), self._numbers, self._halves, out)
        return out[0], out[1]


def cell_sums(cells: Cells, dates: Dates, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sums and the weights (2, halves, n, cells) of values (n, T)."""
    numbers = dates.expand(cells.numbers.astype(np.int64))
    out = np.zeros((2, 2, len(values), cells.size))
    _add_sums(values, weights, numbers, dates.expand(cells.periods.astype(np.int64) % 2), out)
    return out


def _add_binned(
    values: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,
    halves: np.ndarray,
    out: np.ndarray,
) -> None:
    n, width = len(values), out.shape[3] + 1  # Steps without a cell go to a spare one.
    places = (np.arange(n)[:, None] * width + (numbers % width + n * width * halves)).ravel()
    for sums, x in zip(out, (values * weights, weights)):
        sums += np.bincount(places, x.ravel(), 2 * n * width).reshape(2, n, width)[..., :-1]


@kernel(_add_binned)
def _add_sums(
    values: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,
    halves: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to ``out`` the first two fields of `CellSums`."""
    for i in range(len(values)):
        row = i if len(numbers) > 1 else 0
        for t in range(values.shape[1]):
            cell, half, weight = numbers[row, t], np.uint64(halves[row, t]), weights[i, t]
            if cell >= 0:
                out[0, half, i, cell] += values[i, t] * weight
                out[1, half, i, cell] += weight
