"""What is fitted of the errors of n series, and the distribution that it gives a forecast.

    root of a value = root of its forecast + scale * error

The scale is that of ``spread.py``, and the error has the shape of `Tails`. A zero and a surge each
have a chance of their own, as in a hurdle model (Cragg, 1971).
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from darts_cnc._default.dynamics.interface import FilterState
from darts_cnc._default.effects.link import Link
from darts_cnc._default.errors.rare_values import Surges, Zeros
from darts_cnc._numerics.arrays import TINY
from darts_cnc._numerics.records import Floats, PerSeries
from darts_cnc._panel.calendar import Dates

# The two intervals whose coverage is calibrated.
CENTRAL = 0.8
WIDE = 0.95
_WEIGHTS = np.linspace(0.05, 1.2, 47)  # from all but normal to about Student's t with 2 degrees
_LOWEST_CENTRE = 0.25  # in scales above zero
# This is a quadrature rule for means over a normal score.
NODES = np.linspace(-4.5, 4.5, 37)
MASSES = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()


@dataclass(frozen=True)
class Tails:
    """An error is ``sinh(weight * z)`` of a normal score z, scaled so that 80% lie within 1."""

    weight: float

    @staticmethod
    def with_ratio(ratio: float) -> "Tails":
        """Return the nearest tails whose 95% interval is so many times as wide as the 80% one."""
        central, wide = (np.sinh(_WEIGHTS * ndtri((1 + share) / 2)) for share in (CENTRAL, WIDE))
        return Tails(float(np.interp(ratio, wide / central, _WEIGHTS)))

    def errors(self, scores: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Turn normal scores into errors."""
        errors = np.multiply(self.weight, scores, out)
        unit = np.sinh(self.weight * ndtri((1 + CENTRAL) / 2))
        return np.divide(np.sinh(errors, out=errors), unit, out=errors)

    def widest(self, targets: np.ndarray) -> np.ndarray:
        """Return the largest scales at which these root mean squares leave most values above 0."""
        return targets / np.sqrt(np.maximum(_LOWEST_CENTRE + self.errors(NODES), 0) ** 2 @ MASSES)

    def centres(self, targets: np.ndarray, scales: np.ndarray, power: int) -> np.ndarray:
        """Return the c for which ``max(c + scales * error, 0)`` has the mean ``targets``.

        With a power of 2 in place of 1, that is its root mean square.
        """
        errors = self.errors(NODES)
        grid = np.sinh(np.linspace(-3, 3, 241))
        grid = grid[grid > -errors[-1]]
        reached = (np.maximum(grid[:, None] + errors, 0) ** power @ MASSES) ** (1 / power)
        ratios = np.divide(targets, scales, out=np.full(targets.shape, np.inf), where=scales > 0)
        # Far from zero nothing is cut off, and the variance simply adds to the square.
        far = np.maximum(ratios, reached[-1])
        shifted = targets * np.sqrt(1 - (power - 1) * (errors**2 @ MASSES) / far / far)
        return np.where(ratios < far, scales * np.interp(ratios, reached, grid), shifted)


_LEAST = 1e-12  # of a probability or a scale
_RARE_ZEROS = 0.2  # Below this share of zeros, their chance is moved less to meet a mean.


