"""Running a `Var` forward. A *job* is one cluster at one origin, and a *slot* one member of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from darts_cnc._linear.lanes import LANES, add_lags
from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._linear.var import Var
from darts_cnc._runtime.compiled import kernel, subkernel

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
    coefs: np.ndarray
    columns: np.ndarray  # (p,) of the lags, in a window


class _Scales(NamedTuple):
    mean: np.ndarray
    scale: np.ndarray
    nonnegative: np.ndarray
    bounded: bool


class _Inputs(NamedTuple):
    """All that is added to the lags. An empty array adds nothing."""

    intercepts: np.ndarray  # (n, H)
    by_step: np.ndarray  # (slots, chunks, H)
    errors: np.ndarray  # (n, H, R)
    draws: np.ndarray  # (samples, chunks)
    chunks: np.ndarray  # (chunks,) the step at which each starts


class _Jobs(NamedTuple):
    firsts: np.ndarray  # (jobs,) row of the cluster's first member
    sizes: np.ndarray
    windows: np.ndarray


class _Block(NamedTuple):
    """Paths of one cluster that advance together. A *lane* is one sample of one job."""

    first: int  # row of the cluster's first member
    lanes: int  # in use
    slots: np.ndarray  # (lanes,) of that member
    samples: np.ndarray  # (lanes,)
    z: np.ndarray  # (m, L + n, lanes) standardised window, then room for the forecast
    floor: np.ndarray  # (m, lanes)
    size: np.ndarray  # (m, lanes) the unit of the envelope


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
    nothing = np.zeros((0, 0, 0))
    inputs = _Inputs(
        np.ascontiguousarray(var.intercepts),
        nothing if by_step is None else np.ascontiguousarray(by_step),
        nothing if shocks is None else np.ascontiguousarray(shocks.errors, float),
        np.zeros((1, 0), np.int64) if shocks is None else shocks.draws,
        chunk_starts(starts.n, len(var.ahead)),
    )
    coefs = np.ascontiguousarray(var.coefs)
    edges = _Edges(bounds_of(var.n_edges), var.partners, coefs, back + var.lags)
    jobs = _Jobs(bounds_of(var.sizes)[starts.clusters], sizes, np.ascontiguousarray(starts.windows))
    out = np.empty((slots, starts.n, len(inputs.draws)))
    _run(edges, _Scales(var.mean, var.scale, var.nonnegative, var.bounded), inputs, jobs, out)
    return out


def _run_all(edges: _Edges, scales: _Scales, inputs: _Inputs, jobs: _Jobs, out: np.ndarray) -> None:
    """Run the recursion in NumPy, where each step of all slots is one sparse product."""
    (slots, n, samples), back, done = out.shape, jobs.windows.shape[1], 0
    rows = ranges(jobs.firsts, jobs.sizes)
    mean, scale = scales.mean[rows, None], scales.scale[rows, None]
    z = np.empty((back + n, slots, samples))
    z[:back] = ((jobs.windows - mean) / scale).T[..., None]
    floored = scales.nonnegative[rows, None] & (jobs.windows >= 0).all(1, keepdims=True)
    floor = np.where(floored, -mean / scale, -np.inf)
    size = 1 + np.abs(z[:back, :, :1]).max(0) if scales.bounded else np.inf

    counts = np.diff(edges.bounds)[rows]
    read = ranges(edges.bounds[rows], counts)
    sources = bounds_of(jobs.sizes)[:-1].repeat(jobs.sizes).repeat(counts) + edges.partners[read]
    cells = (
        (edges.columns * slots + sources[:, None]).ravel(),
        bounds_of(counts * len(edges.columns)),
    )
    matrices = [
        sparse.csr_array((coefs.ravel(), *cells), (slots, back * slots))
        for coefs in edges.coefs[read].swapaxes(0, 1)
    ]
    intercepts = inputs.intercepts[rows]
    for chunk, start in enumerate(inputs.chunks.tolist()):
        for h in range(done - start, min(len(matrices), n - start)):
            value = matrices[h] @ z[start : start + back].reshape(-1, samples)
            value += intercepts[:, h, None]
            if inputs.by_step.size:
                value += inputs.by_step[:, chunk, h, None]
            if inputs.errors.size:
                drawn = inputs.draws[:, chunk] % inputs.errors.shape[2]
                value += inputs.errors[rows[:, None], h, drawn]
            limit = size * (ENVELOPE + start + h)
            z[back + start + h] = np.maximum(np.minimum(value, limit), np.maximum(floor, -limit))
        done = start + len(matrices)
    values = np.where(z[back:] != floor, z[back:] * scale + mean, 0)
    out[:] = np.maximum(values, np.where(floored, 0, -np.inf)).swapaxes(0, 1)


@kernel(_run_all)
def _run(edges: _Edges, scales: _Scales, inputs: _Inputs, jobs: _Jobs, out: np.ndarray) -> None:
    job = slot = 0
    steps, samples = jobs.windows.shape[1] + out.shape[1], out.shape[2]
    while job < jobs.sizes.size:
        first, m, stop = jobs.firsts[job], jobs.sizes[job], job + 1
        while stop < jobs.sizes.size and jobs.firsts[stop] == first and jobs.sizes[stop] == m:
            stop += 1
        width = LANES if (stop - job) * samples > 1 else 1
        z, floor, size = np.zeros((m, steps, width)), np.zeros((m, width)), np.zeros((m, width))
        slots, which = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
        for done in range(0, (stop - job) * samples, LANES):
            count = min((stop - job) * samples - done, LANES)
            for lane in range(count):
                slots[lane], which[lane] = (
                    slot + m * ((done + lane) // samples),
                    (done + lane) % samples,
                )
            block = _Block(first, count, slots, which, z, floor, size)
            _standardise(block, scales, jobs.windows)
            _advance(block, edges, inputs, out.shape[1])
            _restore(block, scales, out)
        job, slot = stop, slot + m * (stop - job)


@subkernel
def _standardise(block: _Block, scales: _Scales, windows: np.ndarray) -> None:
    first, count, slots, _, z, floor, size = block
    for i in range(z.shape[0]):
        mean, scale = scales.mean[first + i], scales.scale[first + i]
        for lane in range(count):
            lowest = largest = 0.0
            for t in range(windows.shape[1]):
                value = windows[slots[lane] + i, t]
                z[i, t, lane] = (value - mean) / scale
                lowest, largest = min(lowest, value), max(largest, abs(z[i, t, lane]))
            floored = scales.nonnegative[first + i] and lowest == 0
            floor[i, lane] = -mean / scale if floored else -np.inf
            size[i, lane] = 1 + largest if scales.bounded else np.inf


@subkernel
def _advance(block: _Block, edges: _Edges, inputs: _Inputs, n: int) -> None:
    """Write n steps to the end of ``block.z``."""
    first, count, slots, samples, z, floor, size = block
    intercepts, by_step, errors, draws, chunks = inputs
    bounds, partners, coefs, columns = edges[0], edges[1], edges[2].reshape(-1), edges[3]
    (m, steps, width), horizon, done = z.shape, intercepts.shape[1], 0
    flat, sums, drawn = z.reshape(-1), np.empty(LANES), np.zeros(LANES, np.int64)
    used = sums[:width]
    for chunk in range(chunks.size):
        start = chunks[chunk]
        for lane in range(count if errors.size else 0):
            drawn[lane] = draws[samples[lane], chunk] % errors.shape[2]
        for h in range(done - start, min(horizon, n - start)):
            for i in range(m):
                row, step, reach = first + i, steps - n + start + h, ENVELOPE + start + h
                for lane in range(LANES):
                    sums[lane] = intercepts[row, h]
                for edge in range(bounds[row], bounds[row + 1]):
                    at = (edge * horizon + h) * columns.size, partners[edge] * steps + start
                    add_lags(used, coefs, flat, columns, at)
                for lane in range(count):
                    value, limit = sums[lane], size[i, lane] * reach
                    value += by_step[slots[lane] + i, chunk, h] if by_step.size else 0.0
                    value += errors[row, h, drawn[lane]] if errors.size else 0.0
                    value = limit if value > limit else -limit if value < -limit else value
                    z[i, step, lane] = floor[i, lane] if value < floor[i, lane] else value
        done = start + horizon


@subkernel
def _restore(block: _Block, scales: _Scales, out: np.ndarray) -> None:
    """Copy the paths to ``out``, in the series' units. The floor is exactly zero there."""
    first, count, slots, samples, z, floors, _ = block
    back = z.shape[1] - out.shape[1]
    for i in range(z.shape[0]):
        mean, scale = scales.mean[first + i], scales.scale[first + i]
        for lane in range(count):
            slot, sample, floor = slots[lane] + i, samples[lane], floors[i, lane]
            for t in range(out.shape[1]):
                value = (
                    z[i, back + t, lane] * scale + mean if z[i, back + t, lane] != floor else 0.0
                )
                out[slot, t, sample] = 0.0 if value < 0 and floor > -np.inf else value
