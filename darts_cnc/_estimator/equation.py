"""The fitted default model.

    z_i[t] = (g(y_i[t]) - mean_i) / scale_i
    z_i[t] = seasons_i(t) + covariates_i(t) + lags_i(z of the cluster, before t) + error_i[t]

``g`` is in ``link.py``, each term in the file of its name, the lags in ``own_lags.py``,
``leads.py`` and ``partners.py``, and the errors in ``errors.py``. ``fitting.py`` estimates them
for given settings, and ``tuning.py`` chooses those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._estimator.covariates import CovariateTerm
from darts_cnc._estimator.link import Link
from darts_cnc._estimator.seasons import SeasonalTerm
from darts_cnc._estimator.term import Steps, Term
from darts_cnc._linear import recursion
from darts_cnc._linear.recursion import Shocks, Starts
from darts_cnc._linear.var import Var

TERMS: tuple[type[Term], ...] = (SeasonalTerm, CovariateTerm)


@dataclass(frozen=True)
class Equation:
    """Of n series, cluster after cluster."""

    link: Link
    terms: tuple[Term, ...]
    lags: Var
    errors: np.ndarray  # (n, H, R) held out; column r holds origins equal to r modulo R

    def known(self, steps: Steps) -> np.ndarray:
        """The sum of the terms: (slots, chunks, H)."""
        total = np.zeros((len(steps.rows), len(steps.chunks), len(self.lags.ahead)))
        for term in self.terms:
            term.add_to(total, steps)
        return total

    def forecast(self, starts: Starts, steps: Steps, draws: np.ndarray | None = None) -> np.ndarray:
        """(slots, n, samples), in the series' units. ``draws`` are as in `Shocks`."""
        link = self.link.take(steps.rows)
        linked = replace(starts, windows=link.forward(starts.windows))
        shocks = None if draws is None else Shocks(self.errors, draws)
        return link.back(recursion.forecast(self.lags, linked, self.known(steps), shocks))

    def take(self, clusters: np.ndarray) -> "Equation":
        rows = self.lags.rows_of(clusters)
        terms = tuple(term.take(rows) for term in self.terms)
        return Equation(self.link.take(rows), terms, self.lags.take(clusters), self.errors[rows])

    @staticmethod
    def join(parts: Sequence["Equation"]) -> "Equation":
        return Equation(
            Link.join([part.link for part in parts]),
            tuple(alike[0].join(alike) for alike in zip(*(part.terms for part in parts))),
            Var.join([part.lags for part in parts]),
            np.concatenate([part.errors for part in parts]),
        )

    @staticmethod
    def of_lags(lags: Var, errors: np.ndarray) -> "Equation":
        """With no link and no term."""
        return Equation(Link(np.zeros(len(lags.mean), bool)), (), lags, errors)

    def covariate_coefs(self) -> np.ndarray:
        """(n, H, q)."""
        found = [term.coefs for term in self.terms if isinstance(term, CovariateTerm)]
        return found[0] if found else np.zeros((*self.lags.intercepts.shape, 0))
