"""A term that looks each step up in a table, which has a cell for each weekday, say."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from darts_cnc._default.effects.seasons import (
    SEASON_DAYS,
    SEASONS,
    Cells,
    Season,
    Shape,
    counted,
    own_days,
    season_name,
)
from darts_cnc._default.effects.shrinkage import (
    CellSums,
    TableEstimator,
    Tier,
    WienerFilter,
    confirmed,
    series_tables,
    spectral,
    thresholded,
)
from darts_cnc._default.effects.term import FitContext, PartialResidual, Term
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._numerics import loops
from darts_cnc._numerics.empirical_bayes import kept_share
from darts_cnc._numerics.records import AnyFloats, Floats, Ints, empty
from darts_cnc._panel.calendar import YEAR, Dates
from darts_cnc._panel.clock import Clock
from darts_cnc._panel.events import Events

_FEW_CELLS = 12  # have too few frequencies to tell their noise apart
# A shape that has been seen once may be no season. The more series share it, the likelier it is.
_TRUST = np.array([0.7, 0.4, 0.1])


@dataclass(frozen=True)
class TableTerm(Term):
    """A season's effects. Only the cells that occur in the panel's sample have a column."""

    name: str = "seasonal"  # type: ignore[misc]
    period: int = 0  # the steps of the season "seasonal". For another, the most cells of a day.
    columns: Annotated[Ints, "numbers"] = empty()  # the column of each, or -1
    # Float32. With no column, all series use the panel's.
    tables: Annotated[AnyFloats, "n width"] = empty()
    means: Annotated[Floats, "n"] = empty()  # over the cells in which a series has values

    @property
    def season(self) -> Season:
        if self.name in SEASONS:
            return SEASONS[self.name]
        return Season(counted, "", Shape.CYCLE, (0, np.inf), 0)

    @property
    def switch(self) -> str | None:  # type: ignore[override]
        part = self.season.part
        return self.season.switch or (part if part in SEASON_DAYS else None)

    @property
    def slow(self) -> bool:  # type: ignore[override]
        return self.season.least_days > SEASON_DAYS["month"]

    @property
    def refines(self) -> bool:  # type: ignore[override]
        return self.season.shape == Shape.RECURRING

    @property
    def yearly(self) -> bool:
        """Say whether a young series has too little history to adjust the table."""
        return self.season.least_days >= YEAR / 2

    @property
    def rare(self) -> bool:
        """Say whether it acts on few dates, and so has no mean to speak of."""
        return (
            self.season.shape in (Shape.SPARSE, Shape.RECURRING) or self.season.part == "holidays"
        )

    def part(self, clock: Clock) -> str:
        """Name the column of an explanation to which the term belongs."""
        return self.season.part or season_name(self.period, clock)

    def applies(self, context: FitContext) -> bool:
        season = self.season
        dates = context.dates
        if self.name not in SEASONS:
            return True
        shortest, longest = season.steps
        if not shortest <= dates.step_days <= longest:
            return False
        if not season.least_days <= context.days < season.most_days:
            return False
        if season.part == "holidays":
            return dates.locale.events is not None and not dates.locale.events.apart.all()
        return True

    def cells(self, dates: Dates) -> Cells:
        return self.season.cells(dates, self.period) if self.period else self.season.cells(dates)

    def cycle(self, dates: Dates) -> np.ndarray | None:
        is_cycle = self.season.shape == Shape.CYCLE
        return dates.expand(self.cells(dates).numbers) if is_cycle else None

    def target(self, context: FitContext, residual: PartialResidual) -> PartialResidual:
        """Return the residual with the local mean that suits this term."""
        return around_the_year(context, residual) if self.season.lasting else residual

    def fitter(
        self, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], tuple[Self, np.ndarray]]:
        dates = context.dates
        n = len(context.weights)
        cells = self.cells(dates)
        blank = self if self.is_fitted else replace(self, columns=self._columns(cells, dates))
        numbers = blank._places(cells.numbers)
        size = blank.columns.max(initial=0) + 1
        confounded = self.season.confounded
        telling = np.where(confounded(dates), -1, numbers) if confounded else numbers
        daily = self.slow and self.season.part != "day"
        together = max(1 / dates.step_days, 1) if daily else 1
        summer = CellSummer(Cells(telling, size, cells.periods), context, together)
        estimator = blank._estimator(context, size)
        numbers = dates.expand(numbers)

        borrowed = context.cold_start and self.yearly
        by_series = not (borrowed or context.days <= self.season.pooled_days)
        # A cell that a series has seldom seen, as a Sunday on which it opened, hardly counts.
        shares = np.minimum(summer.counts, summer.counts.max(1, keepdims=True) / 2) + 1e-9
        shares = np.ones(shares.shape) if borrowed else shares
        shares /= shares.sum(1, keepdims=True)

        def fit(residual: PartialResidual, _: Self | None) -> tuple[Self, np.ndarray]:
            panel = self.panel
            tables = self.tables if context.cold_start else np.zeros((n, 0))
            if by_series or not self.is_fitted:
                target = self.target(context, residual)
                sums = summer(target)
            if not self.is_fitted and self.season.shape == Shape.CYCLE:
                panel = np.zeros(size)
            elif not self.is_fitted:
                (panel,) = estimator(sums.grouped(np.array([n])), Tier.PANEL)
            if by_series and context.cold_start:
                tables = series_tables(sums, estimator, tables, None)
            elif by_series:
                tables = series_tables(sums, estimator, panel[None], context.sizes)
                # A series whose values say less than usual may not be like its cluster either.
                tables = panel + (tables - panel) / (1 + target.noise - residual.noise)[:, None]
            means = ((tables if tables.shape[1] else panel) * shares).sum(1)
            term = replace(blank, panel=panel, tables=tables.astype(np.float32), means=means)
            return term, term._values(numbers)

        return fit

    @property
    def points(self) -> np.ndarray:
        return self.tables / np.sqrt(len(self.panel))

    def at(self, exogenous: Exogenous) -> np.ndarray:
        return self.looked_up(exogenous.dates.expand(self.cells(exogenous.dates).numbers))

    def looked_up(self, numbers: np.ndarray) -> np.ndarray:
        """Return the values (n or 1, k) of the cells with these numbers (n or 1, k)."""
        return self._values(self._places(numbers))

    def on_the_day(self, events: Events, step_days: float) -> np.ndarray:
        """Return the effects (n, events, parts of the day) on each holiday's own day."""
        if self.name not in ("any_holiday", "named_holiday"):
            return np.zeros((1, 1, 1))
        numbers = own_days(events, step_days, self.name == "named_holiday")
        return self.looked_up(numbers.reshape(1, -1)).reshape(-1, *numbers.shape)

    def _places(self, numbers: np.ndarray) -> np.ndarray:
        return np.append(self.columns, -1)[numbers]

    def _values(self, places: np.ndarray) -> np.ndarray:
        own = self.tables if self.tables.shape[1] else self.panel[None]
        tables = np.zeros((len(own), own.shape[1] + 1))  # The place -1 finds the last.
        tables[:, :-1] = own
        if len(places) == 1:
            return tables.take(places[0], 1)
        return tables[np.arange(len(tables))[:, None], places]

    def _columns(self, cells: Cells, dates: Dates) -> np.ndarray:
        """Number the cells that occur. A week that falls on a new date takes the nearest."""
        if self.season.shape == Shape.SMOOTH:  # It is smoothed over cells that lie evenly.
            return np.arange(cells.size)
        seen = np.unique(cells.numbers[cells.numbers >= 0])
        if self.slow and 1 < dates.step_days < 28:
            apart = np.abs(np.arange(cells.size)[:, None] - seen)
            apart = np.minimum(apart, cells.size - apart)
            return np.where(2 * apart.min(1) <= dates.step_days + 1, apart.argmin(1), -1)
        columns = np.full(cells.size, -1)
        columns[seen] = np.arange(len(seen))
        return columns

    def _estimator(self, context: FitContext, size: int) -> TableEstimator:
        shape = self.season.shape
        days = context.dates.step_days
        if shape == Shape.RECURRING:
            return confirmed
        if shape == Shape.SPARSE:  # Among a few cells, none is typical.
            return partial(thresholded, mostly_zero=len(self.columns) > 2)
        if shape == Shape.CYCLE and size > _FEW_CELLS:
            return spectral
        if shape == Shape.SHARED:
            return WienerFilter(trust=tuple(_TRUST), in_both_halves=True)
        if shape != Shape.SMOOTH:
            return WienerFilter()
        if days >= 28:  # So few cells would never outweigh the doubt, so it fades with the years.
            pairs = max(context.days / YEAR / 2, 1)
            return WienerFilter((1,), tuple(1 - (1 - _TRUST) / pairs), True)
        widths = self.season.bands[days >= 2]
        return WienerFilter(widths, tuple(_TRUST), True) if self.yearly else WienerFilter(widths)


