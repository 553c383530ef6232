"""The autoregression for given settings: remove profiles, fit the lags, average, stabilise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from darts_cnc._dynamics.autoregression.cross_terms import CrossSettings, fit_cross
from darts_cnc._dynamics.autoregression.edges import Edges
from darts_cnc._dynamics.autoregression.leads import fit_leads
from darts_cnc._dynamics.autoregression.model import Autoregression
from darts_cnc._dynamics.autoregression.own_lags import OwnFit, OwnRegression, OwnSettings
from darts_cnc._dynamics.autoregression.profiles import PeriodicIntercept, Profiles
from darts_cnc._dynamics.protocol import DynamicsModel
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.remainder import Remainder
from darts_cnc._linear.stability import largest_roots
from darts_cnc._linear.var import Var
from darts_cnc._runtime.memo import Memo


@dataclass(frozen=True)
class ShrunkAutoregression(DynamicsModel):
    pool_penalty: float
    level_penalty: float
    robust: bool
    cross_penalty: float
    seasons: tuple[int, ...]
    profile_weights: tuple[float, ...]
    panel: np.ndarray | None = None

    def fit(self, remainder: Remainder) -> Autoregression:
        return _Fitter(remainder, self).stable_fit(self, remainder.most_persistence)

    def rough_fit(self, remainder: Remainder) -> Autoregression:
        model = remainder.shared_work.get("rough", lambda: _Fitter(remainder, self, True)).fit(self)
        # The envelope stands in for the stable fit, which costs more than all the rest.
        return replace(model, var=replace(model.var, bounded=True))

    def pooled(self, remainder: Remainder) -> Self:
        return replace(self, panel=_Fitter(remainder, self).panel_lags(self))

    def own(self, n_profiles: int) -> OwnSettings:
        return OwnSettings(n_profiles, self.pool_penalty, self.level_penalty, self.robust)


@dataclass(frozen=True)
class _VariantFit:
    n_profiles: int
    edges: list[Edges]
    tables: np.ndarray


class _Fitter:
    """Fits one scaled batch, and keeps every partial result that other settings can reuse.

    Variant v is the model of the series with their first v seasonal profiles removed.
    """

    def __init__(
        self, remainder: Remainder, settings: ShrunkAutoregression, rough: bool = False
    ) -> None:
        self._rough, self._panel, self._intercept = rough, settings.panel, remainder.centred
        self._blank, self._clips = remainder.blank_var(), remainder.robust
        self._batch = remainder.training
        self._profiles = Profiles(remainder.training, settings.seasons, remainder.centred)
        self._regressions: Memo[OwnRegression] = Memo()
        self._own: Memo[OwnFit] = Memo()
        self._leads: Memo[tuple[Edges, np.ndarray]] = Memo()
        self._variants: Memo[_VariantFit] = Memo()

    def fit(self, settings: ShrunkAutoregression) -> Autoregression:
        """The weighted average of the variants' one-step models, as yet without errors."""
        return self._mean(self._weighted_variants(settings), settings)

    def panel_lags(self, settings: ShrunkAutoregression) -> np.ndarray:
        """(variants, H, p), with the batch standing for the panel. Zero where not in use."""
        batch = self._batch
        found = np.zeros((len(settings.profile_weights), len(batch.ahead), len(batch.lags)))
        for variant in np.flatnonzero(settings.profile_weights).tolist():
            panel = self._own_lags(settings.own(variant)).panel
            found[variant, :, -panel.shape[1] :] = panel
        return found

    def stable_fit(self, settings: ShrunkAutoregression, most_sum: float) -> Autoregression:
        """With no root above 1, and own lags that add up to about ``most_sum`` at most.

        Lag l is divided by ``r ** l``, which divides every root by r.
        """
        variants = self._weighted_variants(settings)
        model = self._mean(variants, settings)
        owners, sources = model.var.edges()
        excess = model.var.coefs[owners == sources, 0].sum(1) / most_sum
        if (roots := np.maximum(largest_roots(model.var), excess)).max() <= 1:
            return model
        factors = roots[:, None, None] ** (model.var.lags - model.var.ahead[:, None])
        damped = []
        for share, fit in variants:
            edges = [
                replace(part, coefs=part.coefs * factors[part.owners, :, -part.coefs.shape[2] :])
                for part in fit.edges
            ]
            tables = self._profiles.tables(fit.n_profiles, edges)
            damped.append((share, _VariantFit(fit.n_profiles, edges, tables)))
        return self._mean(damped, settings)

    def _weighted_variants(self, settings: ShrunkAutoregression) -> list[tuple[float, _VariantFit]]:
        shares = enumerate(settings.profile_weights)
        return [(share, self._variant(v, settings)) for v, share in shares if share]

    def _mean(
        self, variants: list[tuple[float, _VariantFit]], settings: ShrunkAutoregression
    ) -> Autoregression:
        parts = [(share, part) for share, fit in variants for part in fit.edges]
        lags = _mean_lags(self._blank, parts)
        tables = np.sum([share * fit.tables for share, fit in variants], axis=0)
        periodic = PeriodicIntercept(np.array(settings.seasons, np.int64), tables)
        return Autoregression(lags, np.zeros((*lags.intercepts.shape, 0), np.float16), periodic)

    def _variant(self, n_profiles: int, settings: ShrunkAutoregression) -> _VariantFit:
        key = settings.own(n_profiles)

        def fit() -> _VariantFit:
            batch, own = self._profiles.without(n_profiles), self._own_lags(key)
            rows = np.arange(len(batch.ends))
            edges = [Edges(rows, rows, own.coefs, own.intercepts)]
            if np.isfinite(settings.cross_penalty) and batch.sizes.max() > 1:
                edges += self._other_lags(key, batch, settings)
            return _VariantFit(n_profiles, edges, self._profiles.tables(n_profiles, edges))

        return self._variants.get((key, settings.cross_penalty), fit)

    def _regression(self, count: int) -> OwnRegression:
        def moments() -> OwnRegression:
            batch, usable = self._profiles.without(count), self._profiles.usable_lags(count)
            return OwnRegression(batch, usable, self._intercept, self._clips)

        return self._regressions.get(count, moments)

    def _own_lags(self, key: OwnSettings) -> OwnFit:
        known = None if self._panel is None else self._panel[key.n_profiles]
        return self._own.get(
            key, lambda: self._regression(key.n_profiles).fit(key, known, self._rough)
        )

    def _other_lags(
        self, key: OwnSettings, batch: Batch, settings: ShrunkAutoregression
    ) -> list[Edges]:
        leads, rest = self._leads.get(key, lambda: fit_leads(batch, self._own_lags(key).residuals))
        n_lags = self._profiles.usable_lags(key.n_profiles).sum(1)
        variance = self._regression(key.n_profiles).variance
        cross = fit_cross(
            batch,
            rest,
            variance,
            n_lags,
            CrossSettings(settings.cross_penalty, settings.robust),
            rough=self._rough,
        )
        return [part for part in (leads, cross) if part and len(part.owners)]


def _mean_lags(blank: Var, parts: list[tuple[float, Edges]]) -> Var:
    n = len(blank.mean)
    keys = np.unique(np.concatenate([part.owners * n + part.sources for _, part in parts]))
    coefs = np.zeros((len(keys), len(blank.ahead), len(blank.lags)))
    for share, part in parts:
        where = np.searchsorted(keys, part.owners * n + part.sources)
        coefs[where, :, -part.coefs.shape[2] :] += share * part.coefs
    first = np.repeat(bounds_of(blank.sizes)[:-1], blank.sizes)
    return replace(
        blank,
        n_edges=np.bincount(keys // n, minlength=n),
        partners=keys % n - first[keys // n],
        coefs=coefs,
        intercepts=np.sum([share * part.intercepts for share, part in parts], axis=0),
    )
