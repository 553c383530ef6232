"""Sums of lagged values, as the loops of ``products.py`` take them."""

from typing import NamedTuple

import numpy as np


class LaggedTerms(NamedTuple):
    """Term k adds the lags of series ``sources[k]`` to series ``owners[k]``."""

    coefs: np.ndarray  # (terms, H, p)
    owners: np.ndarray  # (terms,)
    sources: np.ndarray  # (terms,)
    starts: np.ndarray  # (terms,) the source's column at the owner's column 0
    lags: np.ndarray  # (p,)


def own_terms(coefs: np.ndarray, lags: np.ndarray, start: int = 0) -> LaggedTerms:
    """Return the terms by which each series reads itself."""
    rows = np.arange(len(coefs))
    return LaggedTerms(coefs, rows, rows, np.full(len(rows), start), lags)
