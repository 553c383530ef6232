"""A weekly job: load, update, score, forecast, write, save. Run: python -m examples.weekly_job

It needs the panel ``m5_daily`` in the folder ``CNC_DATA``, and replays its last weeks. Each week a
few items are dropped and a few are launched. The files go to ``output/weekly``.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.panels import read_table
from darts_cnc import CnCModel, TableCnCModel, plotting

HORIZON, WEEK = 28, pd.Timedelta(weeks=1)
IDS, PLANNED = ["store", "item"], ["price", "snap", "event"]


def weekly_job(history: pd.DataFrame, plans: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Return the forecasts, and write them beside the list of what to distrust."""
    if (path := folder / "model.pkl").exists():
        model = TableCnCModel.load(path).update(history)
    else:
        roles = {"id_col": IDS, "time_col": "day", "value_col": "sold", "future_cols": PLANNED}
        model = TableCnCModel(CnCModel(quantiles=[0.1, 0.9]), static_cols="department", **roles)
        model.fit(history)

    scores = model.scorecard(history, 7)
    doubtful = scores[scores["mase"] > scores["mase_naive"].clip(lower=1)]
    doubtful.sort_values("mae", ascending=False).to_csv(folder / "distrust.csv", index=False)

    forecasts = model.predict(HORIZON, future=plans)
    forecasts.to_csv(folder / "forecasts.csv", index=False)
    model.save(path)
    return forecasts


def warehouse(n_series: int | None) -> pd.DataFrame:
    """Return the panel as a warehouse would hold it, with several ids and text."""
    table = read_table("m5_daily", True).rename(columns={"time": "day", "value": "sold"})
    table = table[table["series"].isin(table["series"].unique()[:n_series])]
    names = table["series"].str.extract(r"(?P<item>(?P<department>\w+_\d)_\d+)_(?P<store>\w+)")
    events = table.filter(like="event_")
    event = events.idxmax(axis=1).str.removeprefix("event_").where(events.any(axis=1), "none")
    return names.join(table[["day", "sold", "price", "snap"]]).assign(event=event)


def main(n_series: int | None = None, weeks: int = 3) -> pd.DataFrame:
    table, folder = warehouse(n_series), Path("output", "weekly")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.pkl").unlink(missing_ok=True)
    first = table["day"].max() - pd.Timedelta(days=HORIZON) - (weeks - 1) * WEEK
    number, found = table.groupby(IDS).ngroup() % 50, []
    # In week k, the items numbered k are launched, and those numbered 49 - k have been dropped.
    table = table[(number >= weeks) | (table["day"] > first + number * WEEK)]
    for week in range(weeks):
        today, own = first + week * WEEK, number[table.index]
        listed = table[(own < 50 - week) & ((own <= week) | (own >= weeks))]
        history, later = listed[listed["day"] <= today], listed[listed["day"] > today]
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            forecasts = weekly_job(history, later.drop(columns="sold"), folder)
        both = forecasts.merge(later, on=[*IDS, "day"], suffixes=("", "_actual"))
        found.append(report(both, history) | {"Week": today.date()})
        print(today.date(), *dict.fromkeys(str(one.message) for one in said), sep="\n")
    print((summary := pd.DataFrame(found).set_index("Week")).round(2).to_string())

    worst = tuple(pd.read_csv(folder / "distrust.csv")[IDS].iloc[0])
    model = TableCnCModel.load(folder / "model.pkl")
    parts = model.components(HORIZON, history, later, history=HORIZON)
    plotting.plot_components(parts, worst).figure.savefig(folder / "worst.png")
    return summary


def report(both: pd.DataFrame, history: pd.DataFrame) -> dict[str, float]:
    launched = ~both.set_index(IDS).index.isin(history.set_index(IDS).index.unique())
    actual, totals = both["sold_actual"], both[["sold", "sold_actual"]]
    return {
        "Series": len(both) // HORIZON,
        "Launches": launched.sum() // HORIZON,
        "Forecast over sales": np.divide(*totals.sum()),
        "The same of launches": np.divide(*totals[launched].sum()),
        "Within the interval": actual.between(both["sold_q0.100"], both["sold_q0.900"]).mean(),
    }


if __name__ == "__main__":
    main()
