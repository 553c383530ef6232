"""Forecasts from origins inside a sample. They teach the weights, and measure the errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from darts_cnc._default.dynamics.autoregression import ROUNDING
from darts_cnc._default.dynamics.filter import MovingMeans
from darts_cnc._default.dynamics.inputs import Ahead
from darts_cnc._default.dynamics.regression import DirectRegression
from darts_cnc._default.dynamics.weights import Examples
from darts_cnc._default.effects.adjustment import Decomposition
from darts_cnc._default.effects.batch import Batch
from darts_cnc._numerics.arrays import at_columns, bounds_of, distinct_pairs, ranges
from darts_cnc._numerics.var import VarStarts, run_var

GOLDEN = (5**0.5 - 1) / 2  # Its multiples modulo 1 spread evenly, however many are taken.
# These were measured on the benchmarks' development windows.
_OLDEST_WEIGHT = 0.3  # of a series' first origin, against its last
_SETTLED = 60  # values, from which on a state is like that of a long history
_YOUNGEST_WEIGHT = 0.25
_WIDEST_RATIO = 5.0  # between a row's unit and its series' mean surprise
_MEAN_TOLERANCE = 6.0  # For means, the loss is all but squared.
_SLOW_TOLERANCE = 7.0  # A slow mover's sales are its large errors, so these count for more.


def past_origins(batch: Batch, count: int, span: int, staggered: bool) -> np.ndarray:
    """Return up to ``count`` origins (n, origins) in the last ``span`` of the known steps.

    An origin is given as the column of its last value, and is -1 where there is none. One lies in
    each of equal stretches of the longest history in the series' cluster. ``staggered`` series get
    different ones, which cover more of the panel's time. A cluster that forecasts whole chunks must
    always run together, so its members keep the same.
    """
    sizes = batch.context.sizes
    lengths = np.maximum.reduceat(batch.lengths, bounds_of(sizes)[:-1]) - batch.held_out
    spans = np.minimum(lengths - 1, span).repeat(sizes)[:, None]
    turns = np.arange(len(sizes)).repeat(sizes) if batch.ahead[-1] else np.arange(len(spans))
    places = np.arange(count)
    offsets = (places + count * staggered * turns[:, None]) * GOLDEN % 1
    back = 1 + ((places + offsets) * np.maximum(spans / count, 1)).astype(np.int64)
    return np.where(back <= spans, batch.known - 1 - back, -1)[:, ::-1]


@dataclass(frozen=True)
class Replay:
    """The forecasts of a sample's n series from some origins, with partners as they stood then."""

    data: Decomposition
    columns: np.ndarray  # (n, origins) as `past_origins` gives them
    steps: np.ndarray  # (steps,) ahead, from 1
    state: MovingMeans  # of each series at each of its origins in turn
    base: np.ndarray  # (steps, slots) to which the regression adds
    inputs: np.ndarray  # (steps, inputs, slots)

    @staticmethod
    def of(
        data: Decomposition,
        model: DirectRegression,
        filled: np.ndarray,
        origins: tuple[np.ndarray, MovingMeans],
        steps: np.ndarray,
    ) -> "Replay":
        """Run the autoregressions on x without gaps (n, T), from some columns with their state."""
        columns, state = origins
        rows = np.arange(len(columns)).repeat(columns.shape[1])
        back = -model.var.lags[0]
        outside = model.own.mean[:, None].repeat(back, 1)
        windows = sliding_window_view(np.hstack([outside, filled, outside]), back, 1)
        own, reversion, departures = model.own_forecasts(
            rows, state, windows[rows, columns.ravel() + 1], steps
        )
        cluster = own.copy()
        if not model.is_scalar:
            _replay_clusters(model, data.batch, windows, (columns, steps), cluster)
        effects = at_columns(data.total, columns[..., None] + steps).reshape(len(rows), -1).T
        ahead = Ahead(cluster, own, reversion, departures, effects)
        return Replay(data, columns, steps, state, *model.inputs(rows, state, ahead, steps))

    @cached_property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.columns)).repeat(self.columns.shape[1])

    @cached_property
    def targets(self) -> np.ndarray:
        """Return the columns (n, origins, steps) that are forecast."""
        return self.columns[..., None] + self.steps

    @property
    def times(self) -> np.ndarray:
        """Return numbers (n, origins) that are equal for origins at the same time."""
        return self.data.batch.ends[:, None] + self.columns

    @property
    def known(self) -> np.ndarray:
        """Return a mask (n, origins, steps) of the targets that a fit may learn from."""
        return self.targets < self.data.batch.known

    @property
    def held_out(self) -> np.ndarray:
        """Return a mask (n, origins, 1) of the origins that have no such target."""
        return self.columns[..., None] >= self.data.batch.known - 1

    @cached_property
    def truth(self) -> np.ndarray:
        """Return the targets (n, origins, steps) in the series' units, or NaN if there are none."""
        values = self.data.values
        begun = (self.columns >= 0) & (self.state.counts.reshape(self.columns.shape) > 0)
        inside = begun[..., None] & (self.targets < values.shape[1])
        return np.where(inside, at_columns(values, self.targets), np.nan)

    @cached_property
    def weights(self) -> np.ndarray:
        """Return the weights (n, origins, steps) of the targets. Recent ones count more."""
        batch = self.data.batch
        ages = (batch.values.shape[1] - self.columns) / np.maximum(batch.lengths, 1)[:, None]
        recency = _OLDEST_WEIGHT ** np.minimum(ages, 1)
        given = at_columns(batch.context.weights, self.targets)
        return given * ~np.isnan(self.truth) * recency[..., None]

    def adjusted(self, model: DirectRegression) -> np.ndarray:
        """Return the model's forecasts (n, origins, steps) of x."""
        found = self.base + model.added(self.rows, self.state, self.inputs, self.steps)
        found += model.hedges(self.rows, self.state, self.steps)
        return found.T.reshape(self.targets.shape)

    def forecasts(self, model: DirectRegression) -> np.ndarray:
        """Return the same in the series' units."""
        return self.data.in_units(self.adjusted(model), self.targets)

    def examples(
        self, values: np.ndarray, surprises: np.ndarray, wanted: np.ndarray | bool
    ) -> Examples:
        """Return the regression's rows, of which only the ``wanted`` targets have weight.

        ``values`` (n, T) are x without its jumps. ``surprises`` (n,) are each series' mean ones.
        A row is in units of the usual surprise at its origin, as in weighted least squares.
        """
        data = self.data
        rows = self.rows
        lengths = self.data.batch.lengths
        means = np.maximum(surprises, ROUNDING)[rows]
        ratios = (self.state.usual_surprises / means).clip(1 / _WIDEST_RATIO, _WIDEST_RATIO)
        units = means * ratios ** (self.state.counts / (self.state.counts + _SETTLED))
        factors = (surprises > ROUNDING)[rows] / units

        def by_step(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values.reshape(len(rows), -1).T)

        misses = by_step(at_columns(values, self.targets)) - self.base
        settled = np.minimum(self.state.counts / np.minimum(lengths / 2, _SETTLED)[rows], 1)
        weights = by_step(self.weights * wanted) * np.maximum(settled**2, _YOUNGEST_WEIGHT)
        weights *= (factors > 0) & ~np.isnan(misses)
        tolerances = np.where(data.robust, 1 + _SLOW_TOLERANCE * data.intermittency, np.inf)
        if data.point == "mean":
            tolerances *= _MEAN_TOLERANCE
        used = (self.weights * wanted).any(2)
        firsts = np.where(used, self.columns, data.total.shape[1]).min(1)
        return Examples(
            steps=self.steps,
            inputs=self.inputs * factors,
            targets=np.where(np.isnan(misses), 0, misses) * factors,
            weights=weights,
            times=self.times.ravel(),
            tolerances=tolerances[rows],
            spans=np.maximum((self.columns * used).max(1) - firsts + 1, 0),
        )


