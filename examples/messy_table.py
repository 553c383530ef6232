"""My table has gaps, late starts and a brand-new store. What happens to each?"""

import numpy as np
import pandas as pd
from darts import TimeSeries

from darts_cnc import CnCModel


def main() -> pd.DataFrame:
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=200)
    weekly = 30 + 10 * (days.dayofweek >= 5)
    opened = {"north": 0, "south": 0, "harbour": 120, "airport": 197}
    table = pd.concat(
        pd.DataFrame({"store": store, "day": days, "sales": rng.poisson(weekly)})[first:]
        for store, first in opened.items()
    ).reset_index(drop=True)
    table = table.drop(range(50, 60))  # Ten days without a row.

    series = TimeSeries.from_group_dataframe(
        table, "store", "day", "sales", fill_missing_dates=True, freq="D"
    )
    model = CnCModel().fit(series)  # Warns once, of the airport.
    print(model.summary().drop(columns=["mean", "scale"]).to_string())
    for forecast in model.predict(7, show_warnings=False):
        print(forecast.static_covariates["store"].item(), forecast.values().ravel().round())
    return model.summary()


if __name__ == "__main__":
    main()
