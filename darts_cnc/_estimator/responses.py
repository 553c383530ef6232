"""How a series at its present level responds to each covariate and each event."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from darts_cnc._adjustment.periods import Periods
from darts_cnc._adjustment.table import TableTerm
from darts_cnc._estimator.explaining import Covariate, Explainer

_STRAIGHT, _CURVED = 2.5, 0.5  # scales to each side, over which a slope is measured


class Responses(Explainer):
    """It changes one thing at a time, with all else at the base from which the parts count."""

    def effects(self) -> np.ndarray:
        """Return effects and elasticities (slots, rows, 2), at the level of the first step.

        There is a row for each covariate, or for each of its codes, and then for each event.
        """
        level, events, found = self._level, self._dates.locale.events, []
        for covariate in self._covariates:
            if codes := covariate.distinct_codes:
                usual = self._response(covariate, self._bases)
                each = (self._response(covariate, covariate.codes == code) for code in codes)
                found += [np.c_[one - usual, np.nan * usual] for one in each]
            else:
                found.append(self._slope(covariate))
        if events and (
            terms := [t for t in self._effects.terms if isinstance(t, TableTerm | Periods)]
        ):
            days = sum(term.on_the_day(events, self._dates.step_days) for term in terms)
            lifted = self._in_units(level[..., None] + days * self._moving[..., None]).mean(2)
            found += [np.c_[one, np.nan * one] for one in (lifted - self._in_units(level)).T]
        return np.array(found).reshape(len(found), len(level), 2).swapaxes(0, 1)

    def curve(self, covariate: Covariate, count: int) -> np.ndarray:
        """Return (slots, count, 3): values of a covariate, the sales at each, and if it was seen.

        A flag or a code has fewer values, and then NaN.
        """
        found = np.full((len(self._level), count, 3), np.nan)
        flag = self._term.flags[covariate.inputs.argmax()]
        if codes := covariate.distinct_codes or ([0, 1] if flag else []):
            for k, code in enumerate(codes):
                values = covariate.codes == code if covariate.distinct_codes else np.array(code)
                found[:, k, 0], found[:, k, 2] = code, 1
                found[:, k, 1] = self._response(covariate, values)
            return found
        low, high = self._range(covariate)[1:]
        for k, share in enumerate(np.linspace(-0.125, 1.125, count)):
            values = low + share * (high - low)
            values = np.where(low >= 0, np.maximum(values, 0.8 * low), values)
            sales = self._response(covariate, values[:, None])
            found[:, k] = np.c_[values, sales, np.full(len(low), -1e-9 < share < 1 + 1e-9)]
        return found

    def _slope(self, covariate: Covariate) -> np.ndarray:
        """Return the slope and the arc elasticity (slots, 2), around the recent values."""
        term, k = self._term, covariate.inputs.argmax()
        if term.flags[k]:
            off, on = (self._response(covariate, np.array(state)) for state in (0, 1))
            return np.c_[on - off, np.nan * on]
        recent, lowest, highest = self._range(covariate)
        reach = term.units[:, k] * (_STRAIGHT if np.isnan(term.knots[k, 0]) else _CURVED)
        low, high = np.maximum(recent - reach, lowest), np.minimum(recent + reach, highest)
        less, more = (self._response(covariate, end[:, None]) for end in (low, high))
        with np.errstate(all="ignore"):
            elasticity = np.log(more / less) / np.log(high / low)
        defined = (lowest > 0) & (np.minimum(less, more) > 0)
        return np.c_[(more - less) / (high - low), np.where(defined, elasticity, np.nan)]

    def _range(self, covariate: Covariate) -> np.ndarray:
        """Return the recent, lowest and highest value (3, slots), or some around the usual."""
        term, ranges, k = self._term, self._forecast.adjustment.ranges, covariate.inputs.argmax()
        usual, units = np.nan_to_num(term.usual[:, k]), term.units[:, k]
        found = np.array([usual, usual - units, usual + units])
        if term.flags[k] or ranges is None:
            return found
        place = ranges.inputs.searchsorted(k)
        seen = np.array([ranges.recent[:, place], *ranges.ends[:, place].T])
        seen[0] = np.where(np.isnan(seen[0]), usual.clip(*seen[1:]), seen[0])
        return np.where(seen[1] < seen[2], seen, found)

    def _response(self, covariate: Covariate, values: np.ndarray) -> np.ndarray:
        """Return the sales (slots,) with a covariate held at these values, at all its lags."""
        mask, shut = covariate.inputs, self._effects.closures.states
        inputs = np.where(mask, values, self._bases)
        closed = ((inputs[..., None] == np.arange(2)) & shut & mask[:, None]).any((1, 2))
        held = replace(self._forecast.exogenous, covariates=inputs[..., None], unseen=None)
        held, beyond = self._forecast.adjustment.inside(held)
        lifts = self._term.held(held.covariates[..., 0]) - self._term.held(self._bases)
        linked = self._level + lifts.sum(1, keepdims=True) * self._moving
        if beyond is None:
            return self._in_units(linked)[:, 0] * ~closed
        return (self._in_units(linked + beyond.shifts.sum(1)) * beyond.factors)[:, 0] * ~closed

    @cached_property
    def _level(self) -> np.ndarray:
        return self._constant() + self._carried()[0][:, :1]
