"""Another model's part in a forecast: what it reads, and how much of it counts.

    forecast = (1 - share) * default + share * inverse link(its forecast + effects)

That is a linear combination of forecasts (Bates and Granger, 1969). The shares, and the blend's
intervals, come from a `Trial` on held-out steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.dynamics.learning import DynamicsFit
from darts_cnc._default.dynamics.replay import Replay
from darts_cnc._default.effects.adjustment import Adjustment
from darts_cnc._default.effects.link import Point
from darts_cnc._default.errors.fitting import cases_of, fit_errors
from darts_cnc._default.errors.model import ErrorModel, PredictiveDistribution, root_link
from darts_cnc._driver.holdout import HeldOutForecasts
from darts_cnc._numerics.arrays import EXACT, TINY, at_columns, hats, run_sums
from darts_cnc._numerics.empirical_bayes import shrunk, signal_variance
from darts_cnc._numerics.records import Flags, Floats, Ints, PerSeries
from darts_cnc._panel.panel import Panel
from darts_cnc._wrapped.other_model import OtherForecast

_LOWER_DECILE = 0.1
_KNOT_RATIO = 4


def knots_to(horizon: int) -> np.ndarray:
    """Return the steps ahead at which shares are measured."""
    count = max(2, 1 + round(np.log(horizon) / np.log(_KNOT_RATIO)))
    return np.unique(np.geomspace(1, horizon, count).round().astype(np.int64))


def step_hats(horizon: int, knots: np.ndarray) -> np.ndarray:
    return hats(np.arange(1, horizon + 1), knots)


def context_windows(
    series: Panel, rows: np.ndarray, origins: np.ndarray, length: int
) -> np.ndarray:
    """Return what the other model reads: the values before each origin, or NaN outside a series.

    The series are the linked values less the effects.
    """
    return series.stretches(rows, origins - length, length).astype(np.float32)


@dataclass(frozen=True)
class Shares(PerSeries):
    """Each series' share, and what it does to its intervals, at a few steps ahead."""

    knots: Annotated[Ints, "knots"]  # steps, from 1
    # Whether the model's own quantiles get that share of an interval.
    spreads: Annotated[Flags, "knots"]
    values: Annotated[Floats, "n knots"]
    widths: Annotated[Floats, "n knots"]  # logarithms of factors on the intervals
    limit: float = np.inf  # how far the other forecast may lie from the default's, in its scales

    def limited(self, other: np.ndarray, default: PredictiveDistribution) -> np.ndarray:
        """Draw the other model's forecasts (n, steps) to within the limit."""
        roots = default.link.transform(default.forecasts)
        reach = self.limit * default.scales
        return other.clip(default.link.inverse(roots - reach), default.link.inverse(roots + reach))

    def at(self, count: int) -> np.ndarray:
        return self.values @ step_hats(count, self.knots).T

    def widened(
        self, found: PredictiveDistribution, deciles: np.ndarray | None
    ) -> PredictiveDistribution:
        """Return the distribution with the blend's scales.

        ``deciles`` (2, n, steps) are the other model's lowest and highest, in the series' units.
        After its first chunk they are NaN, and their ratio to the default's interval is held.
        """
        count = found.scales.shape[1]
        basis = step_hats(count, self.knots)
        factors = np.exp(self.widths @ basis.T)
        if self.spreads.any() and deciles is not None:
            low, high = map(found.link.transform, deciles)
            ratios = (high - low) / np.where(found.scales > 0, 2 * found.scales, np.nan)
            # The scale is that of a sale, so a decile that may be a zero says nothing of it.
            ratios[found.chances < 1 - _LOWER_DECILE] = np.nan
            last = np.maximum.accumulate(np.isfinite(ratios) * np.arange(count), 1)
            ratios = np.nan_to_num(np.take_along_axis(ratios, last, 1), nan=1.0)
            factors *= 1 + self.at(count) * (basis @ self.spreads) * (ratios - 1)
        return replace(found, scales=found.scales * factors)


