"""What shapes cannot show: that every index is in range, and that the records agree.

Compiled code checks no bounds, and a file of format 1 has no checksum.
"""

from functools import singledispatch

import numpy as np

from darts_cnc._default.blend import Blend, Shares
from darts_cnc._default.clusters import DefaultClusters
from darts_cnc._default.dynamics.filter import MovingMeans
from darts_cnc._default.dynamics.inputs import INPUT_NAMES, MOST_SEASONS
from darts_cnc._default.dynamics.learning import DynamicsPrior
from darts_cnc._default.dynamics.regression import DirectRegression
from darts_cnc._default.effects.seasons import SEASONS
from darts_cnc._default.effects.table import TableTerm
from darts_cnc._default.errors.spread import N_INPUTS, SpreadRegression
from darts_cnc._default.exogenous import CovariateInputs
from darts_cnc._default.screening.jumps import Survival
from darts_cnc._default.screening.screen import REASONS, Screen
from darts_cnc._driver.stage import ClusterFit, FittedPanel
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.scalar import ScalarAR
from darts_cnc._numerics.var import Var
from darts_cnc._panel.clock import PER_SECOND, Clock, grid_of
from darts_cnc._panel.covariates import KINDS, Covariates
from darts_cnc._panel.events import Events
from darts_cnc._panel.identity import KEY_KINDS, Identity
from darts_cnc._panel.panel import Panel, Tail
from darts_cnc._panel.series import Layout
from darts_cnc._saving.documents import SavedModel
from darts_cnc._saving.errors import require
from darts_cnc._wrapped.blocks import Block
from darts_cnc._wrapped.stage import WrappedClusters

_LONGEST_LAG = 1 << 31


@singledispatch
def check(saved: object) -> None:
    """Raise a `DamagedError` if a record that has been read contradicts itself."""


def _within(indexes: np.ndarray, stop: int | np.ndarray, name: str) -> None:
    require(((indexes >= 0) & (indexes < stop)).all(), f"`{name}` is out of range")


def _counts(counts: np.ndarray, total: int, name: str) -> None:
    _within(counts, total + 1, name)  # Or the sum could overflow to the right total.
    require(counts.sum() == total, f"`{name}` does not add up")


def _lags(lags: np.ndarray) -> None:
    require(len(lags), "there are no lags")
    _within(-1 - lags, _LONGEST_LAG, "lags")
    require((np.diff(lags) > 0).all(), "the lags are out of order")


def _ticks(ticks: np.ndarray, on: Clock, name: str) -> None:
    _within(grid_of(ticks), len(on.anchors), name)


@check.register
def _(saved: Clock) -> None:
    integers = isinstance(saved.freq, int)
    require(saved.unit in ((None,) if integers else ("us", "ns")), "the unit is unknown")
    require(saved.anchors and (saved.freq if integers else saved.freq.n), "the clock stands still")


@check.register
def _(saved: Layout) -> None:
    units = {None} if saved.clock.unit is None else PER_SECOND.keys()
    require(
        len(saved.members) == 1 or (saved.members and not saved.single), "members are miscounted"
    )
    require(
        all(one.dtype.kind == "f" and one.unit in units for one in saved.members),
        "a member's type is unknown",
    )


@check.register
def _(saved: Identity) -> None:
    require(saved.kind in (*KEY_KINDS, "position", "component"), "the kind of key is unknown")


@check.register
def _(saved: Panel) -> None:
    require(len(saved.bounds) == len(saved) + 1 and saved.bounds[0] == 0, "bounds are miscounted")
    _counts(saved.lengths, len(saved.values), "bounds")


@check.register
def _(saved: Covariates) -> None:
    _within(saved.columns, len(saved.panel), "columns")


@check.register
def _(saved: CovariateInputs) -> None:
    _within(saved.components, len(saved.names), "components")


