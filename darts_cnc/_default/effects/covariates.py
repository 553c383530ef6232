"""The effects of covariates: straight or curved, and varying with the weekday or the hour."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from darts_cnc._default.effects.ridge import Regressors, RidgeTerm, phases
from darts_cnc._default.effects.term import FitContext, PartialResidual
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._numerics.arrays import known_medians
from darts_cnc._numerics.empirical_bayes import kept_share
from darts_cnc._numerics.records import AnyFloats, Flags, Floats, empty
from darts_cnc._panel.calendar import YEAR, Dates

_KNOTS = np.linspace(0.01, 0.99, 7)  # quantiles
# These two limit the work. Beyond the first count of current inputs, all effects are straight and
# steady. Beyond the second of interactions, curved effects are steady.
_MOST_RICH = 8
_MOST_CROSSED = 128
_RELATIVE_RANGE = 3.0  # If series' usual values differ by this factor, they compare in percent.
_DISTANT = 3.0  # scales
# An amount with a higher autocorrelation does not act early. Its next value says little that is
# new, and is unknown at the last step. This was measured on `epf` and `orange_juice`.
_SMOOTH = 0.5
_LEAST_SHARE = 0.005  # of the noise's variance, that a neighbouring step must explain


@dataclass(frozen=True)
class CovariateTerm(RidgeTerm):
    """A linear spline in each input, which is zero at the series' usual value of it.

    The inputs are in units of the panel's deviation, not the series': a price that has moved by
    a cent is no evidence about a price cut. The usual value is the median, so a rare flag is
    exactly zero on most days, and cannot stand in for a weekday with a huge coefficient.
    """

    name = "covariates"

    flags: Annotated[Flags, "CovariateInputs"] = empty()  # whether an input is only ever 0 or 1
    # Whether it is read as a multiple of its usual value.
    relative: Annotated[Flags, "CovariateInputs"] = empty()
    # Its deviation within series; infinite if it does not count.
    scales: Annotated[Floats, "CovariateInputs"] = empty()
    extremes: Annotated[Floats, "Inputs 2"] = empty()  # the panel's lowest and highest value
    # The correlation of one step with the next.
    persistence: Annotated[Floats, "CovariateInputs"] = empty()
    # Ascending, then NaN; all NaN for a straight effect.
    knots: Annotated[Floats, "Inputs knots"] = empty()
    # Whether the effect may vary with the weekday or the hour.
    rich: Annotated[Flags, "CovariateInputs"] = empty()
    # What an unknown next step is expected from.
    next_steps: Annotated[Floats, "Inputs terms"] = empty()
    usual: Annotated[Floats, "n Inputs"] = empty()  # NaN for an input that the series has never had
    normals: Annotated[AnyFloats, "n slots"] = empty()  # seasonal departures from that, in scales

    def applies(self, context: FitContext) -> bool:
        return context.exogenous.covariates.shape[1] > 0

    def fitter(
        self, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], tuple[Self, np.ndarray]]:
        exogenous = context.exogenous
        used = self.scales < np.inf if self.is_fitted else ~exogenous.lingering | context.inertia
        inputs = np.where(context.weights[:, None] > 0, exogenous.covariates[:, used], np.nan)
        usual = np.full(exogenous.covariates.shape[:2], np.nan)
        usual[:, used] = known_medians(inputs)
        if context.cold_start:
            usual = self._usual_beside(usual)
        blank = replace(self, usual=usual)
        if not self.is_fitted:
            blank = blank._surveyed(inputs, used, context)
            blank = blank._with_next_steps(inputs, used, exogenous.shifts > 0)
        if not context.cold_start:  # A young series has not seen the year, and keeps its donors'.
            blank = blank._with_normals(inputs, used, context.dates)
        groups = blank._groups(context.dates)
        regressors = blank._regressors(blank._seen(exogenous), context.dates)
        groups = np.where(blank.scales[groups // 4] < np.inf, groups, -1)
        ridge = blank.ridge_fitter(regressors, groups, len(used), context)

        def fit(residual: PartialResidual, last: Self | None) -> tuple[Self, np.ndarray]:
            term = ridge(residual, last)
            term = term if self.is_fitted else term._pruned(exogenous, residual.noise)
            return term, regressors.times(term.coefs)

        return fit

    def at(self, exogenous: Exogenous) -> np.ndarray:
        return self._regressors(self._seen(exogenous), exogenous.dates).times(self.coefs)

    def by_input(self, exogenous: Exogenous, bases: np.ndarray) -> np.ndarray:
        """Return each input's effect (n, q, T) against its base value (n, q).

        Where the bases are the usual values, the effects add up to `at`.
        """
        inputs = self._seen(exogenous)
        regressors = self._regressors(inputs, exogenous.dates).whole()
        regressors -= self._regressors(
            np.broadcast_to(bases[..., None], inputs.shape), exogenous.dates
        ).whole()
        owners = self._groups(exogenous.dates) // 4 == np.arange(len(self.scales))[:, None]
        return owners * self.coefs[:, None] @ regressors

    def held(self, inputs: np.ndarray) -> np.ndarray:
        """Return each input's effect at this value (n, q), on average over weekdays or hours."""
        basis = self._departures(inputs[..., None])[..., 0]
        owners = self._owners[:, None] == np.arange(len(self.scales))
        return basis * self.coefs[:, : len(owners)] @ owners

    @property
    def units(self) -> np.ndarray:
        """Return each input's scale (n, q), in its own units."""
        return np.where(self.relative & (self.usual > 0), self.usual, 1.0) * self.scales

    def _seen(self, exogenous: Exogenous) -> np.ndarray:
        """Return the inputs, with the normal value for an unknown one.

        One that is no longer seen decays to that value, as an AR(1). An unknown next step gets its
        expectation given the other inputs, so that they act as they would without it.
        """
        inputs = exogenous.covariates
        unseen = exogenous.unseen
        missing = np.isnan(inputs) if unseen is None else np.isnan(inputs) | (unseen > 0)
        missing[:, self.scales == np.inf] = False
        if not missing.any():
            return inputs
        rows, which, steps = cells = np.unravel_index(np.flatnonzero(missing), missing.shape)
        values = self.usual[rows, which]
        inputs = inputs.copy()
        units = self.units
        if self.normals.size:
            tables = self.normals.reshape(*self.usual.shape, -1)
            values += units[rows, which] * normals_at(tables, exogenous.dates, cells)
            values = np.where(self.flags[which], np.rint(values), values)
        if unseen is not None:
            fading = self.persistence[which] ** unseen[which, steps]
            values += np.nan_to_num(fading * (inputs[cells] - values))
        inputs[cells] = values
        rows, which, steps = (one[exogenous.shifts[which] > 0] for one in cells)
        others = np.nan_to_num((inputs[rows, :, steps] - self.usual[rows]) / units[rows])
        expected = (others * self.next_steps[which, 1:]).sum(1) + self.next_steps[which, 0]
        inputs[rows, which, steps] = self.usual[rows, which] + units[rows, which] * expected
        return inputs

    def _with_next_steps(self, inputs: np.ndarray, used: np.ndarray, early: np.ndarray) -> Self:
        """Regress each input at the next step on a constant and on those that are known earlier."""
        found = np.zeros((len(used), 1 + len(used)))
        if (early & used).any():
            x = np.empty((len(inputs), 1 + used.sum(), inputs.shape[2]))
            np.divide(inputs - self.usual[:, used, None], self.units[:, used, None], out=x[:, 1:])
            x[:, 0] = ~np.isnan(x[:, 1:]).all(1)
            np.copyto(x, 0, where=np.isnan(x))
            late = np.r_[True, ~early[used]]
            gram = (x @ x.swapaxes(1, 2)).sum(0)[late]
            coefs = np.linalg.solve(gram[:, late] + np.eye(late.sum()), gram[:, ~late])
            found[np.ix_(early & used, np.r_[True, used & ~early])] = coefs.T
        return replace(self, next_steps=found)

    def _with_normals(self, inputs: np.ndarray, used: np.ndarray, dates: Dates) -> Self:
        found = normals_of((inputs - self.usual[:, used, None]) / self.units[:, used, None], dates)
        normals = np.zeros((*self.usual.shape, found.shape[2]), np.float16)
        normals[:, used] = found.clip(-1e4, 1e4)
        return replace(self, normals=normals.reshape(len(normals), -1))

    def _pruned(self, exogenous: Exogenous, noise: np.ndarray) -> Self:
        """Drop the neighbours that explain little. The step itself takes their part."""
        q = len(self.scales)
        coefs = np.vstack([self.panel, self.coefs])
        shares = (self.coefs[:, :q] ** 2).mean(0) * (1 - self.persistence**2) / np.median(noise)
        weak = (exogenous.shifts != 0) & (shares < _LEAST_SHARE)
        for k in np.flatnonzero(weak):
            coefs[:, exogenous.sources[k]] += self.persistence[k] * coefs[:, k]
            coefs[:, k] = 0
        scales = np.where(weak, np.inf, self.scales)
        return replace(self, scales=scales, panel=coefs[0], coefs=coefs[1:])

    @property
    def points(self) -> np.ndarray:
        return self.coefs[:, : len(self.scales)]

    def _usual_beside(self, own: np.ndarray) -> np.ndarray:
        """Keep a young series' median only if it is distant: it may be that of one summer."""
        distant = np.abs(own - self.usual) > _DISTANT * self.scales
        return np.where(distant | self.relative | np.isnan(self.usual), own, self.usual)

    @property
    def slopes(self) -> np.ndarray:
        """Return the slopes (n, q) of the straight part of each effect, per unit of the input."""
        return self.coefs[:, : len(self.scales)] / self.units

    def _surveyed(self, inputs: np.ndarray, used: np.ndarray, context: FitContext) -> Self:
        """Settle how the panel's inputs are to be read: their scales, knots and interactions."""
        q = len(used)
        exogenous = context.exogenous
        relative = np.zeros(q, bool)
        flags = np.zeros(q, bool)
        persistence = np.zeros(q)
        scales = np.where(used, 1, np.inf)
        extremes = np.full((q, 2), np.nan)
        knots = np.full((q, len(_KNOTS)), np.nan)
        flags[used] = ((inputs == 0) | (inputs == 1) | np.isnan(inputs)).all((0, 2))
        rich = used & (exogenous.current | exogenous.lingering) & (exogenous.shifts == 0)
        if (rich & exogenous.current).sum() > _MOST_RICH:  # Codes are the first to go without.
            rich &= ~exogenous.coded
        rich &= (rich & exogenous.current).sum() <= _MOST_RICH
        for k, x in zip(np.flatnonzero(used), inputs.swapaxes(0, 1)):
            mid = self.usual[:, k, None]
            if np.isnan(mid).all():
                continue
            # Prices of cheap and of dear items compare only in percent.
            relative[k] = np.nanmin(x) > 0 and np.nanmax(mid) > _RELATIVE_RANGE * np.nanmin(mid)
            unit = mid if relative[k] else 1.0
            values = x / unit
            changes = (x - mid) / unit
            size = np.nanmax(np.abs(values))
            deviation = np.sqrt(np.nanmean(changes**2))
            if deviation <= 1e-6 * size:  # It has not moved, but for rounding.
                scales[k] = size or 1.0
                rich[k] = False
                continue
            scales[k] = deviation
            persistence[k] = np.nansum(changes[:, 1:] * changes[:, :-1]) / np.nansum(changes**2)
            extremes[k] = np.nanmin(values), np.nanmax(values)
            if rich[k] and not flags[k]:
                quantiles = np.nanquantile(values, _KNOTS, method="nearest")
                distinct = quantiles[np.diff(quantiles, prepend=-np.inf) > 0.05 * deviation]
                knots[k, : len(distinct)] = distinct if len(distinct) > 2 else np.nan
        scales[(exogenous.shifts > 0) & ~flags & (persistence > _SMOOTH)] = np.inf
        n_hats = (~np.isnan(knots)).sum(1)
        if (1 + n_hats)[rich].sum() * phases(context.dates).shape[1] > _MOST_CROSSED:
            rich &= n_hats == 0
        return replace(
            self,
            flags=flags,
            extremes=extremes,
            relative=relative,
            scales=scales,
            persistence=persistence.clip(0, 1),
            knots=knots,
            rich=rich,
        )

    def _basis(self, inputs: np.ndarray) -> np.ndarray:
        """Return the basis (n, B, T): each input, then the hat functions of those with knots."""
        q = len(self.knots)
        basis = np.empty((len(inputs), len(self._owners), inputs.shape[2]))
        np.divide(inputs, self.scales[:, None], out=basis[:, :q])
        owners = self._owners[q:]
        for k in np.unique(owners):
            knots = self.knots[k, ~np.isnan(self.knots[k])]
            first = q + owners.searchsorted(k)
            ramps = (inputs[:, k, None] - knots[:-1, None]) / np.diff(knots)[:, None]
            # The outer pieces go on beyond their knots.
            np.maximum(ramps[:, 1:], 0, out=ramps[:, 1:])
            np.minimum(ramps[:, :-1], 1, out=ramps[:, :-1])
            hats = basis[:, first : first + len(knots)]
            hats[:, 0] = 1
            hats[:, 1:] = ramps
            hats[:, :-1] -= ramps
        return basis

    def _departures(self, inputs: np.ndarray) -> np.ndarray:
        """Return the basis less its usual values, and zeros for an unknown input."""
        usual = self.usual
        units = np.where(self.relative, np.where(usual > 0, usual, np.nan), 1.0)[..., None]
        basis = self._basis(inputs / units)
        basis -= self._basis(usual[..., None] / units)
        np.copyto(basis, 0, where=np.isnan(basis))
        return basis

    def _regressors(self, inputs: np.ndarray, dates: Dates) -> Regressors:
        return Regressors.of(self._departures(inputs), phases(dates), self.rich[self._owners])

    @property
    def _owners(self) -> np.ndarray:
        """Return the input behind each function of the basis."""
        inputs = np.arange(len(self.knots))
        return np.concatenate([inputs, inputs.repeat((~np.isnan(self.knots)).sum(1))])

    def _groups(self, dates: Dates) -> np.ndarray:
        """Group the regressors by input, by being a hat, and by being crossed with a phase."""
        owners = self._owners
        plain = 4 * owners + 2 * (np.arange(len(owners)) >= len(self.knots))
        crossed = plain[self.rich[owners]].repeat(phases(dates).shape[1]) + 1
        return np.concatenate([plain, crossed])


