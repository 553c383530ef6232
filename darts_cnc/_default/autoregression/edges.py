"""Lag coefficients, as a fit hands them on. An *edge* is one series reading another."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.var import Var


class Edges(NamedTuple):
    """No pair of an owner and a source occurs twice."""

    owners: np.ndarray  # (edges,) the series predicted
    sources: np.ndarray  # (edges,) the series read
    coefs: np.ndarray  # (edges, H, k) on the nearest k lags
    intercepts: np.ndarray  # (n, H)


def as_var(blank: Var, parts: Sequence[Edges]) -> Var:
    """Add the parts up to one model."""
    n = len(blank.mean)
    keys = np.unique(np.concatenate([part.owners * n + part.sources for part in parts]))
    coefs = np.zeros((len(keys), len(blank.ahead), len(blank.lags)))
    for part in parts:
        where = np.searchsorted(keys, part.owners * n + part.sources)
        coefs[where, :, -part.coefs.shape[2] :] += part.coefs
    first = np.repeat(bounds_of(blank.sizes)[:-1], blank.sizes)
    return replace(
        blank,
        n_edges=np.bincount(keys // n, minlength=n),
        partners=keys % n - first[keys // n],
        coefs=coefs,
        intercepts=np.sum([part.intercepts for part in parts], axis=0),
    )