@check.register
def _(saved: Tail) -> None:
    _within(saved.rows, len(saved.ends), "rows")
    require((np.diff(saved.rows) >= 0).all(), "the tail is out of order")
    own = saved.rows[saved.origins == saved.ends[saved.rows]]
    require(len(own) == len(np.unique(own)) == len(saved.ends), "a last window is missing")


@check.register
def _(saved: Traits) -> None:
    require(all(isinstance(one, int | None) for one in saved.extreme_lags), "a lag is no integer")
    require(
        all(abs(lag or 0) < _LONGEST_LAG for lag in saved.extreme_lags), "a lag is out of range"
    )
    require(saved.shift >= 0 and (saved.chunk is None or saved.chunk > 0), "the chunk is negative")
    require({*saved.covariates, *saved.implied} <= set(KINDS), "a kind of covariates is unknown")


@check.register
def _(saved: ScalarAR) -> None:
    _lags(saved.lags)


@check.register
def _(saved: Var) -> None:
    _lags(saved.lags)
    _counts(saved.sizes, len(saved.n_edges), "sizes")
    _counts(saved.n_edges, len(saved.partners), "n_edges")
    _within(saved.partners, saved.sizes.repeat(saved.sizes).repeat(saved.n_edges), "partners")


@check.register
def _(saved: Screen) -> None:
    require(saved.counts.shape[1] == len(REASONS), "has another count of reasons")


def _knots(knots: np.ndarray) -> None:
    require(len(knots) and (np.diff(knots, prepend=0) > 0).all(), "has odd knots")


def _seasons(periods: np.ndarray) -> None:
    require(len(periods) <= MOST_SEASONS, "has too many seasons")
    _within(periods - 1, _LONGEST_LAG, "periods")


@check.register
def _(saved: DirectRegression) -> None:
    _knots(saved.knots)
    _seasons(saved.periods)
    filled, _, n_inputs = saved.weights.shape
    require(filled == np.count_nonzero(saved.var.sizes), "the clusters' weights are miscounted")
    require(n_inputs == len(INPUT_NAMES), "has another count of inputs")
    require(np.array_equal(saved.own.lags, saved.var.lags), "the own lags differ")
    require(saved.departures.lags[0] >= saved.var.lags[0], "the departures' lags differ")


@check.register
def _(saved: MovingMeans) -> None:
    _counts(saved.widths, saved.shapes.shape[2], "widths")


@check.register
def _(saved: DynamicsPrior) -> None:
    design = saved.design
    _knots(design.knots)
    _knots(design.steps)
    _seasons(design.periods)
    shape = len(design.knots), len(INPUT_NAMES)
    require(saved.weights.weights.shape == shape, "the weights are miscounted")


@check.register
def _(saved: SpreadRegression) -> None:
    _knots(saved.knots)
    require(saved.coefs.shape[1] == N_INPUTS, "has another count of inputs")


@check.register
def _(saved: TableTerm) -> None:
    counted = saved.name == "seasonal" and 0 < saved.period == len(saved.columns)
    require(counted or saved.name in SEASONS, "a season is unknown, or its cells are miscounted")
    _within(saved.columns + 1, len(saved.panel) + 1, "columns")
    require(saved.tables.shape[1] in (0, len(saved.panel)), "a season's cells are miscounted")


@check.register
def _(saved: Survival) -> None:
    require(len(saved.hazards), "has no hazard")


@check.register
def _(saved: Events) -> None:
    _within(saved.codes, len(saved.names), "codes")


@check.register
def _(saved: Shares) -> None:
    _knots(saved.knots)


@check.register
def _(saved: Blend) -> None:
    require(len(saved.shares.values) == 2 + len(saved.labels), "the shares are miscounted")
    require(0 < saved.context < _LONGEST_LAG, "the context is out of range")


@check.register
def _(saved: Block) -> None:
    require(saved.dtype in ("float32", "float64"), "the type is unknown")
    for columns in saved.columns.values():
        _within(columns, columns.size, "columns")


