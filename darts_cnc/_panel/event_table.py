"""Reading the user's own table of events."""

import re

import numpy as np
import pandas as pd

from darts_cnc._panel.text_dates import read_dates

_HEADERS = {
    "date": ("date", "ds"),
    "name": ("name", "holiday"),
    "lower_window": ("lowerwindow",),
    "upper_window": ("upperwindow",),
}
_LONGEST_WINDOW = 3660  # days. A longer one is a mistake.


def read_events(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns `day`, since 1970, `name`, `before` and `after`, or raise an error."""
    found = pd.DataFrame({name: _blanked(column) for name, column in _columns(table).items()})
    filled = found.notna()
    kept = filled["date"] | filled["name"]
    if len(odd := np.flatnonzero(kept & ~(filled["date"] & filled["name"]))):
        raise ValueError(
            f"Each row of `holidays` needs a date and a name, but row {odd[0]}, counted from 0, "
            f"has {found.loc[odd[0], ['date', 'name']].tolist()}."
        )
    found = found[kept]
    dates = read_dates(found["date"], "The column `date` of `holidays`")
    return pd.DataFrame(
        {
            "day": dates.values.astype("datetime64[D]").astype(np.int64),
            "name": found["name"].astype(str).to_numpy(object),
            "before": _window(found, "lower_window", -1),
            "after": _window(found, "upper_window", 1),
        }
    )


def _columns(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Find the columns, whatever their case and spaces. An exact header goes first."""
    headers, found = table.columns.tolist(), {}
    plain = [re.sub(r"[\W_]", "", str(header)).lower() for header in headers]
    for name, spellings in _HEADERS.items():
        choices = [[k for k, header in enumerate(headers) if header == name]]
        choices += [[k for k, one in enumerate(plain) if one == word] for word in spellings]
        if len(places := next(filter(None, choices), [])) > 1:
            raise ValueError(f"`holidays` has several columns for `{name}`: {headers}. Keep one.")
        if places:
            found[name] = table.iloc[:, places[0]].reset_index(drop=True)
    if not {"date", "name"} <= found.keys():
        raise ValueError(
            "A table of `holidays` needs the columns `date` and `name`, or Prophet's `ds` and "
            f"`holiday`, but has {headers}."
        )
    return found


def _blanked(column: pd.Series) -> pd.Series:
    """Strip text of its outer spaces, and make an empty cell missing."""
    cells = [(one.strip() or None) if isinstance(one, str) else one for one in column]
    return pd.Series(cells, dtype=object)


def _window(found: pd.DataFrame, name: str, sign: int) -> np.ndarray:
    if name not in found:
        return np.zeros(len(found), np.int64)
    days = sign * pd.to_numeric(found[name], errors="coerce").to_numpy(float, na_value=np.nan)
    days[found[name].isna().to_numpy()] = 0
    if len(
        odd := np.flatnonzero(~((days >= 0) & (days <= _LONGEST_WINDOW) & (days == days.round())))
    ):
        raise ValueError(
            f"The column `{name}` of `holidays` must hold whole days from 0 to "
            f"{sign * _LONGEST_WINDOW}, as in Prophet, not {found[name].iloc[odd[0]]!r}."
        )
    return days.astype(np.int64)
