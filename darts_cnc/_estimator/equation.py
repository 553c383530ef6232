"""The fitted default model.

history → adjust → dynamics → adjust back → point forecast, or predictive distribution
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from darts_cnc._adjustment.adjustment import Adjustment
from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.point import Point
from darts_cnc._default.dynamics import Alternative, Dynamics, Start
from darts_cnc._default.innovations import innovation_draws
from darts_cnc._estimator.blend import OtherForecast, Shares, blended
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.recursion import chunk_starts
from darts_cnc._panel.dates import YEAR
from darts_cnc._panel.panel import Panel
from darts_cnc._uncertainty.distribution import PredictiveDistribution
from darts_cnc._uncertainty.error_model import Cases, ErrorModel, root_link
from darts_cnc._uncertainty.paths import LEAST_PATHS, path_ranks

_ONE_OFF = 0.15  # the chance that a peak which was seen once does not come again
_DOUBT = 0.5  # Four times in five, an effect beyond its range is right to within this share.


@dataclass(frozen=True)
class Equation(PerSeries):
    """The model of n series, which lie cluster after cluster."""

    shared = ("dynamics",)

    adjustment: Adjustment
    dynamics: Dynamics
    ends: np.ndarray  # (n,) of the series that it was fitted to, on the panel's clock
    point: Point
    error_model: ErrorModel | None  # None in the refits of a backtest that wants only points
    shares: Shares | None = None  # of the other model, in a blend

    def take(self, rows: np.ndarray) -> Self:
        """Keep these clusters. As for the dynamics, ``rows`` are not series."""
        kept = super().take(self.dynamics.var.rows_of(rows))
        return replace(kept, dynamics=self.dynamics.take(rows))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        dynamics = parts[0].dynamics.join([part.dynamics for part in parts])
        return replace(super().join(parts), dynamics=dynamics)


@dataclass(frozen=True)
class ForecastState:
    """Where each slot of a forecast stands. A slot is one series at one origin."""

    start: Start  # of the dynamics
    outages: np.ndarray  # (slots,) how long one has lasted
    negative: np.ndarray  # (slots,) whether a recent value is below zero
    present: np.ndarray  # (slots,) whether the series is given, and lasts up to the origin
    context: np.ndarray | None = None  # (slots, steps) what the other model of a blend reads


class Forecast:
    """All that the equation says of some slots, over the steps of ``exogenous``."""

    def __init__(
        self,
        equation: Equation,
        state: ForecastState,
        exogenous: Exogenous,
        other: OtherForecast | None = None,
    ) -> None:
        self.equation, self.state, self._other = equation, state, other
        self.rows = equation.dynamics.var.rows_of(state.start.jobs.clusters)
        self._blend = equation.shares.take(self.rows) if equation.shares and other else None
        self.adjustment = equation.adjustment.take(self.rows)
        self.exogenous, self.beyond = self.adjustment.inside(exogenous)
        self.point = equation.point.take(self.rows)
        self.ahead = equation.dynamics.var.ahead[0] + np.arange(state.start.jobs.n)
        self.floors = np.where(self.point.nonnegative & ~state.negative, 0, -np.inf)

    def points(self, point: str) -> np.ndarray:
        """Return the means or medians, of shape (slots, steps, 1)."""
        return self.point.apply(self._centres[..., None]) * self.shares(point)[..., None]

    def shares(self, point: str) -> np.ndarray:
        """Return what an outage leaves (slots, steps) of a mean or a median."""
        chances = self.adjustment.screen.chances(self.state.outages, self.ahead)
        return chances if point == "mean" else 1.0 * (chances > 0.5)

    def quantiles(self, probabilities: np.ndarray, point: str, length: int) -> np.ndarray:
        """Return quantiles (slots, steps, k), for probabilities of that shape or of shape (k,).

        A typical history had this ``length``. A peak that it held only once may not come again, and
        a jump may pass or last. Each such outcome gives the quantiles of the tail on its side.
        """
        values = self._distribution(self._centres, point).quantiles(probabilities)
        peaks = self._peaks_seen_once(length)
        once = Alternative(-peaks, np.full(peaks.shape, _ONE_OFF))
        for changes, chances in once, *self.equation.dynamics.alternatives(self.state.start):
            rows, columns = cells = np.nonzero(changes)
            if not len(rows):
                continue
            chosen = np.broadcast_to(probabilities, values.shape)[rows, columns, None]
            other = self._distribution(self._with_effects(self._effects + changes), point)
            signs = np.sign(changes[cells])[:, None, None]
            in_tail = signs * (chosen - 0.5) > np.maximum(0.5 - chances[cells], 0)[:, None, None]
            own, others = values[rows, columns, None], other.at(rows, columns).quantiles(chosen)
            values[cells] = np.where(in_tail & (signs * (others - own) > 0), others, own)[:, 0]
        values[self._closed] = 0
        return values

    def path_probabilities(self, samples: int, seed: int) -> np.ndarray:
        """Return the probabilities (slots, steps, samples) whose `quantiles` are sample paths."""
        dynamics, starts = self.equation.dynamics, self.state.start.jobs
        chunks = len(chunk_starts(starts.n, chunk := len(dynamics.var.ahead)))
        draws = innovation_draws(seed, max(samples, LEAST_PATHS), chunks, chunk)
        paths = dynamics.paths(self.state.start, draws)
        return path_ranks(paths, dynamics.innovations[self.rows, 0], seed)[..., :samples]

    @cached_property
    def from_rivals(self) -> np.ndarray:
        """Return what the other members' covariates add (slots, steps), on the linked scale."""
        effects, rivals = self.adjustment.effects, self.adjustment.rivals
        n, count = len(self.rows), self.exogenous.count
        sizes = self.equation.dynamics.var.sizes[self.state.start.jobs.clusters]
        if not (rivals and len((edges := rivals.edges(sizes)).rows)):
            return np.zeros((n, 1))
        lifts = effects.rival_lifts(self.exogenous) * self.state.present[:, None] * ~self._closed
        panel = Panel(lifts.ravel(), count * np.arange(n + 1), np.zeros(n, np.int64))
        return edges.taken(panel, np.arange(n), count) * effects.moving[:, None]

    @cached_property
    def _closed(self) -> np.ndarray:
        return self.adjustment.effects.closures.closed(self.exogenous)

    def _distribution(self, centres: np.ndarray, point: str) -> PredictiveDistribution:
        if point == "median":
            centres = centres * self.point.factors[:, None]
        link = (found := self._around(centres)).link
        if self._blend:
            deciles = self._of_other(self._effects)[1:]
            found = self._blend.widened(found, deciles if len(deciles) else None)
        if self.beyond:
            roots = link.transform(self._centres) - link.transform(self._inside(self._effects))
            found = replace(found, scales=np.hypot(found.scales, _DOUBT * roots))
        if point == "mean":
            found = found.with_means(self.point.apply(centres[..., None])[..., 0])
        else:
            found = found.above_least()
        return replace(found, chances=found.chances * self.shares("mean"))

    def _around(self, centres: np.ndarray) -> PredictiveDistribution:
        """Return the default's errors around these forecasts."""
        assert self.equation.error_model is not None
        model, start = self.equation.error_model.take(self.rows), self.state.start
        cases = Cases(
            forecasts=centres,
            steps=self.ahead + 1,
            cycles=model.spread.cycles(self.exogenous.dates),
            effects=self._effects,
            lifts=self.adjustment.effects.planned(self.exogenous),
            state=start.state,
            windows=start.jobs.windows,
            floors=self.floors,
        )
        return model.distribution(
            cases, root_link(self.adjustment.effects.link, self.point.nonnegative)
        )

    def _peaks_seen_once(self, length: int) -> np.ndarray:
        """Return the effects (slots, steps) of the peaks on dates that the fit saw in one year."""
        found, exogenous = np.zeros(self._effects.shape), self.exogenous
        for term in self.adjustment.effects.terms:
            if term.name == "peaks":
                year = YEAR / exogenous.dates.clock.mean_step_days
                ahead = (exogenous.ticks - self.equation.ends[self.rows, None] + 1) % year
                found += term.at(exogenous) * (length + ahead < 2 * year)
        return found * self.adjustment.effects.moving[:, None]

    @cached_property
    def _effects(self) -> np.ndarray:
        return self.adjustment.effects.total(self.exogenous) + self.from_rivals

    @cached_property
    def _centres(self) -> np.ndarray:
        return self._with_effects(self._effects)

    @cached_property
    def _adjusted(self) -> np.ndarray:
        return self.equation.dynamics.forecast(self.state.start, self._effects)

    def _with_effects(self, effects: np.ndarray) -> np.ndarray:
        if self.beyond is None:
            return self._inside(effects)
        return self._inside(effects + self.beyond.shifts.sum(1)) * self.beyond.factors

    def _inside(self, effects: np.ndarray) -> np.ndarray:
        """Return the centres as they are with each input cut to its range.

        On the link's scale a high price can take all of a low level. So where its tangent loses
        the share u, at least ``exp(-2 u)`` is left, which is less than any link leaves at first.
        """
        values = self._composed(effects)
        if (losses := self._price_losses) is None:
            return values
        usual, nudged = (self._composed(effects + share * losses) for share in (1, 0.99))
        shares = 100 * (1 - nudged / np.where(usual > 0, usual, np.nan))
        return np.fmax(values, usual * np.exp(-2 * shares))

    @cached_property
    def _price_losses(self) -> np.ndarray | None:
        """Return what prices above the usual take (slots, steps), on the linked scale."""
        effects, ranges = self.adjustment.effects, self.adjustment.ranges
        term = effects.covariates
        if not (ranges and term and (usual := ranges.without_rises(self.exogenous, term.usual))):
            return None
        return np.maximum(effects.lifts(usual) - effects.lifts(self.exogenous), 0)

    def _composed(self, effects: np.ndarray) -> np.ndarray:
        values = self.adjustment.in_units(self._adjusted + effects, self.floors)
        if self._blend:
            other = self._of_other(effects)[0]
            if self._blend.limit < np.inf:
                other = self._blend.limited(other, self._around(values))
            values = blended(values, other, self._blend.at(len(self.ahead)))
        values[self._closed] = 0
        return values / self.adjustment.effects.shifts.factors(self.exogenous.ticks)

    def _of_other(self, effects: np.ndarray) -> np.ndarray:
        assert self._other is not None
        return self._other.in_units(self.adjustment, effects[:, None], self.floors)[:, :, 0]
