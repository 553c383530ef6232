"""Long tables, and the same panels in memory."""

import numpy as np
import pandas as pd
from darts import TimeSeries

from tests import made


def long_table(freq="D"):
    """Ragged, with absent rows and one very short series."""
    series = made.panel(40, 150, freq=freq, start=3 if freq == 2 else "2020-01-01")
    series[:3] = series[0][30:], series[1][:-4], series[2][-2:]
    return as_table(series).drop([700, 701, 3000])


def as_table(series):
    parts = [
        pd.DataFrame({"id": f"s{k:02}", "time": s.time_index, "value": s.values()[:, 0]})
        for k, s in enumerate(series)
    ]
    return pd.concat(parts, ignore_index=True)


def in_memory(table, freq, columns="value"):
    return TimeSeries.from_group_dataframe(
        table, "id", "time", columns, fill_missing_dates=True, freq=freq
    )


def assert_matches(frame, forecasts, quantiles=None):
    got = frame.compute().sort_values(["id", "time"])
    assert got["time"].tolist() == [time for one in forecasts for time in one.time_index]
    for made_there in filter(None, (forecasts, quantiles)):
        expected = np.concatenate([one.values() for one in made_there])
        names = ["value"] if made_there is forecasts else list(made_there[0].components)
        np.testing.assert_allclose(got[names], expected, 1e-7, 1e-9)