_SLOTS = 12  # in a year, and in a day. They lay out the saved normals.

_CHANCE = 3.0  # Slots may differ by so many times their noise, in variance, without any season.


def normals_of(departures: np.ndarray, dates: Dates) -> np.ndarray:
    """Return the shrunk means (n, q, slots) of inputs (n, q, T) less their usual values."""
    missing = np.isnan(departures)
    known = 1.0 * ~missing
    left = np.where(missing, 0, departures)
    tables = [departures[..., :0]]
    cycles = [np.eye(_SLOTS)[np.rint(one).astype(np.int64) % _SLOTS] for one in _places(dates)]
    for slots in cycles:
        counts = known @ slots
        sums = left @ slots
        means = sums / np.maximum(counts, 1)
        total = np.maximum(counts.sum(2), 1)
        explained = (sums * means).sum(2)
        filled = (counts > 0).sum(2)
        noise = (np.einsum("nqt,nqt->nq", left, left) - explained) / np.maximum(total - filled, 1)
        between = explained - sums.sum(2) ** 2 / total
        signal = (between - _CHANCE * filled * noise).clip(0) / total * (total >= 2 * filled)
        tables.append(means * kept_share(signal[..., None] * counts, noise[..., None].clip(0)))
        if slots is not cycles[-1]:
            left = left - known * (tables[-1] @ slots.swapaxes(1, 2))
    return np.concatenate(tables, 2)


def normals_at(tables: np.ndarray, dates: Dates, cells: tuple[np.ndarray, ...]) -> np.ndarray:
    """Interpolate the tables at these series, inputs and steps."""
    rows, inputs, steps = cells
    found = np.zeros(len(cells[0]))
    for k, places in enumerate(_places(dates)):
        below, shares = np.divmod(places[rows % len(places), steps], 1)
        for side, weights in enumerate((1 - shares, shares)):
            slots = k * _SLOTS + (below.astype(np.int64) + side) % _SLOTS
            found += weights * tables[rows, inputs, slots]
    return found


def _places(dates: Dates) -> list[np.ndarray]:
    """Return each step's places (n or 1, T) in its cycles. Slot k has its middle at k."""
    if not dates.step_days < 100:
        return []
    within = (dates.days_since(dates.months) + 0.5) * 12 / (YEAR + 12) - 0.5
    year = dates.months % 12 + within * (dates.step_days < 28)
    day = [dates.day_shares * _SLOTS] if dates.step_days < 1 else []
    return [dates.expand(one) for one in (year, *day)]
