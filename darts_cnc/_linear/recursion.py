"""Running a `Var` forward. A *job* is one cluster at one origin, and a *slot* one member of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.var import Var
from darts_cnc._runtime.compiled import kernel, subkernel

# A bounded forecast stays within (ENVELOPE + steps ahead) times the size of its recent history.
ENVELOPE = 10.0


@dataclass(frozen=True)
class Starts:
    """The jobs to run, and the values from which they start."""

    clusters: np.ndarray  # (jobs,)
    windows: np.ndarray  # (slots, L) the values before the origin
    n: int  # steps to forecast
    wanted: np.ndarray | None = None  # (slots,) Others are computed only as far as these read them.


@dataclass(frozen=True)
class Shocks:
    """Errors that sample paths add as they go."""

    errors: np.ndarray  # (n, H, R)
    draws: np.ndarray  # (samples, chunks) a column of the errors modulo R, the same for all series


class _Links(NamedTuple):
    bounds: np.ndarray  # (m + 1,) of each member's links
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
    pushes: np.ndarray  # (slots, chunks, H)
    errors: np.ndarray  # (n, H, R)
    draws: np.ndarray  # (samples, chunks)
    chunks: np.ndarray  # (chunks,) the step at which each starts


class _Jobs(NamedTuple):
    firsts: np.ndarray  # (jobs,) row of the cluster's first member
    sizes: np.ndarray
    wanted: np.ndarray
    windows: np.ndarray


class _Job(NamedTuple):
    first: int
    slot: int
    members: np.ndarray  # those to compute
    z: np.ndarray  # (m, L + n) standardised window, then room for the forecast
    floor: np.ndarray  # (m,)
    size: np.ndarray  # (m,) the unit of the envelope


def chunk_starts(n: int, chunk: int) -> np.ndarray:
    """Origins of the chunks that cover n steps. As in Darts, the last one ends on step n."""
    return np.minimum(np.arange(0, n, chunk), max(n - chunk, 0))


def forecast(
    var: Var, starts: Starts, pushes: np.ndarray | None = None, shocks: Shocks | None = None
) -> np.ndarray:
    """(slots, n, samples). ``pushes`` (slots, chunks, H) are added to the standardised steps."""
    sizes, (slots, back) = var.sizes[starts.clusters], starts.windows.shape
    if slots != sizes.sum() or back < -var.lags[0]:
        raise ValueError("The windows do not suit the model's clusters and lags.")
    nothing = np.zeros((0, 0, 0))
    inputs = _Inputs(
        np.ascontiguousarray(var.intercepts),
        nothing if pushes is None else np.ascontiguousarray(pushes),
        nothing if shocks is None else np.ascontiguousarray(shocks.errors, float),
        np.zeros((1, 0), np.int64) if shocks is None else shocks.draws,
        chunk_starts(starts.n, len(var.ahead)),
    )
    # Unsigned columns spare a check at each read.
    links = _Links(bounds_of(var.n_links), var.partners, var.coefs, (back + var.lags).astype("u8"))
    jobs = _Jobs(
        bounds_of(var.sizes)[starts.clusters],
        sizes,
        np.ones(slots, bool) if starts.wanted is None else starts.wanted.copy(),
        np.ascontiguousarray(starts.windows),
    )
    out = np.empty((slots, starts.n, len(inputs.draws)))
    _run(links, _Scales(var.mean, var.scale, var.nonnegative, var.bounded), inputs, jobs, out)
    return out


@kernel
def _run(links: _Links, scales: _Scales, inputs: _Inputs, jobs: _Jobs, out: np.ndarray) -> None:
    slot, back, n = int(np.int64(0)), jobs.windows.shape[1], out.shape[1]
    for k in range(jobs.sizes.size):
        first, m = jobs.firsts[k], jobs.sizes[k]
        members = _read_by(links, first, jobs.wanted[slot : slot + m])
        job = _Job(first, slot, members, np.empty((m, back + n)), np.empty(m), np.empty(m))
        _standardise(job, scales, jobs.windows)
        for sample in range(out.shape[2]):
            _advance(job, links, inputs, sample, n)
            _restore(job, scales, sample, out)
        slot += m


@subkernel
def _read_by(links: _Links, first: int, active: np.ndarray) -> np.ndarray:
    """The active members, and all that they read, directly or not."""
    grown = True
    while grown:
        grown = False
        for i in range(active.size):
            for link in range(links.bounds[first + i], links.bounds[first + i + 1]):
                if active[i] and not active[links.partners[link]]:
                    active[links.partners[link]] = grown = True
    members, count = np.empty(active.size, np.int64), 0
    for i in range(active.size):
        members[count] = i
        count += active[i]
    return members[:count]


@subkernel
def _standardise(job: _Job, scales: _Scales, windows: np.ndarray) -> None:
    z = job.z
    for i in job.members:
        row, lowest, largest = job.first + i, 0.0, 0.0
        mean, scale = scales.mean[row], scales.scale[row]
        for t in range(windows.shape[1]):
            value = windows[job.slot + i, t]
            z[i, t] = (value - mean) / scale
            lowest, largest = min(lowest, value), max(largest, abs(z[i, t]))
        job.floor[i] = -mean / scale if scales.nonnegative[row] and lowest == 0 else -np.inf
        job.size[i] = 1 + largest if scales.bounded else np.inf


@subkernel
def _advance(job: _Job, links: _Links, inputs: _Inputs, sample: int, n: int) -> None:
    """Write one path of n steps to the end of ``job.z``."""
    first, slot, members, z, floor, size = job
    bounds, partners, coefs, columns = links
    intercepts, pushes, errors, draws, chunks = inputs
    back, horizon, done = z.shape[1] - n, coefs.shape[1], 0
    features = np.empty((z.shape[0], columns.size))
    for chunk, start in enumerate(chunks):
        for i in members:
            recent = z[i, start:]
            for a in range(columns.size):
                features[i, a] = recent[columns[a]]
        column = draws[sample, chunk] % errors.shape[2] if errors.size else 0
        for i in members:
            row = first + i
            for h in range(done - start, min(horizon, n - start)):
                value = intercepts[row, h]
                for link in range(bounds[row], bounds[row + 1]):
                    value += _product(coefs, link, h, features, partners[link])
                value += pushes[slot + i, chunk, h] if pushes.size else 0.0
                value += errors[row, h, column] if errors.size else 0.0
                if size[i] < np.inf:
                    limit = size[i] * (ENVELOPE + start + h)
                    value = max(min(value, limit), -limit)
                value = floor[i] if value < floor[i] else value
                z[i, back + start + h] = value
        done = start + horizon


@subkernel
def _product(coefs: np.ndarray, link: int, h: int, features: np.ndarray, partner: int) -> float:
    total = 0.0
    for a in range(features.shape[1]):
        total += coefs[link, h, a] * features[partner, a]
    return total


@subkernel
def _restore(job: _Job, scales: _Scales, sample: int, out: np.ndarray) -> None:
    """Copy the path to ``out``, in the series' units. The floor is exactly zero there."""
    z, back = job.z, job.z.shape[1] - out.shape[1]
    for i in job.members:
        mean, scale, floor = scales.mean[job.first + i], scales.scale[job.first + i], job.floor[i]
        for t in range(out.shape[1]):
            value = z[i, back + t] * scale + mean if z[i, back + t] != floor else 0.0
            out[job.slot + i, t, sample] = max(value, 0.0) if floor > -np.inf else value
