"""The range of each input that a fit has seen, and how its effect goes on beyond that.

The fitted effect stops at the range's end. From there, with the distance d,

    a rising one goes on as a line on the link's scale:   g(y) + slope * d
    a falling one multiplies, and so never reaches zero:  y * exp(decay * d)

Where sales fall as a positive input rises, as with a price, d is the logarithm of a ratio. The
second is then a constant elasticity.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.effects.effects import Effects
from darts_cnc._default.effects.term import FitContext
from darts_cnc._default.exogenous import Exogenous
from darts_cnc._numerics.arrays import known_means, known_medians
from darts_cnc._numerics.records import Flags, Floats, Ints, PerSeries

# A series borrows the panel's range up to so many scales from its usual value: toward higher
# sales, and toward lower ones, where a line would soon reach zero.
_BORROWED = 5.0, 2.0
_OUTER = 1 / 3  # the share of a curve from which its slope at an end is taken


class Beyond(NamedTuple):
    """What the inputs do beyond their ranges."""

    inputs: np.ndarray  # (k,) their places among all
    shifts: np.ndarray  # (n, k, T) on the link's scale
    logs: np.ndarray  # (n, k, T) of factors
    least: float  # of a factor

    @property
    def factors(self) -> np.ndarray:
        return np.maximum(np.exp(self.logs.sum(1)), self.least)


@dataclass(frozen=True)
class Ranges(PerSeries):
    inputs: Annotated[Ints, "inputs"]  # those that count, and are no flags
    recent: Annotated[Floats, "n inputs"]  # the median of the last values
    ends: Annotated[Floats, "n inputs 2"]  # the lowest and the highest value
    slopes: Annotated[Floats, "n inputs 2"]  # outward
    decays: Annotated[Floats, "n inputs 2"]
    in_ratios: Annotated[Flags, "n inputs 2"]  # whether distances are logarithms
    least: float = 0.01  # of a series' mean, and of a factor
    deepest_cut: float = 0.25  # of a price. One of zero has no logarithm.

    @staticmethod
    def of(effects: Effects, linked: np.ndarray, context: FitContext) -> "Ranges":
        """Measure the ends of each curve, at the recent level of the ``linked`` series (n, T)."""
        term = effects.covariates
        link = effects.link
        assert term is not None
        used = np.flatnonzero(~term.flags & (term.scales < np.inf))

        def held(values: np.ndarray) -> np.ndarray:
            everything = term.usual.copy()
            everything[:, used] = values
            return term.held(everything)[:, used]

        def held_both(pairs: np.ndarray) -> np.ndarray:
            return np.stack([held(pairs[..., 0]), held(pairs[..., 1])], 2)

        inputs = np.where(np.isnan(linked)[:, None], np.nan, context.exogenous.covariates[:, used])
        usual = term.usual[:, used, None]
        units = term.units[:, used, None]
        lent = term.extremes[used] * units / term.scales[used, None]
        far, near = (lent.clip(usual - k * units, usual + k * units) for k in _BORROWED)
        lent = np.where(held_both(far) < 0, near, far)
        both = np.concatenate([lent, inputs], 2)
        ends = np.stack([end.reduce(both, 2) for end in (np.fmin, np.fmax)], 2)
        curved = ~np.isnan(term.knots[used, :1])
        inner = ends + (ends[..., ::-1] - ends) * np.where(curved, _OUTER, 1)
        # Where the outer part turns against the whole, it has seen too little to be carried on.
        further = ends + (ends[..., ::-1] - ends) * (1 - _OUTER)
        at_ends, near, far = map(held_both, (ends, inner, further))
        inner = np.where((at_ends > near) & (at_ends < np.minimum(far, 0)), further, inner)

        last = np.s_[..., -4 * context.window :]
        level = known_means(linked[last]) - held(known_means(inputs[last])).sum(1)
        level = np.where(np.isnan(level), link.transform(link.size[:, None])[:, 0], level)
        lifts = at_ends, held_both(inner)
        sales = [link.inverse(level[:, None, None] + one) for one in lifts]
        rises = np.log(np.divide(*np.maximum(sales, Ranges.least * link.size[:, None, None])))
        positive = ~np.any(linked < 0, axis=1).reshape(-1, 1, 1)
        with np.errstate(all="ignore"):
            ratios = np.log(ends / inner)
            in_ratios = positive & (ends[..., :1] > 0) & (rises / ratios < [-1, 0])
            spans = np.abs(np.where(in_ratios, ratios, ends - inner))
            rates = np.where((spans > 0) & ~context.exogenous.lingering[used, None], 1 / spans, 0)
        rates *= effects.moving[:, None, None]
        falls = positive & (lifts[0] < lifts[1])
        slopes = (lifts[0] - lifts[1]) * rates * ~falls
        decays = rises * rates * falls
        recent = known_medians(inputs[..., -context.window :])
        return Ranges(used, recent, ends, slopes, decays, in_ratios)

    def without_rises(self, exogenous: Exogenous, usual: np.ndarray) -> Exogenous | None:
        """Return the inputs with no price above its usual value (n, q), or None if none is.

        A price is a positive input at whose high end sales fall.
        """
        prices = self.in_ratios[..., 1] & (self.decays[..., 1] < 0)
        tops = np.where(prices, usual[:, self.inputs], np.inf)[..., None]
        above = exogenous.covariates[:, self.inputs] > tops
        if not above.any():
            return None
        covariates = exogenous.covariates.copy()
        covariates[:, self.inputs] = np.where(above, tops, covariates[:, self.inputs])
        return replace(exogenous, covariates=covariates)

    def inside(self, exogenous: Exogenous) -> tuple[Exogenous, Beyond | None]:
        """Return the inputs cut to their ranges, and what the rest does, if any is cut."""
        values = exogenous.covariates[:, self.inputs]
        lows, highs = self.ends.T.swapaxes(1, 2)
        above = values > highs[..., None]
        outside = above | (values < lows[..., None])
        if not outside.any():
            return exogenous, None
        rows, which, steps = cells = np.nonzero(outside)
        sides = rows, which, above[cells].astype(np.int64)
        ends = self.ends[sides]
        ratios = self.in_ratios[sides]
        distances = np.abs(values[cells] - ends)
        distances[ratios] = np.abs(
            np.log((values[cells][ratios] / ends[ratios]).clip(self.deepest_cut))
        )
        if exogenous.unseen is not None:
            distances *= exogenous.unseen[self.inputs[which], steps] == 0
        shifts, logs = np.zeros((2, *values.shape))
        shifts[cells] = self.slopes[sides] * distances
        logs[cells] = self.decays[sides] * distances
        covariates = exogenous.covariates.copy()
        covariates[rows, self.inputs[which], steps] = ends
        return replace(exogenous, covariates=covariates), Beyond(
            self.inputs, shifts, logs, self.least
        )
