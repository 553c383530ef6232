"""The panel behind the saved models here. Those files are never rewritten: add new ones."""

import numpy as np
import pandas as pd
from darts import TimeSeries


def saved_panel():
    """Series and their future covariate, made without a random generator."""
    times = pd.date_range("2020-01-01", periods=110, freq="D", name="day")
    t = np.arange(110)
    covariate = np.sin(t * t / 7.0)
    series = []
    for k, (start, end) in enumerate([(0, 100), (10, 100), (0, 95), (0, 100), (97, 100)]):
        values = (
            20 + k + 3 * np.sin(2 * np.pi * (t + k) / 7) + np.cos((t - k) ** 3 / 11.0) + covariate
        )
        values[40 + k] = np.nan
        tags = {"static_covariates": pd.DataFrame({"store": [f"$s{k}"]}), "metadata": {"number": k}}
        series.append(TimeSeries(times[start:end], values[start:end], components=["sales"], **tags))
    return series, TimeSeries(times, covariate, components=["price"])