class CellSummer:
    """It sums partial residuals by series, by cell, and by odd and even periods."""

    def __init__(self, cells: Cells, context: FitContext, together: float) -> None:
        """Prepare the sums. ``together`` steps in a row share their noise, and count as one."""
        self._cells = laid_out(cells, context.dates)
        self._together = together
        self.counts = cell_sums(self._cells, context.seen, context.seen)[1].sum(0) / together

    def __call__(self, residual: PartialResidual) -> CellSums:
        departures = residual.values - residual.local_mean
        sums, weights = cell_sums(self._cells, departures, residual.weights)
        return CellSums(sums, weights, self.counts, residual.noise * self._together)


def laid_out(cells: Cells, dates: Dates) -> Cells:
    """Lay the cells out by series (n or 1, T), with 0 for even periods and 1 for odd ones."""
    numbers = dates.expand(cells.numbers.astype(np.int64))
    return Cells(numbers, cells.size, dates.expand(cells.periods.astype(np.int64) % 2))


def cell_sums(cells: Cells, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sums and the weights (2, halves, n, cells) of values (n, T).

    The ``cells`` are `laid_out`.
    """
    out = np.zeros((2, 2, len(values), cells.size))
    loops.sum_cells(values, np.ascontiguousarray(weights), cells.numbers, cells.periods, out)
    return out


_USUAL_CHANGE = 0.5  # in a year, on the linked scale


def around_the_year(context: FitContext, residual: PartialResidual) -> PartialResidual:
    """Return the residual with the mean of the year around each step as its local mean."""
    year = round(YEAR / context.dates.clock.mean_step_days)
    means, slopes = _yearly_means(residual, context.weights, year)
    # In a series that moves far within a year, a step up looks like a season.
    noise = residual.noise + np.maximum(year * np.abs(slopes) - _USUAL_CHANGE, 0) ** 2
    return replace(residual, local_mean=means, noise=noise)


def _yearly_means(
    residual: PartialResidual, weights: np.ndarray, year: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the year around each step, and the slope that continues it at the ends.

    The slope comes from the changes over a year, so a launch does not recur as a yearly drop.
    """
    values = residual.values
    sums, totals = (uniform_filter1d(x, year, mode="constant") for x in (values * weights, weights))
    means = sums / np.maximum(totals, 1e-9)
    steps = np.arange(values.shape[1])
    first = (weights > 0).argmax(1)
    stop = len(steps) - (weights[:, ::-1] > 0).argmax(1)
    low = np.minimum(first + year // 2, (first + stop) // 2)[:, None]
    high = np.maximum(stop[:, None] - (year + 1) // 2, low)
    at_low = np.take_along_axis(means, low, 1)
    at_high = np.take_along_axis(means, high, 1)
    overlap = np.maximum(high - low, 1)
    slope = (at_high - at_low) / overlap
    # With just over a year, the slope rests on a few steps.
    slope *= kept_share(slope**2, 4 * residual.noise[:, None] / (overlap * year**2))
    line = slope * steps
    np.add(line, at_low - slope * low, out=means, where=steps < low)
    np.add(line, at_high - slope * high, out=means, where=steps > high)
    return means, slope[:, 0]
