"""The term of the covariates: a linear effect of each of their lags."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from darts_cnc._estimator.term import Steps, Term, Variant


@dataclass(frozen=True)
class CovariateTerm(Term):
    coefs: np.ndarray  # (n, H, q)

    @classmethod
    def of(cls, variant: Variant) -> Self:
        return cls(variant.covariate_coefs)

    def add_to(self, total: np.ndarray, steps: Steps) -> None:
        if self.coefs.size:
            total += steps.features @ self.coefs[steps.rows].swapaxes(1, 2)
