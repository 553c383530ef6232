"""A long table in and a long table out, by `TableCnCModel` and by mlforecast."""

import numpy as np
import pandas as pd

from benchmarks import suite
from darts_cnc import CnCModel, TableCnCModel


def frames(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The history before a task's last window, and the plans for that window."""
    table = suite.table(name)
    origin, columns = table.origins(real=True)[-1], table.task.covariates
    rows, steps = np.nonzero(np.maximum.accumulate(~np.isnan(table.values), 1))
    keys = {"id": np.array(table.names)[rows], "time": table.index[steps]}
    known = dict(zip(columns, table.covariates[rows, steps].T))
    whole = pd.DataFrame(keys | {"value": table.values[rows, steps]} | known)
    ahead = (steps >= origin) & np.isin(rows, table.started(origin))
    return whole[steps < origin], whole[ahead].drop(columns="value")


def ours(task: suite.Task, history: pd.DataFrame, plans: pd.DataFrame, cores: int) -> pd.DataFrame:
    model = TableCnCModel(CnCModel(n_jobs=cores), future_cols=task.covariates)
    return model.fit(history).predict(task.horizon, future=plans)


def mlforecast(task: suite.Task, history: pd.DataFrame, plans: pd.DataFrame) -> pd.DataFrame:
    """LightGBM with squared loss, and the features that it has in the suite's daily tasks."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean

    from benchmarks.suite_peers import FEATURES

    _, lags, windows = FEATURES[task.step]
    model = MLForecast(
        LGBMRegressor(n_estimators=300, verbose=-1),
        freq=task.freq,
        lags=lags,
        lag_transforms={1: [RollingMean(window, 1) for window in windows]},
        date_features=["dayofweek", "day", "month", "dayofyear"],
    )
    model.fit(history, "id", "time", "value", static_features=[], dropna=False)
    return model.predict(task.horizon, X_df=plans)
