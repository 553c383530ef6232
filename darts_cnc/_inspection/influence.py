"""How strongly each member of a cluster moves the forecast of each other one."""

import numpy as np

from darts_cnc._pipeline.forecasting import checked_covariates, read_source
from darts_cnc._pipeline.training import Fitted
from darts_cnc._runtime.caveats import Notes
from darts_cnc._stages.batched import LinearClusters
from darts_cnc._stages.protocol import Jobs, Request

_PROBES, _NUDGE = 8, 0.5


def strengths(fitted: Fitted, cluster: int) -> np.ndarray:
    """(target, driver): the Euclidean norm of the standardised effects of the driver's lags."""
    rows, stage = fitted.clusters.members([cluster]), fitted.stage
    scale = fitted.scalar.scale[rows]
    if isinstance(stage, LinearClusters):
        var = stage.var.take(np.array([cluster]))
        unit = np.where(var.root, 1, scale / var.scale)
        return np.linalg.norm(var.dense()[:, :, 0], axis=2) * unit / unit[:, None]

    # Nudging each lag up or down at random gives the same norm, on average, for any model.
    source, m, back = read_source(fitted, None, {}, Notes()), len(rows), fitted.traits.lookback
    origins = np.full(m, fitted.identity.ends[rows].max())
    covariates = checked_covariates(fitted, source, rows[:0], origins[:0], 1, Notes())
    last = source.history.windows(rows, origins, back)
    signs = np.random.default_rng(0).choice([-_NUDGE, _NUDGE], (_PROBES, back))
    request, found = Request(1, parameters=bool(fitted.traits.parameters)), []
    for driver in range(m):
        windows = np.tile(last, (_PROBES + 1, 1, 1))
        windows[1:, driver] += signs * scale[driver]
        each = np.ones(_PROBES + 1, np.int64)
        slots = np.tile(rows, _PROBES + 1), windows.reshape(-1, back)
        jobs = Jobs(cluster * each, origins[0] * each, *slots, covariates, fitted.layout)
        function, *arguments = stage.task(jobs, request)
        values = function(*arguments).reshape(_PROBES + 1, m, -1).mean(2)
        found.append(np.sqrt(((values[1:] - values[0]) ** 2).mean(0)) / (_NUDGE * scale))
    return np.column_stack(found)
