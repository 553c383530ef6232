"""Fitting the autoregression in three steps, each on the residuals of the last.

First come each series' own lags, then the lags of a member that clearly leads it, and then those
of its whole cluster. One ridge with a penalty per pair would need a factorisation per series,
where these steps need one per cluster.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from darts_cnc._dynamics.autoregression.cross_terms import CrossTerms
from darts_cnc._dynamics.autoregression.edges import Edges, as_var
from darts_cnc._dynamics.autoregression.leads import fit_leads
from darts_cnc._dynamics.autoregression.model import Autoregression
from darts_cnc._dynamics.autoregression.own_lags import OwnSettings
from darts_cnc._dynamics.autoregression.periodic import PeriodicAutoregression
from darts_cnc._dynamics.autoregression.seasonal_lags import OwnLags, OwnLagsRegression
from darts_cnc._dynamics.protocol import DynamicsModel
from darts_cnc._linear.remainder import Remainder
from darts_cnc._linear.stability import largest_roots
from darts_cnc._linear.var import Var


@dataclass(frozen=True)
class ShrunkAutoregression(DynamicsModel):
    own: OwnSettings
    cross_penalty: float
    # (H, p) the prior mean of each model in `OwnLags`. Without them, a sample is the panel.
    panels: tuple[np.ndarray, ...] = ()

    def fit(self, remainder: Remainder) -> Autoregression:
        """Fit a stable model, whose own lags also keep the level from running away.

        Lag l is divided by ``r ** l``, which divides every root by r.
        """
        var, own = self._var(remainder, rough=False)
        owners, sources = var.edges()
        excess = var.coefs[owners == sources, 0].sum(1) / remainder.most_persistence
        roots = np.maximum(largest_roots(var), excess).clip(1)
        factors = roots[:, None, None] ** (var.lags - var.ahead[:, None])
        return _model(replace(var, coefs=var.coefs * factors[owners]), own, remainder, factors)

    def rough_fit(self, remainder: Remainder) -> Autoregression:
        """Take one robust step only. An envelope stands in for stability, which costs the most."""
        var, own = self._var(remainder, rough=True)
        return _model(replace(var, bounded=True), own, remainder, np.ones(1))

    def pooled(self, remainder: Remainder) -> Self:
        own = OwnLagsRegression(remainder).fit(self.own, (), False)
        return replace(self, panels=tuple(fit.panel for fit in own.fits))

    def _var(self, remainder: Remainder, rough: bool) -> tuple[Var, OwnLags]:
        batch, shared, key = remainder.training, remainder.shared_work, (self.own, rough)
        regression = shared.get("moments", lambda: OwnLagsRegression(remainder))
        own = shared.get(key, lambda: regression.fit(self.own, self.panels, rough))
        rows = np.arange(len(batch.ends))
        parts = [Edges(rows, rows, own.coefs, own.intercepts)]
        if self.cross_penalty < np.inf and batch.sizes.max() > 1:
            leads, left = shared.get(("leads", key), lambda: fit_leads(batch, own.residuals()))
            cross = CrossTerms(self.cross_penalty, self.own.robust, rough)
            parts += [leads, *cross.fit(batch, left, regression.variance)]
        return as_var(remainder.blank_var(), parts), own


def _model(var: Var, own: OwnLags, remainder: Remainder, factors: np.ndarray) -> Autoregression:
    if remainder.season is None:
        return Autoregression.of(var)
    tables = own.periodic_intercepts(remainder, factors)
    return PeriodicAutoregression.of(var, np.array([tables.shape[2]]), tables)
