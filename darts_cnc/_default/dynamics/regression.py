"""The fitted dynamics: one regression for each horizon, around the cluster's autoregression.

    own forecast = anchor[t + h] + Σ_k w_k(h) input_k[t, h]
    x[t + h]     = (1 - led) * (own forecast + partners[t + h]) + led * cluster[t + h]

The anchor is the filter's level and shapes. ``cluster`` is the forecast of the cluster's
autoregression, and ``partners`` is what that adds to the series' own lags.
``led`` is the share of a series' one-step variance that its partners' lags explain. So a series
that another leads exactly gets the autoregression's forecast alone. Each horizon has weights of
its own, which is direct forecasting (Marcellino, Stock and Watson, 2006).
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from darts_cnc._default.dynamics.filter import Filter, FilterConstants, MovingMeans
from darts_cnc._default.dynamics.inputs import Ahead, InputConstants, UsualRange, inputs
from darts_cnc._default.dynamics.interface import Alternative, Dynamics, FilterState, State
from darts_cnc._default.effects.adjustment import Adjusted
from darts_cnc._default.screening.jumps import Belief, JumpConstants, Jumps
from darts_cnc._numerics.arrays import weighted_sums
from darts_cnc._numerics.records import Flags, Floats, Ints
from darts_cnc._numerics.scalar import ScalarAR
from darts_cnc._numerics.var import PathErrors, VarStarts, run_var
from darts_cnc._panel.panel import Panel

# The share of an innovation that stays in a sample path for good, beside what the lags keep of it.
# It is an assumption, which keeps the intervals of totals from being too narrow.
_LASTING = 0.05


@dataclass(frozen=True)
class DirectRegression(Dynamics):
    joined_axes = ("n", "filled")  # The second is of the clusters that have members.

    own: ScalarAR  # of x. It also fills the gaps.
    departures: ScalarAR  # of the departures of x from its fast mean
    jump_limits: Annotated[Floats, "n"]
    belief: Belief
    usual: UsualRange
    robust: Annotated[Flags, "n"]  # False for an intermittent mean, which its large values make up
    led: Annotated[Floats, "n"]
    knots: Annotated[Ints, "knots"]  # the steps ahead that have weights
    weights: Annotated[Floats, "filled knots inputs"]
    filter_constants: FilterConstants = FilterConstants()
    jump_constants: JumpConstants = JumpConstants()
    input_constants: InputConstants = InputConstants()

    def filter(
        self, series: np.ndarray, past: Adjusted, rows: np.ndarray, origins: np.ndarray
    ) -> tuple[FilterState, np.ndarray]:
        jumps = self._jumps(series, past)
        bank = Filter(self.periods, -self.departures.lags[0], constants=self.filter_constants)
        state = bank.run(past, jumps, rows, past.columns(rows, origins)).state
        history = replace(past, values=jumps.hidden(past.values)).history(self.own.take(series))
        return state, history.windows(rows, origins, -self.var.lags[0])

    def set_aside(self, series: np.ndarray, past: Adjusted) -> np.ndarray:
        return np.logical_or(*self._jumps(series, past).set_aside(self.jump_limits[series]))

    def _jumps(self, series: np.ndarray, past: Adjusted) -> Jumps:
        limits = self.jump_limits[series]
        return Jumps.of(past.values, past.lifts, limits, self.belief.patience, self.jump_constants)

    def filled(self, series: np.ndarray, past: Adjusted) -> Panel:
        return past.history(self.own.take(series)).filled

    def forecast(
        self, start: State, n: int, effects: np.ndarray, partners: bool = True
    ) -> np.ndarray:
        state = start.filtered
        assert isinstance(state, MovingMeans)
        rows = self.var.rows_of(start.clusters)
        steps = self.var.ahead[0] + np.arange(1, n + 1)
        own, reversion, departures = self.own_forecasts(rows, state, start.windows, steps)
        cluster = own
        if partners and not self.is_scalar:
            cluster = run_var(self.var, start.starts(n))[..., 0].T
        ahead = Ahead(cluster, own, reversion, departures, effects.T)
        base, found = self.inputs(rows, state, ahead, steps)
        return (base + self.added(rows, state, found, steps) + self.hedges(rows, state, steps)).T

    def hedges(self, rows: np.ndarray, state: MovingMeans, steps: np.ndarray) -> np.ndarray:
        """Return what the jumps that are in doubt add (steps, slots)."""
        return self.jump_constants.hedged(self._chances(rows, state, steps)).T * state.jump_heights

    def alternatives(self, start: State, n: int) -> list[Alternative]:
        state = start.filtered
        assert isinstance(state, MovingMeans)
        steps = self.var.ahead[0] + np.arange(1, n + 1)
        chances = self._chances(self.var.rows_of(start.clusters), state, steps)
        heights = state.jump_heights[:, None]
        taken = self.jump_constants.hedged(chances)
        # The life table rests on few cases, so each outcome gets the root of its chance.
        lasting = Alternative(heights * (1 - taken), np.sqrt(chances))
        return [lasting, Alternative(-heights * taken, np.sqrt(1 - chances))]

    def _chances(self, rows: np.ndarray, state: MovingMeans, steps: np.ndarray) -> np.ndarray:
        sizes = np.abs(state.jump_heights) / self.jump_limits[rows]
        return self.belief.chances(state.jump_ages, sizes > self.jump_constants.gross, steps)

    def inputs(
        self, rows: np.ndarray, state: MovingMeans, ahead: Ahead, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the base (steps, slots) of these series, and the inputs (steps, inputs, slots)."""
        excursions = self.usual.take(rows).excursions(state)
        anchor, found = inputs(
            state,
            ahead,
            steps,
            periods=self.periods,
            excursions=excursions,
            robust=self.robust[rows],
            constants=self.input_constants,
        )
        unled = 1 - self.led[rows]
        if self.led.any():
            found[:, :-1] *= unled
        found[:, -1] *= 1 - unled
        settled = anchor + (1 - excursions) * (ahead.cluster - ahead.own)
        return ahead.cluster + unled * (settled - ahead.cluster), found

    def added(
        self, rows: np.ndarray, state: FilterState, found: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """Return the weighted sums (steps, slots) of these rows' inputs (steps, inputs, slots)."""
        sizes = self.var.sizes[self.var.sizes > 0]
        clusters = np.arange(len(sizes)).repeat(sizes)[rows]
        distances = state.steps_from_last(steps)
        return weighted_sums(found, self.weights, clusters, distances, self.knots)

    @property
    def is_scalar(self) -> bool:
        """Say whether the vector autoregression is no more than each series' own."""
        return self.var.ahead[-1] == 0 and len(self.var.partners) == len(self.led)

    def own_forecasts(
        self, rows: np.ndarray, state: MovingMeans, windows: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three fields of `Ahead`: ``own``, ``reversion`` and ``departures``."""
        own = _run(self.own, VarStarts(rows, windows, steps[-1]))
        departures = _run(self.departures, VarStarts(rows, state.departures, steps[-1]))
        # Each departure moves the fast mean from which the next one is measured.
        decay = self.filter_constants.fast_decay
        drawn = (1 - decay) * departures.cumsum(1)[:, steps - 1]
        moved = drawn + decay * departures[:, steps - 1]
        # A series that has stood one unit above its mean keeps this much of that.
        series, places = np.unique(rows, return_inverse=True)
        means = self.own.mean[series, None]
        above = means + np.ones(windows.shape[1])
        kept = _run(self.own, VarStarts(series, above, steps[-1]))[:, steps - 1] - means
        reversion = (1 - kept[places].T) * (self.own.mean[rows] - state.levels)
        return own[:, steps - 1].T, reversion, moved.T + state.fast_means

    def paths(self, start: State, n: int, draws: np.ndarray) -> np.ndarray:
        paths = run_var(self.var, start.starts(n), None, PathErrors(self.innovations, draws))
        paths -= paths.mean(2, keepdims=True)
        fading = (1 - self.own.coefs.sum(1)).clip(0, 1)[self.var.rows_of(start.clusters)]
        paths[:, 1:] += (_LASTING * fading)[:, None, None] * paths[:, :-1].cumsum(1)
        return paths

    def levels(self, state: FilterState, windows: np.ndarray) -> np.ndarray:
        assert isinstance(state, MovingMeans)
        return state.levels

    def take(self, clusters: np.ndarray, /, **given: Any) -> Self:
        filled = self.var.sizes > 0
        places = (filled.cumsum() - 1)[clusters[filled[clusters]]]
        return super().take(clusters, weights=self.weights[places], **given)


def _run(model: ScalarAR, starts: VarStarts) -> np.ndarray:
    return run_var(model.as_var(), starts)[..., 0]
