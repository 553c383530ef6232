"""What does Chronos-2 add inside the default? Run: python -m examples.deep_per_cluster

It needs the extra ``torch``, and the panel ``rossmann`` in the folder ``CNC_DATA``. The first run
downloads the model, which is about 480 MB.
"""

import time

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models import Chronos2Model
from darts.models.forecasting.forecasting_model import ForecastingModel

from benchmarks.panels import read_table
from darts_cnc import CnCModel, metrics

HORIZON = 28
PLANNED = ["open", "promo", "state_holiday", "school_holiday"]


def stores(count: int) -> tuple[list[TimeSeries], list[TimeSeries]]:
    """Return the daily sales of the first stores, and what was planned for each day."""
    table = read_table("rossmann", True)
    table = table[table["series"].isin(table["series"].unique()[:count])]
    sales, plans = (
        TimeSeries.from_group_dataframe(table, "series", "time", columns, freq="D")
        for columns in ("value", PLANNED)
    )
    return sales, plans


def main(n_stores: int = 30, inner: ForecastingModel | None = None) -> pd.DataFrame:
    sales, plans = stores(n_stores)
    history = [one[:-HORIZON] for one in sales]
    inner = inner or Chronos2Model((1, 512), HORIZON)
    found = {}
    for name, how in {"Default": {}, "Blend": {"cluster_model": inner, "blend": "auto"}}.items():
        began = time.perf_counter()
        model = CnCModel(point="median", **how).fit(history, future_covariates=plans)
        forecasts = model.predict(HORIZON)
        found[name] = {
            "WAPE": metrics.wape(sales, forecasts),
            "Seconds": time.perf_counter() - began,
            "Share": model.settings_.get("blend", 0.0),
            # The other model knows nothing of closures, and the blend keeps them all the same.
            "Sold while closed": sum(map(sold_while_closed, forecasts, plans)),
        }
    table = pd.DataFrame(found).T
    print(table.round(2), "\n\nWhat the blend adds on the first days of one store:", sep="")
    parts = model.components(HORIZON)[["series", "time", "forecast", "blend"]]
    print(parts.head(7).to_string(index=False, float_format="%.0f"))
    return table


def sold_while_closed(forecast: TimeSeries, plan: TimeSeries) -> float:
    closed = plan["open"].slice_intersect(forecast).values() == 0
    return float(np.abs(forecast.values()[closed]).sum())


if __name__ == "__main__":
    main()
