"""Vector autoregressions, one per cluster: their forecasts, and their largest roots."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from darts_cnc._numerics import loops
from darts_cnc._numerics.arrays import bounds_of, ranges
from darts_cnc._numerics.lanes import LANES
from darts_cnc._numerics.records import Flags, Floats, Ints, PerSeries


@dataclass(frozen=True)
class Var(PerSeries):
    """``z_i[t + h] = intercepts_ih + sum_j sum_l coefs_ijhl z_j[t + l]``.

    ``z`` is a standardised series, and ``j`` runs over the series that ``i`` reads in its
    cluster. The n series lie cluster after cluster. `run_var` runs it.
    """

    joined_axes = ("n", "Clusters", "edges")

    lags: Annotated[Ints, "Lags"]  # negative offsets
    ahead: Annotated[Ints, "Chunk"]  # offsets of the targets
    envelope: float  # as `ENVELOPE`, or infinite where forecasts are not bounded
    sizes: Annotated[Ints, "Clusters"]
    n_edges: Annotated[Ints, "n"]
    partners: Annotated[Ints, "edges"]  # position of the series read within its cluster
    coefs: Annotated[Floats, "edges Chunk Lags"]
    intercepts: Annotated[Floats, "n Chunk"]
    mean: Annotated[Floats, "n"]
    scale: Annotated[Floats, "n"]
    nonnegative: Annotated[Flags, "n"]  # whether it stays at or above zero while its window does

    @staticmethod
    def without_edges(lags: np.ndarray, ahead: np.ndarray, sizes: np.ndarray) -> "Var":
        """Return a model with no terms and no scaling, for a fit to fill in."""
        n = int(sizes.sum())
        horizon = len(ahead)
        return Var(
            lags=lags,
            ahead=ahead,
            envelope=np.inf,
            sizes=sizes,
            n_edges=np.zeros(n, np.int64),
            partners=np.zeros(0, np.int64),
            coefs=np.zeros((0, horizon, len(lags))),
            intercepts=np.zeros((n, horizon)),
            mean=np.zeros(n),
            scale=np.ones(n),
            nonnegative=np.zeros(n, bool),
        )

    def rows_of(self, clusters: np.ndarray) -> np.ndarray:
        return ranges(bounds_of(self.sizes)[clusters], self.sizes[clusters])

    def take(self, clusters: np.ndarray, /, **given: Any) -> Self:
        """Keep these clusters, each of them whole."""
        rows = self.rows_of(clusters)
        edges = ranges(bounds_of(self.n_edges)[rows], self.n_edges[rows])
        return super().take(
            rows, sizes=self.sizes[clusters], partners=self.partners[edges], coefs=self.coefs[edges]
        )

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each edge, the series that it predicts and the series that it reads."""
        owners = np.repeat(np.arange(len(self.n_edges)), self.n_edges)
        return owners, np.repeat(bounds_of(self.sizes)[:-1], self.sizes)[owners] + self.partners

    def dense(self) -> np.ndarray:
        """Return the coefficients as (target, source, H, p)."""
        out = np.zeros((len(self.mean), len(self.mean), *self.coefs.shape[1:]))
        out[self.edges()] = self.coefs
        return out


# A bounded forecast stays within (ENVELOPE + steps ahead) times the size of its recent history.
ENVELOPE = 10.0


@dataclass(frozen=True)
class VarStarts:
    """The jobs to run, and the values from which they start."""

    clusters: np.ndarray  # (jobs,)
    windows: np.ndarray  # (slots, L) the values before the origin
    n: int  # steps to forecast


@dataclass(frozen=True)
class PathErrors:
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
    envelope: float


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


def run_var(
    var: Var, starts: VarStarts, by_step: np.ndarray | None = None, shocks: PathErrors | None = None
) -> np.ndarray:
    """Forecast (slots, n, samples). ``by_step`` (slots, chunks, H) joins the intercepts."""
    sizes = var.sizes[starts.clusters]
    slots, back = starts.windows.shape
    if slots != sizes.sum() or back < -var.lags[0]:
        raise ValueError("The windows do not suit the model's clusters and lags.")
    nothing = np.zeros((0, 0, 0))
    chunk = len(var.ahead)
    steps = np.arange(starts.n)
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
    scales = _Scales(mean, scale, nonnegative, float(var.envelope))
    out = np.empty((slots, starts.n, len(inputs.draws)))
    loops.run_blocks(
        (edges, scales), own, inputs, _blocks(starts.clusters, sizes, len(inputs.draws)), out
    )
    return out


