"""What a term of the equation is: something known in advance, that is added to the lags."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from darts_cnc._linear.batch import Batch
from darts_cnc._linear.per_series import PerSeries


@dataclass(frozen=True)
class Links:
    """Lag coefficients to add to a model. No (owner, source) pair occurs twice."""

    owners: np.ndarray  # (links,) the series predicted
    sources: np.ndarray  # (links,) the series read
    coefs: np.ndarray  # (links, H, k) on the nearest k lags
    intercepts: np.ndarray  # (n, H)


@dataclass(frozen=True)
class Variant:
    """One of the fits that the estimator averages. Each term is read off it."""

    batch: Batch
    links: list[Links]
    seasons: tuple[int, ...]
    profiles: list[np.ndarray]  # of the first seasons, taken out before the lags were fitted
    covariate_coefs: np.ndarray  # (n, H, q) per unit of each feature


@dataclass(frozen=True)
class Steps:
    """Where the terms are asked for: at origin ``origins[s] + chunks[c]`` of series ``rows[s]``."""

    rows: np.ndarray  # (slots,)
    origins: np.ndarray  # (slots,)
    chunks: np.ndarray  # (chunks,)
    features: np.ndarray  # (slots, chunks, q) of the covariates


@dataclass(frozen=True)
class Term(PerSeries):
    """It is linear in its arrays, so that the mean of several is one more."""

    @classmethod
    @abstractmethod
    def of(cls, variant: Variant) -> Self: ...

    @abstractmethod
    def add_to(self, total: np.ndarray, steps: Steps) -> None:
        """Add the term to ``total`` (slots, chunks, H), on the standardised scale."""

    @classmethod
    def mean(cls, terms: Sequence[Self], shares: Sequence[float]) -> Self:
        arrays: dict = {
            name: sum(share * getattr(term, name) for term, share in zip(terms, shares))
            for name in terms[0].arrays()
        }
        return replace(terms[0], **arrays)