@dataclass(frozen=True)
class Blend:
    """What a sample of the clusters has settled of the other model."""

    context: int  # the steps of history that it reads
    labels: list[str]  # of the series on which it was tried
    # Row 0 is for any other series, and row 1 for any other whose mean is intermittent. Then come
    # the series of the labels.
    shares: Annotated[Shares, "Tried"]

    def of_series(self, shares: Shares, labels: list[str]) -> Shares:
        """Give their own shares to those of these series on which the model was tried."""
        places = {label: 2 + k for k, label in enumerate(self.labels)}
        rows = [places.get(label, len(places) + 2 + k) for k, label in enumerate(labels)]
        return Shares.join([self.shares, shares]).take(np.array(rows))


def blended(default: np.ndarray, other: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    return default + shares * np.where(np.isfinite(other), other - default, 0)


def other_in_units(
    other: OtherForecast, adjustment: Adjustment, effects: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Return the other model's centres and any deciles in the series' units, on a new axis."""
    linked = other.centres + effects
    offsets = (0,) if other.spreads is None else (0, -other.spreads, other.spreads)
    return np.array([adjustment.in_units(linked + one, floors) for one in offsets])


# The mean and the variance of the share for a pretrained model, and for one that is trained.
# They were chosen on the development windows of the suite.
_PRIORS = {True: (0.5, 0.25**2), False: (0.2, 0.25**2)}
# The best share moves from one period to the next, which no resampling of one period shows. So
# no estimate, at any level, counts as more than this many independent forecasts.
_MOST_EVIDENCE = 200
_LEAST_SHARE = 0.05  # Less is not worth running a model for.
_WIDTH_PRIOR = 0.0, 0.2**2  # A blend's errors are within about a fifth of the default's.
_MOST_ERROR = 10.0  # times the scale. A larger one says no more of an interval's width.


class Statistic(NamedTuple):
    """Functions of sums (..., k) over some forecasts."""

    weighted: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # an estimate, and its weight
    least_noise: Callable[[np.ndarray], np.ndarray | float] = lambda _: 0.0

    def __call__(self, sums: np.ndarray) -> np.ndarray:
        return self.weighted(sums)[0]


def assumed_shares(share: float | None, pretrained: bool) -> Shares:
    """Return the two rows of `Blend.shares` where nothing could be held out."""
    values = [_PRIORS[pretrained][0], 0] if share is None else [share, share]
    return _uncalibrated(np.ones(1, np.int64), np.c_[values] * 1.0)


def _uncalibrated(knots: np.ndarray, values: np.ndarray) -> Shares:
    return Shares(knots, np.zeros(len(knots), bool), values, np.zeros(values.shape))


@dataclass(frozen=True)
class Trial:
    """Both models' forecasts of the held-out steps of n series."""

    fit: DynamicsFit
    replay: Replay  # from the origins of the record
    record: HeldOutForecasts  # of the default
    other: OtherForecast  # NaN where it was not tried
    pretrained: bool

    def shares(self, share: float | None, point: str, errors: ErrorModel | None) -> Shares:
        """Return the rows of `Blend.shares`, for this ``share`` or else for the best."""
        n = len(self.record.units)
        values = self._best(point) if share is None else np.full((2 + n, len(self._knots)), share)
        shares = _uncalibrated(self._knots, values)
        return self._calibrated(shares, errors) if errors and values.any() else shares

    @cached_property
    def _knots(self) -> np.ndarray:
        return knots_to(self.record.holdout.horizon)

    @cached_property
    def _in_units(self) -> np.ndarray:
        data = self.fit.data
        effects = at_columns(data.total, self.replay.targets)
        return other_in_units(self.other, data.adjustment, effects, data.floors)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.record.weights * np.isfinite(self._in_units[0])

    def _by_knot(self, values: np.ndarray) -> np.ndarray:
        """Sum (k, n, origins, horizon) to (n, origins, knots, k). All knots weigh alike."""
        basis = step_hats(values.shape[3], self._knots)
        return np.moveaxis(values @ (basis / basis.sum(0)), 0, 3)

    def _best(self, point: str) -> np.ndarray:
        record = self.record
        data = self.fit.data
        finish = Point.uncorrected(point, data.values[:, : data.batch.known], data.effects.link)
        made = [finish.apply(blended(record.forecasts, self._in_units[0], w)) for w in (0, 0.5, 1)]
        errors = np.abs(made - record.truth) / record.units[:, None, None]
        errors[:, ~data.robust] **= 2
        losses = self._by_knot(errors * self._weights)
        return best_shares(losses, data.batch.context.sizes, data.robust, self.pretrained)

    def _calibrated(self, shares: Shares, prior: ErrorModel) -> Shares:
        """Make the blend's errors as large, in units of its scales, as the default's are in its."""
        n, origins, horizon = self.record.truth.shape
        rows = self.replay.rows
        data = self.fit.data
        model = fit_errors(self.fit, prior).take(rows)
        cases = cases_of(self.replay, self.record.forecasts, model)
        link = root_link(data.effects.link, data.floors == 0).take(rows)
        own = shares.take(2 + rows)
        other = self._in_units.reshape(-1, len(rows), horizon)
        forecasts = blended(cases.forecasts, other[0], own.at(horizon))
        default = model.distribution(cases, link)
        blend = model.distribution(cases._replace(forecasts=forecasts), link)
        # Where the default is exact, as on a constant, any rounding error would seem huge.
        scored = (self._weights.reshape(-1, horizon) > 0) & (default.scales > EXACT)
        truth = np.where(scored, self.record.truth.reshape(-1, horizon), np.nan)

        def sizes(found: PredictiveDistribution) -> np.ndarray:
            return np.abs(found.errors(truth))

        def with_spreads(flags: np.ndarray) -> PredictiveDistribution:
            return replace(own, spreads=flags).widened(blend, other[1:] if len(other) > 1 else None)

        basis = step_hats(horizon, self._knots)
        either = with_spreads(np.ones(len(self._knots), bool)), blend
        helps = np.less(*(_log_scores(sizes(one), one.scales, basis) for one in either))
        both = np.array([sizes(default), sizes(with_spreads(helps))])
        # Each pair is cut in proportion, so that a blend which is far worse still shows as such.
        both *= _MOST_ERROR / np.maximum(both[0], _MOST_ERROR)
        sums = np.nan_to_num([*np.sqrt(both), 1 + 0 * both.sum(0)]).reshape(3, n, origins, horizon)
        sums = self._by_knot(sums)
        used = shares.values > 0
        sums *= used[2:, None, :, None]
        panel, own_widths = _estimated(
            sums, data.batch.context.sizes, Statistic(_log_ratio), _WIDTH_PRIOR
        )
        return replace(shares, spreads=helps, widths=np.r_[[panel] * 2, own_widths] * used)


def best_shares(
    losses: np.ndarray, sizes: np.ndarray, robust: np.ndarray, pretrained: bool
) -> np.ndarray:
    """Return shares (2 + n, knots), from losses (n, origins, knots, 3) at 0, 1/2 and 1.

    An intermittent mean has a share apart, since a model of medians would forecast it as zero.

    The loss L is about quadratic in the share. So from its values at 0, 1/2 and 1, the best share
    is

        1/2 + (L(0) - L(1)) / (2 c),  with the curvature c = 2 (L(0) + L(1) - 2 L(1/2)).

    That is measured for the panel, and then as departures by step, by cluster and by series. A
    departure is kept as far as the two halves of the held-out period agree on such departures.
    """
    mean, signal = _PRIORS[pretrained]
    found = np.zeros((2 + len(losses), losses.shape[2]))
    for kind, (rows, prior) in enumerate(((robust, mean), (~robust, 0.0))):
        own = losses * rows[:, None, None, None]
        estimates = _estimated(own, sizes, Statistic(_minimum, _least_noise), (prior, signal))
        panel, series = (one.clip(0, 1) for one in estimates)
        first, middle, last = np.moveaxis(own.sum(1), 2, 0)
        curvature = 2 * (first + last - 2 * middle)
        # Where nothing was scored, the sum is zero, and the prior stands.
        if (series * (last - first + curvature * (series - 1))).sum() <= 0:
            found[kind] = panel
            found[2:][rows] = series[rows]
    return found * (found.max(1, keepdims=True) >= _LEAST_SHARE)


def _minimum(losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the best share and the curvature, which is raised to keep that within [0, 1]."""
    first, middle, last = np.moveaxis(losses, -1, 0)
    curvature = np.maximum(2 * (first + last - 2 * middle), np.abs(first - last))
    return 0.5 + (first - last) / (2 * curvature + TINY), curvature


def _least_noise(losses: np.ndarray) -> np.ndarray:
    """Return the best share's variance as a regression slope: of the error on the difference."""
    return losses.min(-1) / (_MOST_EVIDENCE * _minimum(losses)[1] + TINY)


def _log_ratio(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compare two sizes of errors by their mean roots, on which the tails have little say."""
    default, blend, count = np.moveaxis(sums, -1, 0)
    least = 0.01 * count + TINY  # An exact forecast must not give an interval of no width.
    return 2 * np.log((blend + least) / (default + least)), count


def _log_scores(sizes: np.ndarray, scales: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return each knot's mean negative log-likelihood of Laplace errors, at the best factor."""
    known = np.isfinite(sizes) & (scales > 0)
    terms = np.minimum(sizes, _MOST_ERROR), np.log(np.where(known, scales, 1)), 1
    size, log_scale, count = (np.where(known, one, 0).sum(0) @ basis + TINY for one in terms)
    return np.log(size / count) + log_scale / count


def _estimated(
    sums: np.ndarray, sizes: np.ndarray, estimator: Statistic, prior: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the panel's estimates (knots,) and each series' (n, knots).

    ``sums`` has the shape (n, origins, knots, k). The panel's ``prior`` is a mean and a variance.
    """
    mean, signal = prior
    whole, weight = estimator.weighted(sums.sum((0, 1, 2)))
    if not weight > 0:
        return np.full(sums.shape[2], mean), np.full(sums.shape[::2], mean)
    by_knot = estimator(sums.sum((0, 1)))
    noises = [_noise(one, estimator) for one in (sums.sum(2), sums)]
    panel = mean + shrunk(whole - mean, noises[0], signal)
    panel = panel + shrunk(by_knot - whole, noises[1], signal / 2)

    halves = np.stack([half.sum(1) for half in np.array_split(sums, 2, 1)], 1)
    clusters = run_sums(halves, np.ones(len(halves)), sizes)
    of_clusters = _departures(clusters, estimator).repeat(sizes, 0)
    of_series = _departure(halves.sum(2), clusters.sum(2).repeat(sizes, 0), estimator, 0)
    return panel, panel + of_clusters + of_series[:, None]


def _noise(sums: np.ndarray, estimator: Statistic) -> np.ndarray:
    """Return the variance of an estimate from sums (n, origins, ..., k), by the jackknife.

    Errors go together within a series and within a period, so each is left out in turn.
    """
    total = sums.sum((0, 1))
    found = estimator.least_noise(total)
    for parts in (sums.sum(1), sums.sum(0)):
        # Where one part is all there is, rounding could leave less than nothing.
        found = found + len(parts) * estimator((total - parts).clip(0)).var(0)
    return np.asarray(found)


def _departures(groups: np.ndarray, estimator: Statistic) -> np.ndarray:
    """Return how groups differ from the panel at each knot, from sums (groups, 2, knots, k)."""
    overall = _departure(groups.sum(2), groups.sum((0, 2))[None], estimator, 0)
    by_knot = np.moveaxis(groups, 2, 0)
    return np.transpose([_departure(one, one.sum(0)[None], estimator, overall) for one in by_knot])


def _departure(
    groups: np.ndarray, parents: np.ndarray, estimator: Statistic, expected: np.ndarray | float
) -> np.ndarray:
    """Shrink the differences toward the ``expected``, from the sums (groups, 2, k) of each half."""
    (own, weights), (whole, weight) = map(estimator.weighted, (groups, groups.sum(1)))
    halves = own - estimator(parents)
    found = whole - estimator(parents.sum(1)) - expected
    paired = weights.prod(1) / (weights.sum(1) + TINY)
    seen = paired > 0
    if not seen.any():
        return expected + np.zeros(len(groups))
    noise = np.mean((np.diff(halves)[:, 0] ** 2 * paired)[seen]) / np.where(seen, weight, 1)
    noise += estimator.least_noise(groups.sum(1))
    return expected + shrunk(found, noise, signal_variance(found, noise, weight * seen)) * seen