@dataclass(frozen=True)
class PredictiveDistribution(PerSeries):
    """With some chance a value is a *sale*, and else zero. A sale's root lies around a centre."""

    tails: Tails
    headroom: float
    chances: Annotated[Floats, "n steps"]
    centres: Annotated[Floats, "n steps"]
    scales: Annotated[Floats, "n steps"]  # half the width of the 80% interval around the centre
    forecasts: Annotated[Floats, "n steps"]  # in the series' units
    added: Annotated[Floats, "n steps"]  # by a surge, in those units too
    link: Link
    zeros: Zeros
    surges: Surges
    floors: Annotated[Floats, "n"]

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles (n, T, k), for probabilities of that shape or of shape (k,)."""
        chances = self.chances[..., None]
        if (chances == 1).all():
            return self._sales(ndtri(probabilities))
        above = (1 - probabilities) / np.maximum(chances, TINY)
        scores = -ndtri(np.minimum(above, 1 - _LEAST))
        return np.where((above < 1) | (chances == 1), self._sales(scores), 0.0)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> Self:
        """Keep these k values, as (k, 1)."""
        names = ("chances", "centres", "scales", "forecasts", "added")
        return self.take(rows, **{name: getattr(self, name)[rows, columns, None] for name in names})

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Return the errors (n, T) in units of the scale, and NaN for a zero that chance gives."""
        errors = self.link.transform(self.zeros.hidden(values)) - self.centres
        return errors / np.maximum(self.scales, _LEAST)

    def above_least(self) -> Self:
        """Move the centres down by as much as the floor of the least sale lifts the mean root."""
        rows = np.flatnonzero(self.zeros.least)
        centres = self.centres.copy()
        least = self.link.take(rows).transform(self.zeros.least[rows, None])
        excess = np.maximum(centres[rows] - least, 0)
        centres[rows] = least + self.tails.centres(excess, self.scales[rows], 1)
        return replace(self, centres=centres)

    def with_means(self, means: np.ndarray) -> Self:
        """Move the distribution so that these (n, T) are its means.

        What surges add to a mean goes to their size, and so leaves the other sales where they are.
        """
        chances = self.surges.chances[:, None]
        calm = self.surges.calm[:, None]
        calm = np.where(chances > 0, np.minimum(calm * self.forecasts, means), means)
        moved = replace(self, surges=Surges.none(len(means)))._moved(calm)
        sizes = (means - calm) / np.maximum(chances * moved.chances, _LEAST)
        return replace(moved, surges=self.surges, added=sizes)

    def _moved(self, means: np.ndarray) -> Self:
        floored = (self.floors == 0)[:, None]
        targets = self.link.transform(means / np.maximum(self.chances, _LEAST))
        # Without this limit, a low mean would be all zeros and a far tail.
        scales = np.minimum(self.scales, np.where(floored, self.tails.widest(targets), np.inf))
        centres = np.where(floored, self.tails.centres(targets, scales, 2), targets)
        # A mean that was cut off at zero is no reason to be certain.
        cut = floored & (means == 0)
        chances = self.chances.copy()
        centres = np.where(cut, self.centres, centres)
        scales = np.where(cut, self.scales, scales)
        moved = replace(self, chances=chances, centres=centres, scales=scales)
        # The chance makes up for what is left, as by rounding, but rare zeros stay rare.
        rows = np.flatnonzero(self.zeros.least)
        reached = moved.take(rows)._sales(NODES) @ MASSES * chances[rows]
        powers = np.minimum((1 - chances[rows]) / _RARE_ZEROS, 1) * ~cut[rows]
        chances[rows] = np.minimum(chances[rows] * (means[rows] / (reached + TINY)) ** powers, 1)
        return moved

    def _sales(self, scores: np.ndarray) -> np.ndarray:
        surging = scores > -ndtri(self.surges.chances)[:, None, None]
        spare = scores if scores.ndim == 3 else None  # Those of paths are large, and are used up.
        values = np.multiply(self.scales[..., None], self.tails.errors(scores, spare), spare)
        values += self.centres[..., None]
        values = self.link.inverse(values)
        np.add(values, self.added[..., None], out=values, where=surging)
        # Beyond a series' highest value, and its forecast, a value levels off within the headroom.
        bounds = np.maximum(np.abs(self.forecasts), self.link.highest[:, None])
        rows = np.flatnonzero(self.floors)
        if len(rows):  # A walk around zero has no natural size.
            ends = self.link.take(rows).inverse(np.abs(self.centres[rows]) + self.scales[rows])
            bounds[rows] = np.maximum(bounds[rows], ends)
        far = np.flatnonzero(np.abs(values) > bounds[..., None])
        if len(far):
            own = values.flat[far]
            bound = bounds.ravel()[far // values.shape[2]]
            excess = self.headroom * np.tanh((np.abs(own) / bound - 1) / self.headroom)
            values.flat[far] = np.sign(own) * bound * (1 + excess)
        least = np.where(self.zeros.least > 0, self.zeros.least, self.floors)
        np.maximum(values, least[:, None, None], out=values)
        return np.rint(values, out=values, where=self.zeros.whole[:, None, None])


# The dynamics know nothing of the errors in the effects and the level. So shocks that last join the
# paths, with these shares of the variance: each series' own, and one to all. Estimating the shares
# on held-out data covered totals no better, over the benchmarks' development windows.
_OWN = 0.02
_COMMON = 0.03


def path_ranks(paths: np.ndarray, innovations: np.ndarray, seed: int) -> np.ndarray:
    """Turn paths of the remainder (n, T, samples) into probabilities, in place.

    Series whose past ``innovations`` (n, R) were alike get like shocks.

    The dynamics are run on their own past innovations, all series at the same drawn times. That
    gives paths which move together as the model does. Only their ranks are kept, as in ensemble
    copula coupling (Schefzik, Thorarinsdottir and Gneiting, 2013).
    """
    _, steps, count = paths.shape
    rng = np.random.default_rng([seed, 1])
    draws = rng.standard_normal((innovations.shape[1], count)) * np.sqrt(
        _OWN / innovations.shape[1]
    )
    own = _standardised(innovations.astype(float)) @ draws
    paths = _standardised(paths)
    paths *= np.sqrt(1 - _OWN - _COMMON)
    paths += (own + np.sqrt(_COMMON) * rng.standard_normal(count))[:, None]
    # Stratified sampling makes a few hundred paths agree closely with the quantiles.
    slices = (np.arange(count) + rng.uniform(1e-6, 1 - 1e-6, (steps, count))) / count
    np.put_along_axis(paths, paths.argsort(2), slices[None], 2)
    return paths


def _standardised(values: np.ndarray) -> np.ndarray:
    """Give the values a mean of 0 and a variance of 1 along the last axis, in place."""
    values -= values.mean(-1, keepdims=True)
    squares = np.einsum("...s,...s->...", values, values) / values.shape[-1]
    values /= np.sqrt(squares + TINY)[..., None]
    return values


@dataclass(frozen=True)
class Calibration:
    """How the panel's held-out errors differ from those that a fit has seen."""

    corrections: Annotated[Floats, "knots"]  # logarithms of factors on the scales
    tails: Tails
    headroom: float = 1.0  # the share by which a value may exceed its series' highest


class Cycle(NamedTuple):
    """The places of some steps in a cycle. The arrays have the shape (n or 1, steps)."""

    phases: np.ndarray
    size: int  # the count of phases
    periods: np.ndarray  # consecutive numbers of the day, week or year that each step is in


class Cases(NamedTuple):
    """Forecasts, each of one series from one origin."""

    forecasts: np.ndarray  # (n, steps)
    steps: np.ndarray  # (steps,) ahead, from 1
    cycles: list[Cycle]  # as `Spread.cycles` gives them
    effects: np.ndarray  # (n, steps) on the linked scale
    lifts: np.ndarray  # (n, steps or 1) the covariates' part of those
    state: FilterState  # of the dynamics
    windows: np.ndarray  # (n, lookback) of their lags
    floors: np.ndarray  # (n,) the least that a value may be


class Sales(NamedTuple):
    """What is expected of each of some cases (n, steps)."""

    chances: np.ndarray  # that the value is not zero
    roots: np.ndarray  # of the value if it is not, on the scale of a `root_link`


@dataclass(frozen=True)
class Spread(PerSeries):
    """How large the errors of n series are."""

    sizes: Annotated[Floats, "n"]  # about the mean error of one step, on the scale of the root

    @abstractmethod
    def cycles(self, dates: Dates) -> list[Cycle]:
        """Return the places of these steps in the cycles by which errors differ."""

    @abstractmethod
    def scales(self, cases: Cases, sales: Sales, corrections: np.ndarray) -> np.ndarray:
        """Return the mean absolute errors (n, steps), times the `Calibration`'s factors."""


def root_link(link: Link, nonnegative: np.ndarray) -> Link:
    """Return the scale on which errors are about symmetric: the root, where a series has one."""
    return replace(link, power=np.where(nonnegative, 0.5, 1.0))


@dataclass(frozen=True)
class ErrorModel(PerSeries):
    calibration: Calibration
    zeros: Zeros
    surges: Surges
    spread: Spread

    def distribution(self, cases: Cases, link: Link) -> PredictiveDistribution:
        """Return the distribution of each case, on the scale of a `root_link`."""
        zeros = replace(self.zeros, least=self.zeros.least * (cases.floors == 0))
        chances, sizes = zeros.sales(cases.forecasts)
        centres = link.transform(sizes)
        scales = self.spread.scales(cases, Sales(chances, centres), self.calibration.corrections)
        return PredictiveDistribution(
            tails=self.calibration.tails,
            headroom=self.calibration.headroom,
            chances=chances,
            centres=centres,
            scales=scales,
            forecasts=cases.forecasts,
            added=np.minimum(self.surges.sizes[:, None] * cases.forecasts, link.highest[:, None]),
            link=link,
            zeros=zeros,
            surges=self.surges,
            floors=cases.floors,
        )
