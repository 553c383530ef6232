"""The effects of all that is known in advance, as a sum of terms on the scale of a link."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from darts_cnc._adjustment.closures import Closures
from darts_cnc._adjustment.covariates import CovariateTerm
from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.holidays import AnyHoliday, NamedHoliday
from darts_cnc._adjustment.link import Link
from darts_cnc._adjustment.month import Month
from darts_cnc._adjustment.seasonal import Day, Week
from darts_cnc._adjustment.table import TableTerm
from darts_cnc._adjustment.term import FitContext, Term
from darts_cnc._adjustment.year import Peaks, Year
from darts_cnc._linear.per_series import PerSeries

# The terms are fitted in this order.
TERMS = (CovariateTerm(), Day(), Week(), AnyHoliday(), NamedHoliday(), Month(), Peaks(), Year())
CALENDAR = tuple(term.name for term in TERMS if term.optional)


def terms_for(context: FitContext, calendar: Sequence[str] | None = None) -> list[Term]:
    """Return the unfitted terms that the data allow, without those that ``calendar`` omits."""
    wanted = (one for one in TERMS if calendar is None or one.name in calendar or not one.optional)
    return [term for term in wanted if term.applies(context)]


def usual_calendar(context: FitContext, allowed: Sequence[str] | None = None) -> tuple[str, ...]:
    """Within a day the lags and profiles do well alone, unless something breaks their rhythm."""
    terms, dates = terms_for(context, allowed), context.dates
    calendar = tuple(term.name for term in terms if term.optional)
    dated = dates.step_days >= 1 or len(calendar) < len(terms) or dates.locale.tz is not None
    return calendar if dated else ()


@dataclass(frozen=True)
class Effects(PerSeries):
    closures: Closures
    link: Link
    terms: tuple[Term, ...]
    moving: np.ndarray  # (n,) A series that has been constant has no effects.

    @property
    def tables(self) -> list[TableTerm]:
        return [term for term in self.terms if isinstance(term, TableTerm)]

    @property
    def covariates(self) -> CovariateTerm | None:
        return next((term for term in self.terms if isinstance(term, CovariateTerm)), None)

    def total(self, exogenous: Exogenous, parts: list[np.ndarray] | None = None) -> np.ndarray:
        """Sum the terms to (n, T). ``parts`` are their values, if those are at hand."""
        total = np.zeros((len(self.moving), exogenous.count))
        for part in (term.at(exogenous) for term in self.terms) if parts is None else parts:
            total += part
        total *= self.moving[:, None]
        return total
