"""The order in which a fit takes the series, so that the order of the input changes nothing."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from darts_cnc._panel.layout import bulk_allocation

_NUMERAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")


@bulk_allocation()
def sorted_rows(ids: Iterable[Sequence[str]]) -> np.ndarray:
    """Sort ids of one or more texts each. Numerals go by their value, and before other texts."""
    keys = [[_key(text) for text in one] for one in ids]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def _key(text: str) -> tuple[float, str]:
    return float(text) if _NUMERAL.fullmatch(text) else np.inf, text
