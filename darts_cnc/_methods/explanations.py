"""The tables behind ``components`` and ``effects``."""

import numpy as np
import pandas as pd

from darts_cnc._pipeline import FittedPanel
from darts_cnc._pipeline.forecasting import Forecaster, check_request
from darts_cnc._pipeline.given import GivenPanel, read_given
from darts_cnc._runtime.call import Call
from darts_cnc._stages.autoregressions import AutoregressionClusters
from darts_cnc._stages.equations import ShrinkageClusters
from darts_cnc._stages.protocol import Explanation, Request

LEADING = ("series", "time", "forecast", "level")


def explainable(fitted: FittedPanel) -> ShrinkageClusters:
    if isinstance(fitted.stage, AutoregressionClusters):
        raise ValueError(
            "This model has no effects apart from its lags: it is of stage 1, or was fitted by "
            "darts-cnc 0.1.0. Fit it again to explain it."
        )
    if not isinstance(fitted.stage, ShrinkageClusters):
        raise ValueError(
            "`components` and `effects` are for the default cluster model. With another, use "
            "darts_cnc.plotting.influence for who drives whom, or pass one of `cluster_models_` "
            "to darts.explainability.ShapExplainer."
        )
    return fitted.stage


def components(fitted: FittedPanel, given: GivenPanel, n: int, call: Call) -> pd.DataFrame:
    stage, clock, ends = explainable(fitted), given.layout.clock, given.history.ends
    check_request(fitted.traits, Request(n))
    names = [*LEADING, *stage.calendar_parts(clock)]
    for name, _ in stage.reading.covariates():
        while name in (*names, "partners"):
            name += "_covariate"
        names.append(name)
    names = [*names[2:], "partners"]
    request = Request(n, explanation=Explanation("components", len(names)))
    values = Forecaster(fitted, given, request, call).run(np.arange(len(ends)), ends)

    table = pd.DataFrame(values.reshape(-1, len(names)), columns=names, copy=False)
    if "holidays" not in names:
        place = 2 + len(stage.calendar_parts(clock))
        table.insert(place, "holidays", np.where(table["forecast"].isna(), np.nan, 0))
    table.insert(
        0, "time", clock.labels((ends[:, None] + fitted.traits.shift + np.arange(n)).ravel())
    )
    labels = fitted.identity.labels_for(given.layout, given.known)
    table.insert(0, "series", pd.Index(labels).repeat(n))
    return table


def effects(fitted: FittedPanel, call: Call) -> pd.DataFrame:
    stage, clock = explainable(fitted), fitted.layout.clock
    if fitted.tail is None:
        raise ValueError(
            "`effects` are measured at each series' present level, which a model saved with "
            "`clean=True` has lost. Save it without, or use `components` with `series`."
        )
    rows = [("covariate", name) for name, _ in stage.reading.covariates()]
    if (events := stage.reading.locale.events) and "holidays" in stage.calendar_parts(clock):
        rows += [("holiday", name) for name in events.names]
    given, labels = read_given(fitted, None, {}, call.caveats), fitted.identity.labels()
    request = Request(1, explanation=Explanation("effects", len(rows)))
    values = Forecaster(fitted, given, request, call).run(
        np.arange(len(labels)), given.history.ends
    )
    table = pd.DataFrame(rows, columns=["kind", "name"]).take(
        np.tile(np.arange(len(rows)), len(labels))
    )
    table.insert(0, "series", pd.Index(labels).repeat(len(rows)))
    return table.reset_index(drop=True).assign(effect=values.ravel())
