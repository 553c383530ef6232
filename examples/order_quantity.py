"""How much should each shop order, so that 90% of them last until the next delivery?"""

import numpy as np
import pandas as pd
from darts import TimeSeries

from darts_cnc import CnCModel

LEAD_TIME, SERVICE = 14, 0.9


def sales(n_shops: int = 300, n_days: int = 400) -> np.ndarray:
    """From a few a week to dozens a day, with busy weekends, and a demand that drifts."""
    rng = np.random.default_rng(0)
    drift = 0.02 * rng.standard_normal((n_shops, n_days)).cumsum(1)
    weekend = np.arange(n_days) % 7 > 4
    return 1.0 * rng.poisson(np.exp(rng.uniform(-1, 3.5, (n_shops, 1)) + drift + 0.4 * weekend))


def main() -> dict[str, float]:
    sold = sales()
    days = pd.date_range("2024-01-01", periods=sold.shape[1] - LEAD_TIME)
    history = [TimeSeries(days, shop[:-LEAD_TIME]) for shop in sold]
    model = CnCModel(quantiles=[SERVICE]).fit(history)

    def totals(**arguments) -> np.ndarray:
        forecasts = model.predict(LEAD_TIME, **arguments)
        return np.array([shop.all_values().sum((0, 1)) for shop in forecasts])

    orders = {
        # Add up each path first. The quantile of a total is not the total of the quantiles.
        "the 90% quantile of the total": np.quantile(totals(num_samples=500), SERVICE, axis=1),
        "each day's 90% quantile": totals(predict_likelihood_parameters=True)[:, 0],
        "the mean": totals()[:, 0],
    }
    demand, reached = sold[:, -LEAD_TIME:].sum(1), {}
    for rule, units in orders.items():
        reached[rule] = np.mean(demand <= np.ceil(units))
        print(f"Ordering {rule}: {np.ceil(units).sum():,.0f} units, {reached[rule]:.0%} last")
    return reached


if __name__ == "__main__":
    main()
