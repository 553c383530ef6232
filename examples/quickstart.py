"""A planner's job, from a table of sales to next month's forecast. Run: make demo"""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.dataprocessing.transformers import Scaler
from darts.metrics import mic
from darts.models import LinearRegressionModel, NaiveSeasonal
from matplotlib.dates import ConciseDateFormatter
from sklearn.preprocessing import MaxAbsScaler

from darts_cnc import CnCModel, metrics, plotting
from examples.retail import sales_table

HORIZON, WINDOWS = 28, 6
BACKTEST = {
    "start": -HORIZON * WINDOWS,
    "start_format": "position",
    "forecast_horizon": HORIZON,
    "stride": HORIZON,
    "retrain": False,
    "last_points_only": False,
}


def ours(sales: list, plans: list) -> list:
    model = CnCModel(holidays="US").fit(before_backtest(sales), future_covariates=plans)
    return model.historical_forecasts(sales, future_covariates=plans, **BACKTEST)


def linear(sales: list, plans: list) -> list:
    """One model for all stores, each on its own scale, with the promotions and the holidays."""
    plans = [one.add_holidays("US") for one in plans]
    scaler = Scaler(MaxAbsScaler()).fit(train := before_backtest(sales))
    model = LinearRegressionModel(28, None, [-14, -7, -1, 0], use_static_covariates=False)
    model.fit(scaler.transform(train), future_covariates=plans)
    return model.historical_forecasts(
        sales, future_covariates=plans, data_transformers={"series": scaler}, **BACKTEST
    )


def naive(sales: list, plans: list) -> list:
    origins = range(-HORIZON * WINDOWS, 0, HORIZON)
    return [[NaiveSeasonal(7).fit(one[:at]).predict(HORIZON) for at in origins] for one in sales]


def before_backtest(sales: list) -> list:
    return [one[: -HORIZON * WINDOWS] for one in sales]


def draw(actual: TimeSeries, band: TimeSeries, parts: pd.DataFrame, label: str) -> Path:
    figure, (top, bottom) = plt.subplots(2, 1, figsize=(11, 7), layout="constrained")
    own, recent = parts[parts["series"] == label], actual[-3 * HORIZON :]
    top.plot(recent.time_index, recent.values(), color="0.3", lw=1, label="sales")
    top.plot(own["time"], own["forecast"], color="C0", label="forecast")
    top.fill_between(
        band.time_index, *band.values().T, color="C0", alpha=0.25, label="80% interval"
    )
    top.set_title(f"Four weeks ahead for {label}", parse_math=False)
    top.legend(loc="upper left", ncols=3, fontsize="small")
    top.xaxis.set_major_formatter(ConciseDateFormatter(top.xaxis.get_major_locator()))
    plotting.plot_components(parts, label, bottom)
    path = Path("output", "retail.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    return path


def main(n_stores: int = 40) -> dict[str, float]:
    table = sales_table(n_stores)
    print(f"1. A table of {n_stores} made-up stores:\n\n{table.head(3)}\n")
    sales = TimeSeries.from_group_dataframe(table, "store", "day", "sales")
    plans = TimeSeries.from_group_dataframe(table, "store", "day", "promotion")

    print(f"2. A backtest of {WINDOWS} windows of {HORIZON} days:\n")
    print(f"{'Model':<22}{'WAPE %':>8}{'Seconds':>9}")
    errors, models = {}, {"CnCModel": ours, "Darts' linear model": linear, "Seasonal naive": naive}
    for name, backtest in models.items():
        began, forecasts = time.perf_counter(), backtest(sales, plans)
        seconds, errors[name] = time.perf_counter() - began, metrics.wape(sales, forecasts)
        print(f"{name:<22}{errors[name]:>8.1f}{seconds:>9.1f}")

    model = CnCModel(holidays="US", quantiles=[0.1, 0.9])
    model.fit([one[:-HORIZON] for one in sales], future_covariates=plans)
    bands = model.predict(HORIZON, predict_likelihood_parameters=True)
    covered = np.mean(mic(sales, bands, q_interval=(0.1, 0.9)))
    print(f"\n3. Over the last four weeks, the 80% interval held {covered:.0%} of the sales.")

    parts, effects = model.components(HORIZON), model.effects()
    label = parts["series"].iloc[0]
    own = effects[effects["series"] == label].set_index("name")["effect"]
    print(f"\n4. What moves the daily sales of {label} most:\n")
    print(own[own.abs().nlargest(5).index].round().rename_axis(None).to_string())
    print(f"\n5. The forecast and its parts are in {draw(sales[0], bands[0], parts, label)}")
    return errors


if __name__ == "__main__":
    main()
