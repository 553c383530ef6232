"""A small chain whose sales follow a known rule, as a long table."""

import numpy as np
import pandas as pd

from darts_cnc import CnCModel, TableCnCModel

DAYS = pd.date_range("2024-01-01", periods=140)
IDS, KEYS = ["store", "item"], ["store", "item", "day"]
ROLES = {"id_col": IDS, "time_col": "day", "value_col": "sold"}
ROLES |= {"future_cols": ["deal", "flyer"], "static_cols": "aisle"}


def expected(table):
    """Aisle A sells five times as much as B, store k as much as k of the first, "bogo" twice."""
    size = np.where(table["aisle"] == "A", 100, 20) * table["store"]
    week = 1 + 0.3 * (table["day"].dt.dayofweek == 5)
    return size * week * (1 + (table["deal"] == "bogo")) * (1 + 0.2 * table["flyer"])


def shops():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([[1, 2, 10], [f"i{k}" for k in range(8)], DAYS], names=KEYS)
    table = index.to_frame(index=False)
    table["aisle"] = np.where(table["item"].str[1].astype(int) % 2, "B", "A")
    table["deal"] = rng.choice(["none", "bogo", "sign"], len(table), p=[0.7, 0.2, 0.1])
    table["flyer"] = rng.random(len(table)) < 0.3
    return table.assign(sold=rng.poisson(expected(table)))


def split(table, step=120):
    return table[table["day"] < DAYS[step]], table[table["day"] >= DAYS[step]].drop(columns="sold")


def model(kind=TableCnCModel, **keywords):
    return kind(CnCModel(7, quantiles=[0.1, 0.9]), **ROLES | keywords)


def plain(length=40, **index):
    """Three series under the default names."""
    times = pd.date_range(**{"start": "2024-01-01", "periods": length} | index)
    table = pd.DataFrame({"id": np.repeat(list("abc"), length), "time": times.append([times] * 2)})
    return table.assign(value=np.random.default_rng(0).poisson(50, len(table)))