@check.register
def _(saved: FittedPanel) -> None:
    n = len(saved.labels)
    order = saved.clusters.order
    sizes = saved.clusters.sizes
    require(saved.layout.bounds[-1] == n, "the members do not add up to the series")
    _within(saved.labels, len(sizes), "labels")
    _within(order, n, "order")
    _counts(sizes, len(order), "sizes")
    grouped = np.array_equal(saved.labels[order], np.arange(len(sizes)).repeat(sizes))
    require(grouped and len(np.unique(order)) == len(order), "the clusters contradict the labels")
    _lags(np.array(saved.lags))
    reach = max(saved.traits.lookback, -saved.lags[0])
    require(-saved.scalar.lags[0] <= reach, "the fallback's lags contradict the model's")

    on = saved.layout.clock
    _ticks(saved.starts, on, "starts")
    _ticks(saved.identity.ends, on, "ends")
    _within(saved.gaps, saved.identity.ends - saved.starts + 1, "gaps")
    for kind, kept in saved.tail_covariates.items():
        require(saved.covariate_names.get(kind) == kept.names, "covariates are miscounted")
        _within(np.abs(grid_of(kept.panel.ends)), 1 << 10, "ends")
    if saved.tail is not None:
        _tail(saved.tail, saved)
    require({*saved.covariate_names, *saved.tail_covariates} <= set(KINDS), "a kind is unknown")
    check_within(saved.stage, saved)


@check.register
def _(saved: SavedModel) -> None:
    """Check a whole model.

    The encoders of a part, or of one cluster's model, span the larger panel.
    """
    fitted = saved.fitted
    if fitted and (encoding := fitted.encoding) and fitted.identity.kind != "component":
        inside = fitted.starts.min() <= encoding.start < encoding.end <= fitted.identity.ends.max()
        require(inside, "the encoders' span is out of range")


def _tail(tail: Tail, saved: FittedPanel) -> None:
    spans = np.array([tail.starts, tail.ends])
    require(np.array_equal(spans, [saved.starts, saved.identity.ends]), "the tail's spans differ")
    needed = max(saved.traits.window, -saved.scalar.lags[0])
    require(tail.values.shape[1] >= needed, "the tail is shorter than the lags")


@singledispatch
def check_within(stage: ClusterFit, saved: FittedPanel) -> None:
    """Raise a `DamagedError` if a fitted stage contradicts its panel."""
    check_linear(stage, saved)


def check_linear(stage: ClusterFit, saved: FittedPanel) -> None:
    coefficients = stage.coefficients()
    assert coefficients is not None
    var, _ = coefficients
    require(np.array_equal(var.sizes, saved.clusters.sizes), "the model contradicts the clusters")
    require(-var.lags[0] <= saved.traits.lookback, "the lags reach beyond the windows")
    ahead = np.arange(len(var.ahead)) + saved.traits.shift
    same_chunk = np.array_equal(var.ahead, ahead) and len(ahead) == saved.traits.chunk
    require(same_chunk, "the output chunks differ")


@check_within.register
def _(stage: WrappedClusters, saved: FittedPanel) -> None:
    widths = [len(one.names) if one else 0 for one in stage.blocks]
    modelled = [one is not None for one in stage.models]
    require(widths == saved.clusters.sizes.tolist(), "the blocks contradict the clusters")
    require(modelled == (saved.clusters.sizes > 0).tolist(), "a cluster's model is missing")


@check_within.register
def _(stage: DefaultClusters, saved: FittedPanel) -> None:
    check_linear(stage, saved)
    sizes = saved.clusters.sizes
    require(saved.tail is None or stage.ending is not None, "the ending is missing")
    parts = stage.other, stage.prior.blend, stage.fit.shares
    require(all(parts) or not any(parts), "a part of the blend is missing")
    rivals = stage.fit.adjustment.rivals
    if rivals:
        _within(rivals.ranks, sizes.repeat(sizes)[:, None], "ranks")
    missing = len(saved.labels) - sizes.sum() if saved.tail is not None else 0
    require(len(saved.short or ()) == missing, "the short series are miscounted")
