"""From a forecast on the linked scale to points, quantiles and sample paths.

centre = inverse link(adjusted + effects), blended with any other model, and zero where closed
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from darts_cnc._default.blend import Shares, blended, other_in_units
from darts_cnc._default.dynamics.interface import Alternative, State
from darts_cnc._default.effects.adjustment import Adjustment
from darts_cnc._default.effects.link import Point
from darts_cnc._default.effects.ranges import Beyond
from darts_cnc._default.errors.model import Cases, PredictiveDistribution, path_ranks, root_link
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._default.records import Fit
from darts_cnc._driver.stage import LEAST_PATHS
from darts_cnc._numerics.var import chunk_starts, innovation_draws
from darts_cnc._panel.calendar import YEAR
from darts_cnc._wrapped.other_model import OtherForecast

_ONE_OFF = 0.15  # the chance that a peak which was seen once does not come again
_DOUBT = 0.5  # Four times in five, an effect beyond its range is right to within this share.


@dataclass(frozen=True)
class Forecast:
    """What the model says of some slots, over the steps of ``exogenous``."""

    fit: Fit
    state: State
    rows: np.ndarray  # (slots,) the series of each
    adjustment: Adjustment  # of those series
    exogenous: Exogenous  # with each input cut to its range
    effects: np.ndarray  # (slots, steps) on the linked scale
    from_rivals: np.ndarray  # (slots, steps or 1) the part of those that other members cause
    beyond: Beyond | None  # what the inputs add beyond their ranges
    closed: np.ndarray  # (slots, steps)
    adjusted: np.ndarray  # (slots, steps) the dynamics' forecast of what the effects leave
    other: OtherForecast | None  # of the other model in a blend

    @cached_property
    def point(self) -> Point:
        return self.fit.point.take(self.rows)

    @cached_property
    def ahead(self) -> np.ndarray:
        """Return each step's offset from the origin."""
        return self.fit.dynamics.var.ahead[0] + np.arange(self.exogenous.count)

    @cached_property
    def floors(self) -> np.ndarray:
        """Return the least value (slots,) that is forecast."""
        return np.where(self.point.nonnegative & ~self.state.negative, 0, -np.inf)

    @cached_property
    def _blend(self) -> Shares | None:
        return self.fit.shares.take(self.rows) if self.fit.shares and self.other else None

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
        for changes, chances in once, *self.fit.dynamics.alternatives(self.state, len(self.ahead)):
            rows, columns = cells = np.nonzero(changes)
            if not len(rows):
                continue
            chosen = np.broadcast_to(probabilities, values.shape)[rows, columns, None]
            other = self._distribution(self._with_effects(self.effects + changes), point)
            signs = np.sign(changes[cells])[:, None, None]
            in_tail = signs * (chosen - 0.5) > np.maximum(0.5 - chances[cells], 0)[:, None, None]
            own = values[rows, columns, None]
            others = other.at(rows, columns).quantiles(chosen)
            values[cells] = np.where(in_tail & (signs * (others - own) > 0), others, own)[:, 0]
        values[self.closed] = 0
        return values

    def path_probabilities(self, samples: int, seed: int) -> np.ndarray:
        """Return the probabilities (slots, steps, samples) whose `quantiles` are sample paths."""
        dynamics = self.fit.dynamics
        n = len(self.ahead)
        chunk = len(dynamics.var.ahead)
        draws = innovation_draws(
            seed, max(samples, LEAST_PATHS), len(chunk_starts(n, chunk)), chunk
        )
        paths = dynamics.paths(self.state, n, draws)
        return path_ranks(paths, dynamics.innovations[self.rows, 0], seed)[..., :samples]

    def _distribution(self, centres: np.ndarray, point: str) -> PredictiveDistribution:
        if point == "median":
            centres = centres * self.point.factors[:, None]
        found = self._around(centres)
        link = found.link
        if self._blend:
            deciles = self._of_other(self.effects)[1:]
            found = self._blend.widened(found, deciles if len(deciles) else None)
        if self.beyond:
            roots = link.transform(self._centres) - link.transform(self._inside(self.effects))
            found = replace(found, scales=np.hypot(found.scales, _DOUBT * roots))
        if point == "mean":
            found = found.with_means(self.point.apply(centres[..., None])[..., 0])
        else:
            found = found.above_least()
        return replace(found, chances=found.chances * self.shares("mean"))

    def _around(self, centres: np.ndarray) -> PredictiveDistribution:
        """Return the default's errors around these forecasts."""
        assert self.fit.error_model is not None
        model = self.fit.error_model.take(self.rows)
        cases = Cases(
            forecasts=centres,
            steps=self.ahead + 1,
            cycles=model.spread.cycles(self.exogenous.dates),
            effects=self.effects,
            lifts=self.adjustment.effects.planned(self.exogenous),
            state=self.state.filtered,
            windows=self.state.windows,
            floors=self.floors,
        )
        return model.distribution(
            cases, root_link(self.adjustment.effects.link, self.point.nonnegative)
        )

    def _peaks_seen_once(self, length: int) -> np.ndarray:
        """Return the effects (slots, steps) of the peaks on dates that the fit saw in one year."""
        found = np.zeros(self.effects.shape)
        for term in self.adjustment.effects.terms:
            if term.name == "peaks":
                year = YEAR / self.exogenous.dates.clock.mean_step_days
                ahead = (self.exogenous.ticks - self.fit.ends[self.rows, None] + 1) % year
                found += term.at(self.exogenous) * (length + ahead < 2 * year)
        return found * self.adjustment.effects.moving[:, None]

    @cached_property
    def _centres(self) -> np.ndarray:
        return self._with_effects(self.effects)

    def _with_effects(self, effects: np.ndarray) -> np.ndarray:
        if self.beyond is None:
            return self._inside(effects)
        return self._inside(effects + self.beyond.shifts.sum(1)) * self.beyond.factors

    def _inside(self, effects: np.ndarray) -> np.ndarray:
        """Return the centres as they are with each input cut to its range.

        On the link's scale a high price can take all of a low level. So with the centre c(s) at
        the share s of the price's effect, it is kept above ``c(0) exp(2 c'(0) / c(0))``. That bound
        falls twice as fast as the centre does at first, and never reaches zero.
        """
        values = self._composed(effects)
        losses = self._price_losses
        if losses is None:
            return values
        usual, nudged = (self._composed(effects + share * losses) for share in (1, 0.99))
        shares = 100 * (1 - nudged / np.where(usual > 0, usual, np.nan))
        return np.fmax(values, usual * np.exp(-2 * shares))

    @cached_property
    def _price_losses(self) -> np.ndarray | None:
        """Return what prices above the usual take (slots, steps), on the linked scale."""
        effects = self.adjustment.effects
        ranges = self.adjustment.ranges
        term = effects.covariates
        if not (ranges and term and (usual := ranges.without_rises(self.exogenous, term.usual))):
            return None
        return np.maximum(effects.lifts(usual) - effects.lifts(self.exogenous), 0)

    def _composed(self, effects: np.ndarray) -> np.ndarray:
        values = self.adjustment.in_units(self.adjusted + effects, self.floors)
        if self._blend:
            other = self._of_other(effects)[0]
            if self._blend.limit < np.inf:
                other = self._blend.limited(other, self._around(values))
            values = blended(values, other, self._blend.at(len(self.ahead)))
        values[self.closed] = 0
        return values / self.adjustment.effects.shifts.factors(self.exogenous.ticks)

    def _of_other(self, effects: np.ndarray) -> np.ndarray:
        assert self.other is not None
        return other_in_units(self.other, self.adjustment, effects[:, None], self.floors)[:, :, 0]
