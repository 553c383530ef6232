"""A made-up chain of stores, as the long table that a planner would export."""

import holidays
import numpy as np
import pandas as pd

# Monday to Sunday, and how much more sells at midsummer.
KINDS = {
    "city": ([1.1, 1.1, 1.1, 1.15, 1.25, 0.8, 0.5], -0.1),
    "suburb": ([0.8, 0.8, 0.85, 0.9, 1.15, 1.5, 1.0], 0.0),
    "coast": ([0.8, 0.75, 0.8, 0.85, 1.1, 1.4, 1.3], 0.35),
}
HOLIDAYS = {"Thanksgiving": 0.4, "Christmas": 0.2, "New Year": 0.6, "Independence": 1.4}


def sales_table(
    n_stores: int = 60, start: str = "2023-01-01", end: str = "2025-12-14"
) -> pd.DataFrame:
    """The columns ``store``, ``day``, ``sales`` and ``promotion``."""
    rng, days, tables = np.random.default_rng(0), pd.date_range(start, end), []
    named = holidays.country_holidays("US", years=set(days.year), observed=False)
    lifts = [
        next((lift for name, lift in HOLIDAYS.items() if name in named.get(day, "")), 1.0)
        for day in days
    ]
    summer = -np.cos(2 * np.pi * days.dayofyear.to_numpy() / 365)
    for store in range(n_stores):
        kind = list(KINDS)[store % len(KINDS)]
        week, swing = KINDS[kind]
        promotion = (rng.random(len(days) // 4 + 1) < 0.2).repeat(4)[: len(days)]
        level = rng.lognormal(5, 0.4) * np.exp(0.006 * rng.standard_normal(len(days)).cumsum())
        expected = level * np.take(week, days.dayofweek) * (1 + swing * summer) * lifts
        expected *= 1 + rng.uniform(0.25, 0.5) * promotion
        columns = {"sales": rng.poisson(expected), "promotion": 1 * promotion}
        tables.append(pd.DataFrame({"store": f"{kind} {store}", "day": days} | columns))
    return pd.concat(tables, ignore_index=True)
