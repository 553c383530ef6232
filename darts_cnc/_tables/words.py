"""The values and covariates of a table, which may be text: of numbers, or of categories."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.util import hash_array

from darts_cnc._panel.covariates import MOST_CODES

# The categories of each column that has them. A category's code is its position.
Categories: TypeAlias = dict[Hashable, list[str]]
_AMOUNT = re.compile(r"[-+(]?\s*[$€£¥]?\s*[-+]?[\d.,' \xa0]*\d[\d.,' \xa0]*[%$€£¥]?\)?")
_BLANKS = {"", "-", "?", "na", "n/a", "#n/a", "nan", "null", "\\n"}
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_BELOW_1000 = re.compile(r"-?\d{1,3}")


class Text(NamedTuple):
    """A column that is not stored as numbers."""

    places: np.ndarray  # (rows,) among the words, or -1 where the cell is empty
    words: list[str]
    categorical: bool  # by its type


Column: TypeAlias = np.ndarray | Text


def read_column(column: pd.Series) -> Column:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    try:
        places, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        places = np.zeros(0)
        distinct = pd.Series([column.dropna().iloc[0]])
    items = distinct.tolist()
    odd = [item for item in items if not isinstance(item, str | Number | np.bool_)]
    if odd:
        raise ValueError(
            f"Column {column.name!r} must hold numbers or text, but has {odd[0]!r}. Convert it."
        )
    categorical = isinstance(column.dtype, pd.CategoricalDtype) or "dictionary" in str(column.dtype)
    if categorical or any(isinstance(item, str) for item in items):
        return Text(places, list(map(_word, items)), categorical)
    return np.array([*items, np.nan], float)[places]


def _word(item: object) -> str:
    """Write a cell as text, in which 7 is 7.0 and True is 1."""
    if isinstance(item, str):
        return item
    return str(int(item)) if item % 1 == 0 else str(item)  # type: ignore[operator, call-overload]


def hashed(column: Column) -> np.ndarray:
    if isinstance(column, Text):
        return hash_array(np.array([*column.words, ""], object))[column.places]
    return column.view(np.uint64)


def as_numbers(column: Column, name: Hashable) -> np.ndarray:
    if not isinstance(column, Text):
        return column
    odd = _no_number(column.words)
    if odd is not None:
        raise _not_numbers(name, odd)
    whole = sum(bool(_BELOW_1000.fullmatch(word)) for word in column.words)
    dotted = [word for word in column.words if _THOUSANDS.fullmatch(word)]
    if whole and dotted and whole + len(dotted) == len(column.words):
        raise ValueError(
            f"Column {name!r} is text such as {dotted[0]!r}, whose point may mark thousands. "
            "Convert it to numbers."
        )
    return np.array([*map(float, column.words), np.nan])[column.places]


def as_codes(column: Column, categories: list[str]) -> np.ndarray:
    """Return each cell's code. That of an unknown category is -1, and of an empty cell NaN."""
    if not isinstance(column, Text):
        places, distinct = pd.factorize(column)
        column = Text(places, list(map(_word, distinct.tolist())), False)
    return np.append(pd.Index(categories).get_indexer(column.words), np.nan)[column.places]


def _no_number(words: Sequence[str]) -> str | None:
    """Return the first word that is no number."""
    for word in words:
        try:
            float(word)
        except ValueError:
            return word
    return None


def _not_numbers(name: Hashable, word: str, other_way: str = "") -> ValueError:
    return ValueError(
        f"Column {name!r} must hold numbers, but has {word!r}. Convert it, with a point for "
        f"decimals and an empty cell for what is missing{other_way}."
    )


@dataclass(frozen=True)
class Vocabulary:
    """What one covariate holds, in some parts of a table."""

    words: list[str]  # sorted, and cut off after one too many for categories
    no_number: str | None  # one of its words, if not all are numbers
    categorical: bool  # by its type
    has_numbers: bool  # whether a part stores it as numbers

    @staticmethod
    def of(column: Column) -> "Vocabulary":
        if not isinstance(column, Text):
            return Vocabulary([], None, False, not np.isnan(column).all())
        words = sorted(set(column.words))
        return Vocabulary(words[: MOST_CODES + 1], _no_number(words), column.categorical, False)

    @staticmethod
    def join(parts: Sequence["Vocabulary"]) -> "Vocabulary":
        return Vocabulary(
            words=sorted({word for one in parts for word in one.words})[: MOST_CODES + 1],
            no_number=min((x.no_number for x in parts if x.no_number is not None), default=None),
            categorical=any(one.categorical for one in parts),
            has_numbers=any(one.has_numbers for one in parts),
        )

    def categories(self, name: Hashable, named: bool, allowed: bool) -> list[str] | None:
        """Return the categories, or None for amounts. Refuse amounts that cannot be read.

        The model may have ``named`` the column as categorical, or have no categories ``allowed``.
        """
        few = 0 < len(self.words) <= MOST_CODES
        if self.no_number is None:
            coded = self.categorical and allowed and few and not self.has_numbers
            return self.words if coded else None
        filled = [word.strip() for word in self.words if word.strip().lower() not in _BLANKS]
        amounts = sum(bool(_AMOUNT.fullmatch(word)) for word in filled)
        if self.has_numbers or (2 * amounts > len(filled) and not (named or self.categorical)):
            other_way = ". If these are categories, give the whole column a categorical type"
            raise _not_numbers(name, self.no_number, other_way)
        if not allowed:
            raise ValueError(
                f"Column {name!r} has text such as {self.no_number!r}, which only the default "
                "cluster model takes. Pass `blend='auto'` beside yours, or turn it into flags."
            )
        if not few:
            raise ValueError(
                f"Column {name!r} has more than {MOST_CODES} categories. Merge the rare ones."
            )
        return self.words
