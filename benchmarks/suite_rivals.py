"""What cannibalisation is worth on `orange_juice`, where a store's brands are rivals."""

from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import suite
from benchmarks.report import show
from benchmarks.suite_accuracy import Run, inputs, window
from darts_cnc import CnCModel
from darts_cnc._default.effects import rivals


def mase(run: Run, rival_price: bool, by_store: bool) -> float:
    table, forecasts = suite.table("orange_juice"), []
    names = [name for name in table.task.covariates if rival_price or name != "rival_price"]
    for origin in (origins := table.origins(run.real)):
        series, plans = inputs(table, origin).values()
        stores = pd.Index([one.components[0].split("_")[0] for one in series]).factorize()[0]
        model = CnCModel(point="median", clusterer=stores if by_store else "metis")
        model.fit(series, future_covariates=[one[names] for one in plans])
        forecasts.append(window(table, origin, model))
    return table.mase(np.array(forecasts), origins)


def report(run: Run) -> None:
    with mock.patch.object(rivals, "_LARGEST_CLUSTER", 1):
        alone = [mase(run, rival_price, True) for rival_price in (False, True)]
    found = {
        "The default's": [mase(run, rival_price, False) for rival_price in (False, True)],
        "Stores, with no effect of rivals": alone,
        "Stores": [mase(run, rival_price, True) for rival_price in (False, True)],
    }
    rows = [[label, *(f"{one:.3f}" for one in scores)] for label, scores in found.items()]
    header = ["Clusters", "Without `rival_price`", "With it"]
    show(f"MASE of `orange_juice` on the {run.windows} windows", header, rows)
