"""The effects of all that is known in advance: closures, and a sum of terms on a link's scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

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

# These are p-values for zeros that come by chance. One series needs a lower one, as there are many.
_PANEL_CHANCE = 1e-3
_SERIES_CHANCE = 1e-6
_OCCASIONS = 3  # separate runs of zeros. One may be a stock-out, or the time before a launch.
_EXCEPTIONS = 0.01  # the share of a panel's closed steps that may have a sale, as by a wrong flag


@dataclass(frozen=True)
class Closures(PerSeries):
    panel: Annotated[Flags, "Inputs 2"]  # whether this state of this input closes a series
    states: Annotated[Flags, "n Inputs 2"]  # the same for each series

    @staticmethod
    def find(values: np.ndarray, exogenous: Exogenous, panel: np.ndarray | None) -> "Closures":
        """Test each state of each flag against the rate of zeros in its other state.

        A series that was never in a state follows the ``panel``, and one that has sold in it
        does not. Without a ``panel``, these series stand for it.
        """
        shape = (len(values), exogenous.covariates.shape[1], 2)
        counts, sales, evidence, occasions = np.zeros((4, *shape))
        known = ~np.isnan(values)
        zero = values == 0
        # Without a zero, only what closes the panel can close a series.
        tested = zero.any() or (panel is not None and panel.any(1))
        for k in np.flatnonzero(exogenous.current & tested):
            x = exogenous.covariates[:, k]
            in_state = np.stack([x == 0, x == 1], axis=1)
            flag = (in_state.any(1) | np.isnan(x)).all(1)[:, None]
            counts[:, k] = (in_state & known[:, None]).sum(2)
            closed = in_state & zero[:, None]
            zeros = closed.sum(2)
            rows = np.flatnonzero((zeros.astype(bool) & (zeros == counts[:, k])).any(1))
            if len(rows):
                occasions[rows, k] = _occasions(closed[rows], (known & ~zero)[rows])
            sales[:, k] = np.where(flag, counts[:, k] - zeros, np.maximum(counts[:, k], 1))
            otherwise = (zeros[:, ::-1] + 1) / (counts[:, k, ::-1] + 1)
            evidence[:, k] = -zeros * np.log(otherwise)
        evidence *= sales == 0
        if panel is None:
            always = sales.sum(0) <= _EXCEPTIONS * counts.sum(0)
            always &= occasions.sum(0) >= _OCCASIONS
            panel = always & (evidence.sum(0) > -np.log(_PANEL_CHANCE))
        own = (evidence > -np.log(_SERIES_CHANCE)) & (occasions >= _OCCASIONS)
        return Closures(panel, (panel & (sales == 0)) | own)

    def closed(self, exogenous: Exogenous) -> np.ndarray:
        """Return a mask (n, T) of the closed steps."""
        closed = np.zeros((len(self.states), exogenous.count), bool)
        for _, by_input in self.causes(exogenous):
            closed |= by_input
        return closed

    def causes(self, exogenous: Exogenous) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each input that can close a series, and a mask (n, T) of where it does."""
        for k, state in np.argwhere(self.states.any(0)):
            seen = True if exogenous.unseen is None else exogenous.unseen[k] == 0
            yield k, (exogenous.covariates[:, k] == state) & self.states[:, k, state, None] & seen

    def hidden(self, values: np.ndarray, exogenous: Exogenous) -> np.ndarray:
        """Return the values with NaN where closed, and where a zero's flag is unknown."""
        closed = self.closed(exogenous)
        for k in np.flatnonzero(self.states.any((0, 2))):
            unflagged = np.isnan(exogenous.covariates[:, k]) & (values == 0)
            closed |= unflagged & self.states[:, k].any(1, keepdims=True)
        return np.where(closed, np.nan, values) if closed.any() else values


def _occasions(closed: np.ndarray, sold: np.ndarray) -> np.ndarray:
    """Count the stretches (n, 2) of closed steps (n, 2, T) between which there is a sale (n, T)."""
    sales = np.maximum.accumulate(closed * (1 + sold.cumsum(1))[:, None], 2)
    return np.count_nonzero(np.diff(sales, prepend=0), 2)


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
