"""Stage 2 for a training panel: what is clustered, and into how many clusters."""

from dataclasses import replace
from typing import Any

import numpy as np

from darts_cnc._clustering.labels import assign
from darts_cnc._estimator.tuning import holdout_horizon
from darts_cnc._linear.kernels import lagged_sums
from darts_cnc._panel.calendar import typical_length
from darts_cnc._panel.history import BATCH_VALUES, History
from darts_cnc._pipeline.forecasting import Source, forecast
from darts_cnc._pipeline.training import Prepared
from darts_cnc._runtime.batches import split
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.protocol import Clusters, LocalFit, Request, Stage

_RESIDUAL_STEPS = 512
_ORIGINS = 16


def cluster(
    prepared: Prepared, local: LocalFit, clusterer: Any, counts: list[int | None], stage: Stage
) -> np.ndarray:
    """Labels, for the best of ``counts`` if there are several."""
    training = prepared.training
    by_residuals = isinstance(clusterer, str) and clusterer == "residual"
    features = recent_residuals(training.history) if by_residuals else local.coefs
    candidates = [assign(features, clusterer, k, training.seed, training.runner) for k in counts]
    if len(candidates) == 1:
        return candidates[0]
    return min(candidates, key=lambda labels: _held_out_error(prepared, labels, stage))


def recent_residuals(history: History) -> np.ndarray:
    """Each series' last one-step errors, in columns by time. Near rows are correlated ones."""
    scalar, back, n = history.scalar, -history.scalar.lags[0], len(history.ends)
    steps = int(np.clip(typical_length(history.raw.lengths) - back, 2, _RESIDUAL_STEPS))
    out = np.zeros((n, steps), np.float32)
    for run in split(np.full(n, steps + back), BATCH_VALUES):
        rows, local = np.arange(run.start, run.stop), np.arange(run.stop - run.start)
        z = history.windows(rows, history.ends[rows], steps + back)
        z = (z - scalar.mean[rows, None]) / scalar.scale[rows, None]
        errors = (z[:, back:] - scalar.intercept[rows, None])[:, None]
        lagged_sums(
            -scalar.coefs[rows, None], local, local, 0 * local + back, scalar.lags, z, errors
        )
        ticks = history.ends[rows, None] + np.arange(-steps, 0)
        limit = 3 * scalar.noise[rows, None]
        errors = errors[:, 0].clip(-limit, limit) * (ticks >= history.starts[rows, None] + back)
        out[rows[:, None], ticks % steps] = errors
    return out


def _held_out_error(prepared: Prepared, labels: np.ndarray, stage: Stage) -> float:
    """The scaled multi-step error of these clusters on the last fifth of the history."""
    training, traits = prepared.training, prepared.traits
    history = training.history
    held_out = (typical_length(history.raw.lengths[training.usable]) - traits.min_length) // 5
    ahead = traits.shift + np.arange(traits.chunk or 1)
    horizon = max(min(holdout_horizon(history.scalar.lags, ahead, ()), held_out // 2), len(ahead))
    if held_out < horizon + traits.shift:
        training.notes.say("The history is too short to choose `n_clusters`; the largest is used.")
        return 0.0
    earlier = training.without_last(held_out)
    first, last = earlier.row_span(traits)
    usable = training.usable & (last - first >= traits.min_length - sum(traits.window_lengths))
    earlier, clusters = replace(earlier, usable=usable), Clusters.of(labels, usable)
    fit = stage.fit_clusters(earlier, clusters)
    # The encodings are among the covariates already.
    fitted = replace(prepared, training=earlier, encoding=None).fitted(labels, clusters, fit)

    back = np.unique(np.linspace(horizon + traits.shift, held_out, _ORIGINS).astype(np.int64))
    rows = clusters.order.repeat(len(back))
    origins = (history.ends[clusters.order, None] - back).ravel()
    # Covariates may start late, or stop short of the last windows.
    kept = origins + horizon - len(ahead) <= training.row_span(traits)[1][rows]
    rows, origins = rows[kept], origins[kept]
    covariates = {kind: found for kind, found in training.covariates.items() if traits.reach(kind)}
    source = Source(training.layout, np.arange(len(labels)), history, covariates)
    request = Request(horizon, seed=training.seed)
    paths = forecast(fitted, source, rows, origins, request, training.runner, Notes())[..., 0]
    truth = history.raw.at(rows[:, None], origins[:, None] + traits.shift + np.arange(horizon))
    errors = (np.abs(paths - truth) / history.scalar.scale[rows, None])[~np.isnan(truth)]
    return float(np.nan_to_num(errors, nan=np.inf).sum())
