"""Running a `Var` forward. A *job* is one cluster at one origin, and a *slot* one member of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from darts_cnc._linear.lanes import LANES, add_lags
from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._linear.var import Var
from darts_cnc._runtime.compiled import kernel

# Frozen: saved models' forecasts depend on it.
# A bounded forecast stays within (ENVELOPE + steps ahead) times the size of its recent history.
ENVELOPE = 10.0


@dataclass(frozen=True)
class Starts:
    """The jobs to run, and the values from which they start."""

    clusters: np.ndarray  # (jobs,)
    windows: np.ndarray  # (slots, L) the values before the origin
    n: int  # steps to forecast


@dataclass(frozen=True)
class Shocks:
    """Errors that sample paths add as they go."""

    errors: np.ndarray  # (n, H, R)
    draws: np.ndarray  # (samples, chunks) a column of the errors modulo R, the same for all series


class _Edges(NamedTuple):
    bounds: np.ndarray  # (m + 1,) of each member's edges
    partners: np.ndarray
    coefs: np.ndarray  # (edges * H * p,)
    columns: np.ndarray  # (p,) of the lags, in a window


class _Slots(NamedTuple):
    """The slots' standardised windows, and the limits of their forecasts in the same units."""

    rows: np.ndarray  # (slots,) in the model
    firsts: np.ndarray  # (slots,) the first slot of the same job
    windows: np.ndarray  # (slots, L)
    floors: np.ndarray  # (slots,) where a value is zero, or minus infinity
    sizes: np.ndarray  # (slots,) the unit of the envelope

    @staticmethod
    def of(var: Var, starts: Starts) -> "_Slots":
        rows, sizes = var.rows_of(starts.clusters), var.sizes[starts.clusters]
        mean, scale = var.mean[rows], var.scale[rows]
        windows = np.subtract(starts.windows, mean[:, None], order="C")
        windows /= scale[:, None]
        if (floored := var.nonnegative[rows]).any():
            floored &= ~(starts.windows < 0).any(1)
        units = np.full(len(rows), np.inf)
        if var.bounded:
            units = 1 + np.maximum(windows.max(1), -windows.min(1))
        firsts = bounds_of(sizes)[:-1].repeat(sizes)
        return _Slots(rows, firsts, windows, np.where(floored, -mean / scale, -np.inf), units)


class _Inputs(NamedTuple):
    """All that is added to the lags. An empty array adds nothing."""

    intercepts: np.ndarray  # (n, H)
    by_step: np.ndarray  # (slots, chunks, H)
    errors: np.ndarray  # (n, H, R)
    draws: np.ndarray  # (samples, chunks) columns of the errors
    steps: np.ndarray  # (steps, 2) the chunk that gives each step, and its place in that


def chunk_starts(n: int, chunk: int) -> np.ndarray:
    """Return the origins of the chunks that cover n steps.

    As in Darts, the last one ends on step n.
    """
    return np.minimum(np.arange(0, n, chunk), max(n - chunk, 0))