def _replay_clusters(
    model: DirectRegression,
    batch: Batch,
    windows: np.ndarray,
    ahead: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """Write the forecasts of the clusters that differ from their members' own to (steps, slots).

    ``windows[i, c + 1]`` ends with column c. ``ahead`` are the columns and the steps.
    """
    columns, steps = ahead
    var = model.var
    labels = np.arange(len(var.sizes)).repeat(var.sizes)
    coupled = np.isin(labels, labels[var.n_edges > 1]) | (var.ahead[-1] > 0)
    rows, places = np.nonzero(coupled[:, None] & (columns >= 0))
    times = batch.ends[rows] + columns[rows, places]
    clusters, times, job = distinct_pairs(labels[rows], times)
    sizes = var.sizes[clusters]
    firsts = bounds_of(var.sizes)[clusters]
    members = ranges(firsts, sizes)
    last = (times.repeat(sizes) - batch.ends[members] + 1).clip(0, windows.shape[1] - 1)
    count = max(steps[-1] - var.ahead[0], len(var.ahead))
    found = run_var(var, VarStarts(clusters, windows[members, last], count))
    slots = bounds_of(sizes)[job] + rows - firsts[job]
    out[:, rows * columns.shape[1] + places] = found[:, steps - 1 - var.ahead[0], 0][slots].T