def _blocks(clusters: np.ndarray, sizes: np.ndarray, samples: int) -> np.ndarray:
    """Plan the paths of one cluster that advance together. A *lane* is one sample of one job.

    Each row has the first slot of some jobs, the cluster's size, a first lane and their count.
    """
    heads = np.flatnonzero(np.diff(clusters, prepend=-1))
    lanes = np.diff(heads, append=len(clusters)) * samples
    counts = -(-lanes // LANES)
    jobs = heads.repeat(counts)
    done = LANES * ranges(0 * counts, counts)
    used = np.minimum(lanes.repeat(counts) - done, LANES)
    return np.column_stack([bounds_of(sizes)[jobs], sizes[jobs], done, used])


_SEGMENTS = 16
_LEAST_SEGMENT = 128
_DIED_OUT = -12.0  # the logarithm of a size from which no run comes back
_BISECTIONS = 16


def largest_roots(var: Var) -> np.ndarray:
    """Return the modulus of the largest root that acts on each series, but at least 1.

    It is exact for a series alone. For a cluster with cross terms, and for chunks of several
    steps, it is the rate at which a long run of the recursion grows.
    """
    roots = np.ones(len(var.mean))
    if var.ahead[0]:  # A shifted chunk is never fed back.
        return roots
    labels = np.arange(len(var.sizes)).repeat(var.sizes)
    owners, sources = var.edges()
    coupled = np.arange(len(var.sizes))
    if len(var.ahead) == 1:
        own = owners == sources
        cross = owners != sources
        roots[owners[own]] = _scalar_roots(var.coefs[own, 0], var.lags)
        # Without a loop of edges, a cluster has just the roots of its members.
        doubtful = (roots > 1) | _after_loops(owners[cross], sources[cross], len(roots))
        coupled = np.intersect1d(labels[doubtful], labels[owners[cross]])
    if len(coupled):
        rates = _growth_rates(var.take(coupled))
        roots[var.rows_of(coupled)] = rates.repeat(var.sizes[coupled])
    return roots


def _after_loops(owners: np.ndarray, sources: np.ndarray, n: int) -> np.ndarray:
    """Return a mask (n,) of the series that lie in a loop of these edges, or read one that does."""
    while True:
        led = np.bincount(owners, minlength=n) > 0
        kept = led[sources]
        if kept.all():
            return led
        owners = owners[kept]
        sources = sources[kept]


def _growth_rates(var: Var) -> np.ndarray:
    """Return the largest root of each cluster, by power iteration."""
    n = len(var.mean)
    back = -var.lags[0]
    chunk = len(var.ahead)
    free = Var.without_edges(var.lags, var.ahead, var.sizes)
    free = replace(free, n_edges=var.n_edges, partners=var.partners, coefs=var.coefs)
    # Each cluster starts alike in any batch, or its rate would depend on its neighbours.
    start = np.random.default_rng(0).standard_normal((var.sizes.max(), back))
    windows = start[np.arange(n) - bounds_of(var.sizes)[:-1].repeat(var.sizes)]
    steps = -(-max(_LEAST_SEGMENT, back) // chunk) * chunk
    growth = np.zeros((_SEGMENTS, len(var.sizes)))
    for segment in range(_SEGMENTS):
        died = (growth.sum(0) < _DIED_OUT) & (growth[segment - 1] <= 0)
        running = np.flatnonzero(~died)
        if not len(running):
            break
        rows = var.rows_of(running)
        sizes = var.sizes[running]
        path = run_var(free, VarStarts(running, windows[rows], steps))[..., 0]
        path = np.nan_to_num(path, nan=1e300).clip(-1e300, 1e300)
        size = np.maximum.reduceat(np.abs(path).max(1), bounds_of(sizes)[:-1]) + 1e-300
        windows[rows] = path[:, -back:] / size.repeat(sizes)[:, None]
        growth[segment, running] = np.log(size)
    return np.exp(np.maximum(growth[_SEGMENTS // 2 :].mean(0), 0) / steps)


def _scalar_roots(coefs: np.ndarray, lags: np.ndarray) -> np.ndarray:
    def below(rows: np.ndarray, radii: np.ndarray) -> np.ndarray:
        dense = np.zeros((len(rows), -lags[0]))
        dense[:, -lags - 1] = coefs[rows] * radii[:, None] ** lags
        loops.step_down(dense)
        return np.abs(dense).max(1) < 1

    # No root exceeds 1 or the sum of the coefficients' sizes.
    roots = np.ones(len(coefs))
    bounds = np.abs(coefs).sum(1)
    rows = np.flatnonzero(bounds > 1)
    rows = rows[~below(rows, np.full(len(rows), 1 + 1e-9))]
    low = roots[rows]
    high = bounds[rows]
    for _ in range(_BISECTIONS if len(rows) else 0):
        middle = (low + high) / 2
        inside = below(rows, middle)
        low = np.where(inside, low, middle)
        high = np.where(inside, middle, high)
    roots[rows] = high
    return roots


_MEAN_BLOCK = 4  # steps


def innovation_draws(seed: int, samples: int, chunks: int, chunk: int = 1) -> np.ndarray:
    """Draw the time steps (samples, chunks) whose innovations each path takes, in all clusters.

    Steps come in blocks of random length, which keeps what autocorrelation the innovations have.
    That is the stationary bootstrap (Politis and Romano, 1994).
    """
    rng = np.random.default_rng(seed)
    shape = (chunks, samples)
    fresh = rng.integers(1 << 40, size=shape)
    steps = np.arange(chunks)[:, None]
    began = np.maximum.accumulate(steps * (rng.random(shape) < chunk / _MEAN_BLOCK))
    return np.ascontiguousarray((np.take_along_axis(fresh, began, 0) + chunk * (steps - began)).T)
