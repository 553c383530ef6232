"""Running a `Var` forward. A *job* is one cluster at one origin, and a *slot* one member of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from darts_cnc._linear.lanes import LANES, add_lags
from darts_cnc._linear.ragged import bounds_of, ranges
from darts_cnc._linear.var import Var
from darts_cnc._runtime.compiled import compiled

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
    rows: np.ndarray  # (slots,) in the model
    windows: np.ndarray  # (slots, L) in the series' units


class _Scales(NamedTuple):
    """These are the fields of `Var`, as compiled code takes no dataclass."""

    mean: np.ndarray
    scale: np.ndarray
    nonnegative: np.ndarray
    bounded: bool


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
    own = _Slots(var.rows_of(starts.clusters), np.ascontiguousarray(starts.windows, float))
    mean, scale, nonnegative = map(np.ascontiguousarray, (var.mean, var.scale, var.nonnegative))
    scales = _Scales(mean, scale, nonnegative, bool(var.bounded))
    out = np.empty((slots, starts.n, len(inputs.draws)))
    _run((edges, scales), own, inputs, _blocks(starts.clusters, sizes, len(inputs.draws)), out)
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


@compiled
def _run(
    model: tuple[_Edges, _Scales],
    slots: _Slots,
    inputs: _Inputs,
    blocks: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the forecasts to ``out`` (slots, n, samples). The recursion runs on standard scores."""
    (bounds, partners, coefs, columns), (means, scales, nonnegative, bounded) = model
    (rows, windows), (intercepts, by_step, errors, draws, steps) = slots, inputs
    (_, n, samples), back, horizon = out.shape, windows.shape[1], intercepts.shape[1]
    lone, several, places = np.empty(1), np.empty(LANES), np.empty((2, LANES), np.int64)
    for k in range(len(blocks)):
        m, count = blocks[k, 1], blocks[k, 3]
        sums = several if count > 1 else lone
        width = sums.size
        z = np.empty(m * (back + n) * width)  # by member, step and lane
        # Where a value is zero, or minus infinity; and the unit of the envelope.
        floors, sizes = np.empty((m, width)), np.empty((m, width))
        for lane in range(width):  # A spare lane repeats the last.
            number = blocks[k, 2] + min(lane, count - 1)
            places[0, lane] = first = blocks[k, 0] + m * (number // samples)
            places[1, lane] = number % samples
            for i in range(m):
                row = rows[first + i]
                mean, factor = means[row], 1 / scales[row]
                largest, floored = 0.0, nonnegative[row]
                for t in range(back):
                    score = (windows[first + i, t] - mean) * factor
                    z[np.uint64((i * (back + n) + t) * width + lane)] = score
                    largest = max(largest, abs(score))
                    floored &= not windows[first + i, t] < 0
                floors[i, lane] = -mean * factor if floored else -np.inf
                sizes[i, lane] = 1 + largest if bounded else np.inf
        for step in range(n):
            chunk, h = steps[step, 0], steps[step, 1]
            for i in range(m):
                row = rows[blocks[k, 0] + i]
                for lane in range(width):
                    sums[lane] = intercepts[row, h]
                for edge in range(bounds[row], bounds[row + 1]):
                    at = (edge * horizon + h) * columns.size, partners[edge] * (back + n) + step - h
                    add_lags(sums, coefs, z, columns, at)
                for lane in range(width if by_step.size else 0):
                    sums[lane] += by_step[places[0, lane] + i, chunk, h]
                for lane in range(width if errors.size else 0):
                    sums[lane] += errors[row, h, draws[places[1, lane], chunk]]
                for lane in range(width):
                    value, limit = sums[lane], sizes[i, lane] * (ENVELOPE + step)
                    value = limit if value > limit else -limit if value < -limit else value
                    value = floors[i, lane] if value < floors[i, lane] else value
                    z[np.uint64((i * (back + n) + back + step) * width + lane)] = value
        for lane in range(count):
            for i in range(m):
                slot, sample, floor = places[0, lane] + i, places[1, lane], floors[i, lane]
                scale = scales[rows[slot]]
                # From the floor on, so that a forecast there is exactly zero.
                origin, offset = (floor, 0.0) if floor > -np.inf else (0.0, means[rows[slot]])
                for step in range(n):
                    value = z[np.uint64((i * (back + n) + back + step) * width + lane)]
                    out[slot, step, sample] = (value - origin) * scale + offset