def forecast(
    var: Var, starts: Starts, by_step: np.ndarray | None = None, shocks: Shocks | None = None
) -> np.ndarray:
    """Forecast (slots, n, samples). ``by_step`` (slots, chunks, H) joins the intercepts."""
    sizes, (slots, back) = var.sizes[starts.clusters], starts.windows.shape
    if slots != sizes.sum() or back < -var.lags[0]:
        raise ValueError("The windows do not suit the model's clusters and lags.")
    nothing, chunk, steps = np.zeros((0, 0, 0)), len(var.ahead), np.arange(starts.n)
    errors = nothing if shocks is None else np.ascontiguousarray(shocks.errors, float)
    inputs = _Inputs(
        np.ascontiguousarray(var.intercepts),
        nothing if by_step is None else np.ascontiguousarray(by_step),
        errors,
        np.zeros((1, 0), np.int64) if shocks is None else shocks.draws % max(errors.shape[2], 1),
        np.column_stack([steps // chunk, steps - chunk_starts(starts.n, chunk)[steps // chunk]]),
    )
    coefs = np.ascontiguousarray(var.coefs).reshape(-1)
    edges = _Edges(bounds_of(var.n_edges), var.partners, coefs, back + var.lags)
    own, out = _Slots.of(var, starts), np.empty((slots, starts.n, len(inputs.draws)))
    _run(edges, own, inputs, _blocks(starts.clusters, sizes, len(inputs.draws)), out)
    # From the floor on, so that a forecast there is exactly zero.
    floored = own.floors > -np.inf
    if floored.any():
        out -= np.where(floored, own.floors, 0)[:, None, None]
    out *= var.scale[own.rows, None, None]
    out += np.where(floored, 0, var.mean[own.rows])[:, None, None]
    return out


def _blocks(clusters: np.ndarray, sizes: np.ndarray, samples: int) -> np.ndarray:
    """Plan the paths of one cluster that advance together. A *lane* is one sample of one job.

    Each row has the first slot of some jobs, the cluster's size, a first lane and their count.
    """
    heads = np.flatnonzero(np.diff(clusters, prepend=-1))
    lanes = np.diff(heads, append=len(clusters)) * samples
    counts = -(-lanes // LANES)
    jobs, done = heads.repeat(counts), LANES * ranges(0 * counts, counts)
    used = np.minimum(lanes.repeat(counts) - done, LANES)
    return np.column_stack([bounds_of(sizes)[jobs], sizes[jobs], done, used])


def _run_all(edges: _Edges, slots: _Slots, inputs: _Inputs, _: np.ndarray, out: np.ndarray) -> None:
    """Run the recursion in NumPy, where each step of all slots is one sparse product."""
    (count, n, samples), back, rows = out.shape, slots.windows.shape[1], slots.rows
    z = np.empty((back + n, count, samples))
    z[:back] = slots.windows.T[..., None]

    counts, lags = np.diff(edges.bounds)[rows], len(edges.columns)
    read = ranges(edges.bounds[rows], counts)
    sources = slots.firsts.repeat(counts) + edges.partners[read]
    cells = (edges.columns * count + sources[:, None]).ravel(), bounds_of(counts * lags)
    matrices = [
        sparse.csr_array((coefs.ravel(), *cells), (count, back * count))
        for coefs in edges.coefs.reshape(-1, inputs.intercepts.shape[1], lags)[read].swapaxes(0, 1)
    ]
    intercepts, floors = inputs.intercepts[rows], slots.floors[:, None]
    for step, (chunk, h) in enumerate(inputs.steps.tolist()):
        value = matrices[h] @ z[step - h : step - h + back].reshape(-1, samples)
        value += intercepts[:, h, None]
        if inputs.by_step.size:
            value += inputs.by_step[:, chunk, h, None]
        if inputs.errors.size:
            value += inputs.errors[rows[:, None], h, inputs.draws[:, chunk]]
        limit = slots.sizes[:, None] * (ENVELOPE + step)
        z[back + step] = np.maximum(np.minimum(value, limit), np.maximum(floors, -limit))
    out[:] = z[back:].swapaxes(0, 1)


@kernel(_run_all)
def _run(
    edges: _Edges, slots: _Slots, inputs: _Inputs, blocks: np.ndarray, out: np.ndarray
) -> None:
    """Write the standardised forecasts to ``out`` (slots, n, samples)."""
    (bounds, partners, coefs, columns), (rows, _, windows, floors, sizes) = edges, slots
    intercepts, by_step, errors, draws, steps = inputs
    (_, n, samples), back, horizon = out.shape, windows.shape[1], intercepts.shape[1]
    lone, several, places = np.empty(1), np.empty(LANES), np.empty((2, LANES), np.int64)
    for k in range(len(blocks)):
        m, count = blocks[k, 1], blocks[k, 3]
        sums = several if count > 1 else lone
        width = sums.size
        z = np.empty(m * (back + n) * width)  # by member, step and lane
        for lane in range(width):  # A spare lane repeats the last.
            number = blocks[k, 2] + min(lane, count - 1)
            places[0, lane] = first = blocks[k, 0] + m * (number // samples)
            places[1, lane] = number % samples
            for i in range(m):
                for t in range(back):
                    z[(i * (back + n) + t) * width + lane] = windows[first + i, t]
        for step in range(n):
            chunk, h = steps[step, 0], steps[step, 1]
            for i in range(m):
                row = rows[blocks[k, 0] + i]
                for lane in range(width):
                    sums[lane] = intercepts[row, h]
                for edge in range(bounds[row], bounds[row + 1]):
                    at = (edge * horizon + h) * columns.size, partners[edge] * (back + n) + step - h
                    add_lags(sums, coefs, z, columns, at)
                for lane in range(width):
                    slot, sample, value = places[0, lane] + i, places[1, lane], sums[lane]
                    value += by_step[slot, chunk, h] if by_step.size else 0.0
                    value += errors[row, h, draws[sample, chunk]] if errors.size else 0.0
                    limit = sizes[slot] * (ENVELOPE + step)
                    value = limit if value > limit else -limit if value < -limit else value
                    value = floors[slot] if value < floors[slot] else value
                    out[slot, step, sample] = value
                    z[(i * (back + n) + back + step) * width + lane] = value
