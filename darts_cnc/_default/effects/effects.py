"""The effects of all that is known in advance, as a sum of terms on the scale of a link."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from darts_cnc._default.effects.closures import Closures
from darts_cnc._default.effects.covariates import CovariateTerm
from darts_cnc._default.effects.date_terms import Periods, TradingDays
from darts_cnc._default.effects.link import Link
from darts_cnc._default.effects.ridge import DateRegression
from darts_cnc._default.effects.seasons import SEASONS
from darts_cnc._default.effects.table import TableTerm
from darts_cnc._default.effects.term import FitContext, Term
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._default.screening.level_shifts import LevelShifts
from darts_cnc._numerics.records import Flags, PerSeries

# The terms are fitted in this order, with the seasons that are counted in steps in between.
_TABLES = [TableTerm(name=name) for name in SEASONS]
_FIRST = (CovariateTerm(), *_TABLES[:3])
_LAST = (TradingDays(), Periods(), *_TABLES[3:])
CALENDAR = ("day", "week", "month", "peaks", "year")


def terms_for(
    context: FitContext, calendar: Sequence[str] | None = None, periods: Sequence[int] = ()
) -> list[Term]:
    """Return the unfitted terms that the data allow, without those that ``calendar`` omits."""
    terms = (*_FIRST, *(TableTerm(period=period) for period in periods), *_LAST)
    return [term for term in terms if term.is_on(calendar) and term.applies(context)]


def calendar_for(context: FitContext, allowed: Sequence[str] | None = None) -> tuple[str, ...]:
    """Return the names for the setting `calendar` that the data allow."""
    switches = {term.switch for term in terms_for(context, allowed)}
    return tuple(name for name in CALENDAR if name in switches)


@dataclass(frozen=True)
class Effects(PerSeries):
    closures: Closures
    link: Link
    terms: tuple[Term, ...]
    moving: Annotated[Flags, "n"]  # A series that has been constant has no effects.
    shifts: LevelShifts

    @property
    def tables(self) -> list[TableTerm]:
        return [term for term in self.terms if isinstance(term, TableTerm)]

    @property
    def dated(self) -> list[TableTerm | DateRegression]:
        return [term for term in self.terms if isinstance(term, TableTerm | DateRegression)]

    @property
    def covariates(self) -> CovariateTerm | None:
        return next((term for term in self.terms if isinstance(term, CovariateTerm)), None)

    def with_covariates(self, term: CovariateTerm) -> "Effects":
        terms = (term if isinstance(one, CovariateTerm) else one for one in self.terms)
        return replace(self, terms=tuple(terms))

    def lifts(self, exogenous: Exogenous) -> np.ndarray:
        """Return the effect (n, T) of the covariates, of which there must be some."""
        assert self.covariates is not None
        return self.covariates.at(exogenous) * self.moving[:, None]

    def planned(self, exogenous: Exogenous, parts: list[np.ndarray] | None = None) -> np.ndarray:
        """Return the effect (n, T or 1) of the covariates, which is zero without any.

        ``parts`` add up to the effects, if those are at hand. The covariates' part is the first.
        """
        if self.covariates is None:
            return np.zeros((len(self.moving), 1))
        if parts is None:
            return self.lifts(exogenous)
        return parts[0] * self.moving[:, None]

    def rival_lifts(self, exogenous: Exogenous, lifts: np.ndarray | None = None) -> np.ndarray:
        """Return the `lifts` without what acts early, which depends on where a history ends.

        The whole ``lifts`` may be given, if they are at hand.
        """
        term = self.covariates
        early = exogenous.shifts > 0
        assert term is not None
        if lifts is not None and not term.coefs[:, np.flatnonzero(early)].any():
            return lifts
        coefs = term.coefs.copy()
        coefs[:, np.flatnonzero(early)] = 0
        return replace(term, coefs=coefs).at(exogenous) * self.moving[:, None]

    def total(self, exogenous: Exogenous, parts: list[np.ndarray] | None = None) -> np.ndarray:
        """Sum the terms to (n, T). ``parts`` add up to the same, if those are at hand."""
        total = np.zeros((len(self.moving), exogenous.count))
        for part in (term.at(exogenous) for term in self.terms) if parts is None else parts:
            total += part
        total *= self.moving[:, None]
        return total
