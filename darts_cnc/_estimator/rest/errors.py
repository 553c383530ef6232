"""The errors of the autoregression: held out in the fit, and replayed by sample paths."""

import numpy as np

from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._linear.batch import Batch

_MOST_ERRORS = 256
_MEAN_RUN = 4


def error_count(typical_rows: int) -> int:
    """How many last steps are held out for the errors behind the prediction intervals."""
    return int(np.clip(typical_rows // 4, 1, _MOST_ERRORS))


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
    for i in np.flatnonzero(~known.all(1)):
        donors = np.flatnonzero(known[i])
        if len(donors) > 1:
            errors[i][:, ~known[i]] = errors[i][:, np.resize(donors, count - len(donors))]
        else:  # No recent evidence: the series' own spread around its mean.
            errors[i] = np.resize(batch.values[i, batch.weights[i] > 0], count)
    errors -= errors.mean(2, keepdims=True)
    # The range of a small sample falls short of the range that it came from.
    errors *= 1 + 2.5 / np.maximum(known.sum(1), 2)[:, None, None]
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
