"""The errors of the autoregression: kept by the fit, and replayed by sample paths."""

import numpy as np

from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._linear.batch import Batch

_LEAST_ERRORS, _MOST_ERRORS = 48, 256
_MEAN_RUN = 4


def error_count(typical_rows: int) -> int:
    """How many last errors are kept. They say how series move together."""
    return int(max(min(typical_rows, _LEAST_ERRORS), min(typical_rows // 4, _MOST_ERRORS), 2))


def last_errors(model: Autoregression, batch: Batch, count: int) -> np.ndarray:
    """Centred one-step errors at the last origins, each in the column of its time modulo count.

    The batch is standardised.
    """
    steps = batch.values.shape[1]
    start = steps - batch.ahead[-1] - count
    columns = np.maximum(np.arange(start, start + count), 0)
    times = batch.ends[:, None] - steps + start + np.arange(count)
    fitted = model.one_step(batch, start, count)
    errors = batch.values[:, batch.ahead[:, None] + columns] - fitted

    targets = batch.weights[:, batch.ahead[:, None] + columns]
    known = (targets > 0).any(1) & (columns >= steps - batch.lengths[:, None] - batch.lags[0])
    rows = np.flatnonzero(~known.all(1))
    known, counts = known[rows], known[rows].sum(1, keepdims=True)
    # The k-th error that is missing repeats the k-th that is known.
    ranks = np.where(known, known.cumsum(1) - 1, ((~known).cumsum(1) - 1) % np.maximum(counts, 1))
    donors = np.take_along_axis(np.argsort(~known, axis=1, kind="stable"), ranks, 1)
    errors[rows] = np.take_along_axis(errors[rows], donors[:, None], 2)
    errors[rows[counts[:, 0] < 2]] = np.linspace(-1, 1, count)  # Only their ranks reach a path.
    errors -= errors.mean(2, keepdims=True)
    ring = np.take_along_axis(errors, np.argsort(times % count, axis=1)[:, None], 2)
    return np.clip(ring, -6e4, 6e4).astype(np.float16)


def error_draws(seed: int, samples: int, chunks: int, chunk: int = 1) -> np.ndarray:
    """(samples, chunks) the time steps whose errors each path takes. All clusters draw the same.

    Steps come in runs of random length, which keeps what autocorrelation the errors have.
    """
    rng, shape = np.random.default_rng(seed), (chunks, samples)
    fresh, steps = rng.integers(1 << 40, size=shape), np.arange(chunks)[:, None]
    began = np.maximum.accumulate(steps * (rng.random(shape) < chunk / _MEAN_RUN))
    return np.ascontiguousarray((np.take_along_axis(fresh, began, 0) + chunk * (steps - began)).T)
