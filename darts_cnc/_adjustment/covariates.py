"""The effects of covariates: straight or curved, and varying with the weekday or the hour."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.residualised import Regressors, Residualised
from darts_cnc._adjustment.term import FitContext, PartialResidual, Term
from darts_cnc._linear import nested_ridge
from darts_cnc._linear.batch import known_medians
from darts_cnc._linear.nested_ridge import Prior
from darts_cnc._linear.per_series import empty
from darts_cnc._panel.dates import Dates

# Frozen: saved models' forecasts depend on these waves over the day.
_HARMONICS = (1, 2)

_KNOTS = np.linspace(0.01, 0.99, 7)  # quantiles
# These two limit the work. Beyond the first count of current inputs, all effects are straight and
# steady. Beyond the second of interactions, curved effects are steady.
_MOST_RICH, _MOST_CROSSED = 8, 128
_RELATIVE_RANGE = 3.0  # If series' usual values differ by this factor, they compare in percent.
_DISTANT = 3.0  # scales


@dataclass(frozen=True)
class CovariateTerm(Term):
    """A linear spline in each input, which is zero at the series' usual value of it.

    The inputs are in units of the panel's deviation, not the series': a price that has moved by
    a cent is no evidence about a price cut. The usual value is the median, so a rare flag is
    exactly zero on most days, and cannot stand in for a weekday with a huge coefficient.
    """

    name = "covariates"
    shared = ("flags", "relative", "scales", "persistence", "knots", "rich", "panel", "variances")

    flags: np.ndarray = empty()  # (q,) whether an input is only ever 0 or 1
    relative: np.ndarray = empty()  # (q,) whether it is read as a multiple of its usual value
    scales: np.ndarray = empty()  # (q,) its deviation within series; infinite if it does not count
    persistence: np.ndarray = empty()  # (q,) the correlation of one step with the next
    knots: np.ndarray = empty()  # (q, K) ascending, then NaN; all NaN for a straight effect
    rich: np.ndarray = empty()  # (q,) whether the effect may vary with the weekday or the hour
    variances: np.ndarray = empty()  # (3, F) of the nested ridge
    usual: np.ndarray = empty()  # (n, q) NaN for an input that the series has never had
    coefs: np.ndarray = empty()  # (n, F)

    def applies(self, context: FitContext) -> bool:
        return context.exogenous.covariates.shape[1] > 0

    def fitter(
        self, context: FitContext
    ) -> Callable[[PartialResidual, Self | None], tuple[Self, np.ndarray]]:
        covariates, dates, sizes = context.exogenous.covariates, context.dates, context.sizes
        inputs = np.where(context.weights[:, None] > 0, covariates, np.nan)
        usual = known_medians(inputs)
        if context.cold_start:
            usual = self._usual_beside(usual)
        blank = self if self.is_fitted else self._surveyed(inputs, usual, context)
        blank = replace(blank, usual=usual)
        regressors = blank._regressors(covariates, dates)
        regression, groups = Residualised(regressors, context), blank._groups(dates)

        def fit(residual: PartialResidual, last: Self | None) -> tuple[Self, np.ndarray]:
            evidence = regression.evidence(residual)
            if self.is_fitted:
                prior = Prior(self.coefs if context.cold_start else self.panel, self.variances)
                term = replace(blank, coefs=nested_ridge.solve(evidence, sizes, prior))
            else:
                start = last.variances if last else None
                prior, coefs = nested_ridge.estimate(evidence, sizes, groups, start)
                term = replace(blank, panel=prior.panel, variances=prior.variances, coefs=coefs)
            return term, regressors.times(term.coefs)

        return fit

    def at(self, exogenous: Exogenous) -> np.ndarray:
        return self._regressors(self._seen(exogenous), exogenous.dates).times(self.coefs)

    def by_input(self, exogenous: Exogenous, bases: np.ndarray) -> np.ndarray:
        """Return each input's effect (n, q, T) against its base value (n, q).

        Where the bases are the usual values, the effects add up to `at`.
        """
        inputs, dates = self._seen(exogenous), exogenous.dates
        regressors = self._regressors(inputs, dates).whole()
        regressors -= self._regressors(
            np.broadcast_to(bases[..., None], inputs.shape), dates
        ).whole()
        owners = self._groups(dates) // 4 == np.arange(len(self.scales))[:, None]
        return owners * self.coefs[:, None] @ regressors

    def held(self, inputs: np.ndarray) -> np.ndarray:
        """Return each input's effect at this value (n, q), on average over weekdays or hours."""
        basis = self._departures(inputs[..., None])[..., 0]
        owners = self._owners[:, None] == np.arange(len(self.scales))
        return basis * self.coefs[:, : len(owners)] @ owners

    def usual_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return values (n, q) a scale to each side of the usual one, or for a flag 0 and 1.

        They stay within the knots if the usual value does.
        """
        usual = np.nan_to_num(self.usual)
        units = np.where(self.relative & (usual > 0), usual, 1.0)
        reach = units * np.where(self.scales < np.inf, self.scales, 1)
        lowest, highest = (units * end.reduce(self.knots, 1) for end in (np.fmin, np.fmax))
        inside = (lowest <= usual) & (usual <= highest)
        low = np.where(inside, np.maximum(usual - reach, lowest), usual - reach)
        high = np.where(inside, np.minimum(usual + reach, highest), usual + reach)
        return np.where(self.flags, 0, low), np.where(self.flags, 1, high)

    def _seen(self, exogenous: Exogenous) -> np.ndarray:
        """Return the inputs. One that is no longer seen decays to its usual value, as an AR(1)."""
        inputs, usual = exogenous.covariates, self.usual[..., None]
        if exogenous.unseen is None:
            return inputs
        fading = self.persistence[:, None] ** exogenous.unseen * (inputs - usual)
        return np.where(exogenous.unseen > 0, usual + fading, inputs)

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
        units = np.where(self.relative & (self.usual > 0), self.usual, 1.0) * self.scales
        return self.coefs[:, : len(self.scales)] / units

    def _surveyed(self, inputs: np.ndarray, usual: np.ndarray, context: FitContext) -> Self:
        """Settle how the panel's inputs are to be read: their scales, knots and interactions."""
        q, current, lingering = (
            inputs.shape[1],
            context.exogenous.current,
            context.exogenous.lingering,
        )
        relative, scales, persistence = np.zeros(q, bool), np.ones(q), np.zeros(q)
        knots = np.full((q, len(_KNOTS)), np.nan)
        rich = (current | (lingering & context.inertia)) & (current.sum() <= _MOST_RICH)
        scales[lingering & (not context.inertia)] = np.inf
        for k in np.flatnonzero(~np.isnan(usual).all(0) & (scales < np.inf)):
            x, mid = inputs[:, k], usual[:, k, None]
            # Prices of cheap and of dear items compare only in percent.
            relative[k] = np.nanmin(x) > 0 and np.nanmax(mid) > _RELATIVE_RANGE * np.nanmin(mid)
            unit = mid if relative[k] else 1.0
            x, changes = x / unit, (x - mid) / unit
            size, deviation = np.nanmax(np.abs(x)), np.sqrt(np.nanmean(changes**2))
            if deviation <= 1e-6 * size:  # It has not moved, but for rounding.
                scales[k], rich[k] = size or 1.0, False
                continue
            scales[k] = deviation
            persistence[k] = np.nansum(changes[:, 1:] * changes[:, :-1]) / np.nansum(changes**2)
            quantiles = np.nanquantile(x, _KNOTS, method="nearest")
            distinct = quantiles[np.diff(quantiles, prepend=-np.inf) > 0.05 * deviation]
            if rich[k] and len(distinct) > 2:
                knots[k, : len(distinct)] = distinct
        n_hats = (~np.isnan(knots)).sum(1)
        if (1 + n_hats)[rich].sum() * _phases(context.dates).shape[1] > _MOST_CROSSED:
            rich &= n_hats == 0
        return replace(
            self,
            flags=((inputs == 0) | (inputs == 1) | np.isnan(inputs)).all((0, 2)),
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
        for k in np.unique(owners := self._owners[q:]):
            knots, first = self.knots[k, ~np.isnan(self.knots[k])], q + owners.searchsorted(k)
            ramps = ((inputs[:, k, None] - knots[:-1, None]) / np.diff(knots)[:, None]).clip(0, 1)
            hats = basis[:, first : first + len(knots)]
            hats[:, 0], hats[:, 1:] = 1, ramps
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
        """Return each function of the basis, and then each rich one times each phase."""
        basis, phases = self._departures(inputs), _phases(dates)
        waves = np.ones((len(phases), 1 + (count := phases.shape[1]), basis.shape[2]))
        waves[:, 1:] = phases
        plain, rich = np.arange(basis.shape[1]), np.flatnonzero(self.rich[self._owners])
        crossed = np.tile(np.arange(1, count + 1), len(rich))
        pairs = np.r_[plain, rich.repeat(count)], np.r_[0 * plain, crossed]
        return Regressors(basis, waves, *(one.astype(np.uint64) for one in pairs))

    @property
    def _owners(self) -> np.ndarray:
        """Return the input behind each function of the basis."""
        inputs = np.arange(len(self.knots))
        return np.concatenate([inputs, inputs.repeat((~np.isnan(self.knots)).sum(1))])

    def _groups(self, dates: Dates) -> np.ndarray:
        """Group the regressors by input, by being a hat, and by being crossed with a phase."""
        owners = self._owners
        plain = 4 * owners + 2 * (np.arange(len(owners)) >= len(self.knots))
        crossed = plain[self.rich[owners]].repeat(_phases(dates).shape[1]) + 1
        return np.concatenate([plain, crossed])


def _phases(dates: Dates) -> np.ndarray:
    """Return contrasts (n or 1, P, T) of the weekdays, or waves over the day, or else none."""
    if dates.step_days < 1:
        angles = 2 * np.pi * dates.expand(dates.day_shares)
        return np.stack([wave(k * angles) for k in _HARMONICS for wave in (np.sin, np.cos)], axis=1)
    if dates.step_days == 1:
        return (dates.expand(dates.weekdays)[:, None] == np.arange(7)[:, None]) - 1 / 7
    return np.zeros((1, 0, 1))
