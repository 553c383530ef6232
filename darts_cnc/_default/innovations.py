"""Innovations: the one-step errors that a fit keeps, and that sample paths draw again."""

import numpy as np

from darts_cnc._default.autoregression.fitting import chunk_fits
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.var import Var

_LEAST_KEPT, _MOST_KEPT = 48, 256  # limits on a saved model's size
_MEAN_BLOCK = 4  # steps


def innovation_count(typical_rows: int) -> int:
    """Return how many last innovations to keep. They say how series move together."""
    return int(max(min(typical_rows, _LEAST_KEPT), min(typical_rows // 4, _MOST_KEPT), 2))


def last_innovations(var: Var, batch: Batch, count: int) -> np.ndarray:
    """Return the centred errors (n, H, count) at the last origins of a standardised batch.

    Each lies in the column of its time modulo ``count``, so that all series' columns agree.
    """
    steps = batch.values.shape[1]
    start = steps - batch.ahead[-1] - count
    columns = np.maximum(np.arange(start, start + count), 0)
    times = batch.ends[:, None] - steps + start + np.arange(count)
    fitted = chunk_fits(var, batch, start, count)
    errors = batch.values[:, batch.ahead[:, None] + columns] - fitted

    targets = batch.weights[:, batch.ahead[:, None] + columns]
    known = (targets > 0).any(1) & (columns >= steps - batch.lengths[:, None] - batch.lags[0])
    rows = np.flatnonzero(~known.all(1))
    known, counts = known[rows], known[rows].sum(1, keepdims=True)
    # The k-th error that is missing repeats the k-th that is known.
    ranks = np.where(known, known.cumsum(1) - 1, ((~known).cumsum(1) - 1) % np.maximum(counts, 1))
    repeats = np.take_along_axis(np.argsort(~known, axis=1, kind="stable"), ranks, 1)
    errors[rows] = np.take_along_axis(errors[rows], repeats[:, None], 2)
    errors[rows[counts[:, 0] < 2]] = np.linspace(-1, 1, count)  # Only their ranks reach a path.
    errors -= errors.mean(2, keepdims=True)
    ring = np.take_along_axis(errors, np.argsort(times % count, axis=1)[:, None], 2)
    return np.clip(ring, -6e4, 6e4).astype(np.float16)


def innovation_draws(seed: int, samples: int, chunks: int, chunk: int = 1) -> np.ndarray:
    """Draw the time steps (samples, chunks) whose innovations each path takes, in all clusters.

    Steps come in blocks of random length, which keeps what autocorrelation the innovations have.
    That is the stationary bootstrap (Politis and Romano, 1994).
    """
    rng, shape = np.random.default_rng(seed), (chunks, samples)
    fresh, steps = rng.integers(1 << 40, size=shape), np.arange(chunks)[:, None]
    began = np.maximum.accumulate(steps * (rng.random(shape) < chunk / _MEAN_BLOCK))
    return np.ascontiguousarray((np.take_along_axis(fresh, began, 0) + chunk * (steps - began)).T)
