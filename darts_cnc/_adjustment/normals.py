"""What is usual for an input at each time of the year and of the day, like a climate normal."""

import numpy as np

from darts_cnc._linear.normal_means import kept_share
from darts_cnc._panel.dates import YEAR, Dates

# Frozen: saved models' forecasts depend on it.
_SLOTS = 12  # in a year, and in a day

_CHANCE = 3.0  # Slots may differ by so many times their noise, in variance, without any season.


def normals_of(departures: np.ndarray, dates: Dates) -> np.ndarray:
    """Return the shrunk means (n, q, slots) of inputs (n, q, T) less their usual values."""
    missing = np.isnan(departures)
    known = 1.0 * ~missing
    left, tables = np.where(missing, 0, departures), [departures[..., :0]]
    cycles = [np.eye(_SLOTS)[np.rint(one).astype(np.int64) % _SLOTS] for one in _places(dates)]
    for slots in cycles:
        counts, sums = known @ slots, left @ slots
        means, total = sums / np.maximum(counts, 1), np.maximum(counts.sum(2), 1)
        explained, filled = (sums * means).sum(2), (counts > 0).sum(2)
        noise = (np.einsum("nqt,nqt->nq", left, left) - explained) / np.maximum(total - filled, 1)
        between = explained - sums.sum(2) ** 2 / total
        signal = (between - _CHANCE * filled * noise).clip(0) / total * (total >= 2 * filled)
        tables.append(means * kept_share(signal[..., None] * counts, noise[..., None].clip(0)))
        if slots is not cycles[-1]:
            left = left - known * (tables[-1] @ slots.swapaxes(1, 2))
    return np.concatenate(tables, 2)


def normals_at(tables: np.ndarray, dates: Dates, cells: tuple[np.ndarray, ...]) -> np.ndarray:
    """Interpolate the tables at these series, inputs and steps."""
    (rows, inputs, steps), found = cells, np.zeros(len(cells[0]))
    for k, places in enumerate(_places(dates)):
        below, shares = np.divmod(places[rows % len(places), steps], 1)
        for side, weights in enumerate((1 - shares, shares)):
            slots = k * _SLOTS + (below.astype(np.int64) + side) % _SLOTS
            found += weights * tables[rows, inputs, slots]
    return found


def _places(dates: Dates) -> list[np.ndarray]:
    """Return each step's places (n or 1, T) in its cycles. Slot k has its middle at k."""
    if not dates.step_days < 100:
        return []
    within = (dates.days_since(dates.months) + 0.5) * 12 / (YEAR + 12) - 0.5
    year = dates.months % 12 + within * (dates.step_days < 28)
    day = [dates.day_shares * _SLOTS] if dates.step_days < 1 else []
    return [dates.expand(one) for one in (year, *day)]
