"""The effects of covariates: straight or curved, and varying with the weekday or the hour."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from darts_cnc._estimator.moves import Features, Moves
from darts_cnc._estimator.term import Design, Remainder, Steps, Term
from darts_cnc._linear import nested_ridge
from darts_cnc._linear.nested_ridge import Prior
from darts_cnc._panel.dates import Dates

# Frozen: saved models' forecasts depend on these waves over the day.
_HARMONICS = (1, 2)

_KNOTS = np.linspace(0.01, 0.99, 7)
_MOST_RICH = 8  # With more current inputs than this, all effects are straight and steady.
_MOST_CROSSED = 128  # With more such features than this, curved effects are steady.
_RELATIVE_RANGE = 3.0
_DISTANT = 3.0  # spreads


@dataclass(frozen=True)
class CovariateTerm(Term):
    """Linear in how features of each input depart from those of the series' usual value of it.

    The features are in units of the panel's spread, not the series': a price that has moved by
    a cent is no evidence about a price cut. The usual value is the median, so a rare flag is
    exactly zero on most days, and cannot stand in for a weekday with a huge coefficient.
    """

    name, optional = "covariates", False
    shared = ("flags", "relative", "spread", "persistence", "knots", "rich", "panel", "variances")

    flags: np.ndarray  # (q,) whether an input is only ever 0 or 1
    relative: np.ndarray  # (q,) whether an input is read as a multiple of its usual value
    spread: np.ndarray  # (q,) within series; infinite for an input that does not count
    persistence: np.ndarray  # (q,) the correlation of one step with the next
    knots: np.ndarray  # (q, K) ascending, then NaN; all NaN for a straight effect
    rich: np.ndarray  # (q,) whether the effect may vary with the weekday or the hour
    panel: np.ndarray  # (F,)
    variances: np.ndarray  # (3, F)
    usual: np.ndarray  # (n, q) NaN for an input that the series has never had
    coefs: np.ndarray  # (n, F)

    @classmethod
    def applies(cls, design: Design) -> bool:
        return design.steps.covariates.shape[1] > 0

    @classmethod
    def fitter(
        cls, design: Design, pooled: Self | None
    ) -> Callable[[Remainder, Self | None], tuple[Self, np.ndarray]]:
        steps, weights = design.steps, design.weights[:, None]
        inputs = np.where(weights > 0, steps.covariates, np.nan)
        usual = _known_medians(inputs)
        if pooled and design.lent:
            usual = pooled._usual_beside(usual)
        blank = replace(pooled or cls._surveyed(inputs, usual, design), usual=usual)
        features = blank._features(steps.covariates, usual, steps.dates)
        moves, groups = Moves(features, design), blank._groups(steps.dates)

        def fit(remainder: Remainder, last: Self | None) -> tuple[Self, np.ndarray]:
            evidence = moves.evidence(remainder)
            if pooled:
                prior = Prior(pooled.coefs if design.lent else pooled.panel, pooled.variances)
                coefs = nested_ridge.solve(evidence, design.sizes, prior)
            else:
                start = last.variances if last else None
                prior, coefs = nested_ridge.estimate(evidence, design.sizes, groups, start)
            panel = pooled.panel if pooled else prior.panel
            term = replace(blank, panel=panel, variances=prior.variances, coefs=coefs)
            return term, features.times(coefs)

        return fit

    def at(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        features = self._features(self._seen(steps, rows), self.usual[rows], steps.dates)
        return features.times(self.coefs[rows])

    def by_input(self, steps: Steps, rows: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """(n, q, T) each input's effect against its base value (n, q). Where those are the usual
        values, they add up to `at`.
        """
        usual, inputs = self.usual[rows], self._seen(steps, rows)
        held = np.broadcast_to(bases[..., None], inputs.shape)
        features = self._features(inputs, usual, steps.dates).whole()
        features -= self._features(held, usual, steps.dates).whole()
        owners = self._groups(steps.dates) // 4 == np.arange(len(self.spread))[:, None]
        return owners * self.coefs[rows, None] @ features

    def held(self, inputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(n, q) each input's effect at this value (n, q), on average over weekdays or hours."""
        moves = self._departures(inputs[..., None], self.usual[rows])[..., 0]
        owners = self._owners[:, None] == np.arange(len(self.spread))
        return moves * self.coefs[rows, : len(owners)] @ owners

    def usual_range(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, q) a spread to each side of the usual value, within the knots. A flag's: 0, 1."""
        usual = np.nan_to_num(self.usual[rows])
        units = np.where(self.relative & (usual > 0), usual, 1.0)
        reach = units * np.where(self.spread < np.inf, self.spread, 1)
        lowest, highest = (units * end.reduce(self.knots, 1) for end in (np.fmin, np.fmax))
        inside = (lowest <= usual) & (usual <= highest)
        low = np.where(inside, np.maximum(usual - reach, lowest), usual - reach)
        high = np.where(inside, np.minimum(usual + reach, highest), usual + reach)
        return np.where(self.flags, 0, low), np.where(self.flags, 1, high)

    def _seen(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        """What is no longer seen fades toward its usual value."""
        inputs, usual = steps.covariates, self.usual[rows, :, None]
        if steps.unseen is None:
            return inputs
        fading = self.persistence[:, None] ** steps.unseen * (inputs - usual)
        return np.where(steps.unseen > 0, usual + fading, inputs)

    @property
    def points(self) -> np.ndarray:
        return self.coefs[:, : len(self.spread)]

    def _usual_beside(self, own: np.ndarray) -> np.ndarray:
        """A young series' median may be a promotion, or a summer. It keeps only a distant one."""
        distant = np.abs(own - self.usual) > _DISTANT * self.spread
        return np.where(distant | self.relative | np.isnan(self.usual), own, self.usual)

    @property
    def slopes(self) -> np.ndarray:
        """(n, q) of the straight part of each effect, per unit of the input."""
        units = np.where(self.relative & (self.usual > 0), self.usual, 1.0) * self.spread
        return self.coefs[:, : len(self.spread)] / units

    @classmethod
    def _surveyed(cls, inputs: np.ndarray, usual: np.ndarray, design: Design) -> Self:
        """With no coefficient yet: how the panel's inputs are to be read."""
        q, current, lingering = inputs.shape[1], design.steps.current, design.steps.lingering
        relative, spread, persistence = np.zeros(q, bool), np.ones(q), np.zeros(q)
        knots = np.full((q, len(_KNOTS)), np.nan)
        rich = (current | (lingering & design.inertia)) & (current.sum() <= _MOST_RICH)
        spread[lingering & (not design.inertia)] = np.inf
        for k in np.flatnonzero(~np.isnan(usual).all(0) & (spread < np.inf)):
            x, mid = inputs[:, k], usual[:, k, None]
            # Prices of cheap and of dear items compare only in percent.
            relative[k] = np.nanmin(x) > 0 and np.nanmax(mid) > _RELATIVE_RANGE * np.nanmin(mid)
            unit = mid if relative[k] else 1.0
            x, moves = x / unit, (x - mid) / unit
            size, deviation = np.nanmax(np.abs(x)), np.sqrt(np.nanmean(moves**2))
            if deviation <= 1e-6 * size:  # It has not moved, but for rounding.
                spread[k], rich[k] = size or 1.0, False
                continue
            spread[k] = deviation
            persistence[k] = np.nansum(moves[:, 1:] * moves[:, :-1]) / np.nansum(moves**2)
            quantiles = np.nanquantile(x, _KNOTS, method="nearest")
            distinct = quantiles[np.diff(quantiles, prepend=-np.inf) > 0.05 * deviation]
            if rich[k] and len(distinct) > 2:
                knots[k, : len(distinct)] = distinct
        n_hats = (~np.isnan(knots)).sum(1)
        if (1 + n_hats)[rich].sum() * _phases(design.steps.dates).shape[1] > _MOST_CROSSED:
            rich &= n_hats == 0
        none = np.zeros((0, 0))
        return cls(
            flags=((inputs == 0) | (inputs == 1) | np.isnan(inputs)).all((0, 2)),
            relative=relative,
            spread=spread,
            persistence=persistence.clip(0, 1),
            knots=knots,
            rich=rich,
            panel=np.zeros(0),
            variances=none,
            usual=none,
            coefs=none,
        )

    def _basis(self, inputs: np.ndarray) -> np.ndarray:
        """(n, B, T): each input, and after them the hat functions of those that have knots."""
        q = len(self.knots)
        basis = np.empty((len(inputs), len(self._owners), inputs.shape[2]))
        np.divide(inputs, self.spread[:, None], out=basis[:, :q])
        for k in np.unique(owners := self._owners[q:]):
            knots, first = self.knots[k, ~np.isnan(self.knots[k])], q + owners.searchsorted(k)
            ramps = ((inputs[:, k, None] - knots[:-1, None]) / np.diff(knots)[:, None]).clip(0, 1)
            hats = basis[:, first : first + len(knots)]
            hats[:, 0], hats[:, 1:] = 1, ramps
            hats[:, :-1] -= ramps
        return basis

    def _departures(self, inputs: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """(n, B, T) of the basis from its usual values. An unknown input has none."""
        units = np.where(self.relative, np.where(usual > 0, usual, np.nan), 1.0)[..., None]
        basis = self._basis(inputs / units)
        basis -= self._basis(usual[..., None] / units)
        np.copyto(basis, 0, where=np.isnan(basis))
        return basis

    def _features(self, inputs: np.ndarray, usual: np.ndarray, dates: Dates) -> Features:
        """Each function of the basis, and then each rich one times each phase."""
        basis, phases = self._departures(inputs, usual), _phases(dates)
        waves = np.ones((len(phases), 1 + (count := phases.shape[1]), basis.shape[2]))
        waves[:, 1:] = phases
        plain, rich = np.arange(basis.shape[1]), np.flatnonzero(self.rich[self._owners])
        crossed = np.tile(np.arange(1, count + 1), len(rich))
        pairs = np.r_[plain, rich.repeat(count)], np.r_[0 * plain, crossed]
        return Features(basis, waves, *(one.astype(np.uint64) for one in pairs))

    @property
    def _owners(self) -> np.ndarray:
        """(B,) the input behind each function of the basis."""
        inputs = np.arange(len(self.knots))
        return np.concatenate([inputs, inputs.repeat((~np.isnan(self.knots)).sum(1))])

    def _groups(self, dates: Dates) -> np.ndarray:
        """(F,) by input, by whether a feature is a hat, and by whether it is crossed."""
        owners = self._owners
        plain = 4 * owners + 2 * (np.arange(len(owners)) >= len(self.knots))
        crossed = plain[self.rich[owners]].repeat(_phases(dates).shape[1]) + 1
        return np.concatenate([plain, crossed])


def _phases(dates: Dates) -> np.ndarray:
    """(n or 1, P, T) contrasts of the weekdays, or waves over the day. Longer steps have none."""
    if dates.step_days < 1:
        angles = 2 * np.pi * dates.spread(dates.day_shares)
        return np.stack([wave(k * angles) for k in _HARMONICS for wave in (np.sin, np.cos)], axis=1)
    if dates.step_days == 1:
        return (dates.spread(dates.weekdays)[:, None] == np.arange(7)[:, None]) - 1 / 7
    return np.zeros((1, 0, 1))


def _known_medians(values: np.ndarray) -> np.ndarray:
    """Along the last axis, and of two middle values the lower. NaN where nothing is known."""
    middle = ((~np.isnan(values)).sum(-1, keepdims=True) - 1) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]
