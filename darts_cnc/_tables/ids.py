"""The ids of a table's series: an index, with a level for each id column if there are several."""

import re
from collections.abc import Callable, Hashable, Sequence
from numbers import Number

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from darts_cnc._panel.identity import sorted_rows

WHOLE_NUMBER = r"0|-?[1-9][0-9]*"  # as Python would print it


def levels(ids: pd.Index) -> list[pd.Index]:
    return [ids.get_level_values(k) for k in range(ids.nlevels)]


def from_levels(parts: Sequence[pd.Index]) -> pd.Index:
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(list(parts))


def joined_ids(parts: Sequence[pd.Index]) -> tuple[np.ndarray, pd.Index]:
    """Return the place of each id of each part among all distinct ones, and those, sorted."""
    ids = appended(parts)
    distinct = ids.unique().sort_values()
    return distinct.get_indexer(ids), distinct


def appended(parts: Sequence[pd.Index]) -> pd.Index:
    return from_levels([_appended(level) for level in zip(*map(levels, parts))])


def _appended(parts: Sequence[pd.Index]) -> pd.Index:
    """Join one level. Alone, pandas would round integers of different types to floats."""
    kinds = {id_kind(one) for one in parts}
    if len(kinds) > 1:
        raise ValueError(f"The ids are of different types: {' and '.join(sorted(kinds))}. Use one.")
    if len({part.dtype for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    return parts[0].append(list(parts[1:]))


def id_kind(level: pd.Index) -> str:
    first = level[0]
    if isinstance(first, Number):
        return "numbers"
    return "text" if isinstance(first, str) else type(first).__name__


def id_kinds(ids: pd.Index) -> list[str]:
    return [id_kind(level) for level in levels(plain_ids(ids[:1]))]


def plain_ids(ids: pd.Index) -> pd.Index:
    """Give equal ids one form: 7 is 7.0, and a date is its midnight."""
    if ids.nlevels > 1:
        return from_levels([plain_ids(level) for level in levels(ids)])
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind == "i":
        return ids.astype(np.int64)
    items = ids.tolist()
    kind = infer_dtype(items)
    if kind.startswith("mixed") and len({type(item) for item in items}) > 1 and "float" not in kind:
        raise ValueError("The ids are of different types, such as numbers and text. Use one.")
    if kind in ("floating", "decimal", "mixed-integer-float"):
        items = [int(item) if item % 1 == 0 else item for item in items]
    return pd.DatetimeIndex(items) if kind == "date" else pd.Index(items, tupleize_cols=False)


def as_kind(level: pd.Index, kind: str) -> pd.Index:
    """Convert the ids of one column to the kind that a fit had.

    Here 7 and "7" stand for each other, but "007" and "7.0" stand for no number.
    """
    texts = list(map(str, level))
    if (id_kind(level), kind) == ("numbers", "text"):
        return pd.Index(texts)
    odd = [text for text in texts if not re.fullmatch(WHOLE_NUMBER, text)]
    if (id_kind(level), kind) == ("text", "numbers") and not odd:
        return pd.Index(list(map(int, texts)))
    raise ValueError(
        f"In `fit` the ids were {kind}, and '{(odd or texts)[0]}' is not. Convert them."
    )


def names_of(ids: pd.Index, columns: Sequence[Hashable]) -> list[str]:
    """Return each id as one text."""
    if ids.nlevels == 1:
        return list(map(str, ids))
    return [", ".join(f"{name}={part}" for name, part in zip(columns, one)) for one in ids]


def namer(ids: pd.Index, columns: Sequence[Hashable]) -> Callable[[int], str]:
    """Return a function that names the id at a position, for a message."""
    return lambda k: f"'{names_of(ids[k : k + 1], columns)[0]}'"


def id_order(ids: pd.Index) -> np.ndarray:
    """Return the order in which a fit takes these series."""
    return sorted_rows(zip(*(map(str, level) for level in levels(ids))))
