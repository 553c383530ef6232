"""How strongly each member of a cluster moves the forecast of each other one."""

import numpy as np

from darts_cnc._linear.var import Var
from darts_cnc._pipeline import FittedPanel
from darts_cnc._pipeline.forecasting import Forecaster
from darts_cnc._pipeline.given import read_given
from darts_cnc._runtime.call import Call
from darts_cnc._stages.autoregressions import AutoregressionClusters
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.least_squares import LeastSquaresClusters
from darts_cnc._stages.protocol import Jobs, Request

_PROBES, _NUDGE = 8, 0.5


def strengths(fitted: FittedPanel, cluster: int) -> np.ndarray:
    """Return the norms (target, driver) of the standardised effects of each driver's lags."""
    stage, which = fitted.stage, np.array([cluster])
    scale = fitted.scalar.scale[fitted.clusters.members(which)]
    if isinstance(stage, ShrinkageClusters):
        return _norms(stage.var.take(which), np.ones(len(scale)))
    if isinstance(stage, AutoregressionClusters):
        stage = stage.take(which)
        return _norms(stage.var, np.where(stage.root, 1, scale / stage.var.scale))
    if isinstance(stage, LeastSquaresClusters):
        var = stage.var.take(which)
        return _norms(var, scale / var.scale)
    return _nudged(fitted, cluster)


def _norms(var: Var, unit: np.ndarray) -> np.ndarray:
    return np.linalg.norm(var.dense()[:, :, 0], axis=2) * unit / unit[:, None]


def _nudged(fitted: FittedPanel, cluster: int) -> np.ndarray:
    """Nudge each lag up or down at random, which gives the same norm, on average, for any model."""
    rows, back, call = fitted.clusters.members([cluster]), fitted.traits.window, Call()
    m, scale, end = len(rows), fitted.scalar.scale[rows], fitted.identity.ends[rows].max()
    given = read_given(fitted, None, {}, call.caveats)
    request = Request(1, parameters=bool(fitted.traits.parameters))
    covariates = Forecaster(fitted, given, request, call).covariates(rows[:0], rows[:0])
    last = given.history.windows(rows, np.full(m, end), back)
    signs = np.random.default_rng(0).choice([-_NUDGE, _NUDGE], (_PROBES, back))
    each, slots, found = np.ones(_PROBES + 1, np.int64), np.tile(rows, _PROBES + 1), []
    for driver in range(m):
        windows = np.tile(last, (_PROBES + 1, 1, 1))
        windows[1:, driver] += signs * scale[driver]
        windows = windows.reshape(-1, back)
        jobs = Jobs(
            cluster * each, end * each, slots, windows, given.history, covariates, fitted.layout
        )
        values = fitted.stage.task(jobs, request)().reshape(_PROBES + 1, m, -1).mean(2)
        found.append(np.sqrt(((values[1:] - values[0]) ** 2).mean(0)) / (_NUDGE * scale))
    return np.column_stack(found)
