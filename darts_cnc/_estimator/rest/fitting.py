"""The autoregression for given settings: remove profiles, fit the lags, average, stabilise."""

from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._estimator.rest.autoregression import Autoregression
from darts_cnc._estimator.rest.errors import last_errors
from darts_cnc._estimator.rest.leads import fit_leads
from darts_cnc._estimator.rest.links import Links
from darts_cnc._estimator.rest.own_lags import OwnFit, OwnRegression, OwnSettings
from darts_cnc._estimator.rest.partners import fit_cross
from darts_cnc._estimator.rest.profiles import PeriodicIntercept, Profiles
from darts_cnc._estimator.rest.scaling import ScaledBatch
from darts_cnc._estimator.settings import Settings
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.stability import largest_roots
from darts_cnc._linear.var import Var
from darts_cnc._runtime.memo import Memo


def fit_rest(
    scaled: ScaledBatch,
    settings: Settings,
    panel: np.ndarray,
    n_errors: int,
    most_sum: float,
) -> Autoregression:
    """The stable fit, with its last errors."""
    model = Estimator(scaled, settings, 0, panel).stable_fit(settings, most_sum)
    return replace(model, errors=last_errors(model, scaled.batch, n_errors)) if n_errors else model


@dataclass(frozen=True)
class _VariantFit:
    n_profiles: int
    links: list[Links]
    tables: np.ndarray


class Estimator:
    """Fits one scaled batch, and keeps every partial result that other settings can reuse.

    Variant v is the model of the series with their first v seasonal profiles removed.
    """

    def __init__(
        self,
        scaled: ScaledBatch,
        settings: Settings,
        held_out: int = 0,
        panel: np.ndarray | None = None,
        rough: bool = False,
    ) -> None:
        """All settings that it fits must agree with these in ``seasons`` and ``intercept``.

        A ``rough`` fit takes one step toward the robust loss, which is enough to compare settings.
        """
        self._rough = rough
        self.scaled, self._panel, self._intercept = scaled, panel, settings.intercept
        batch = scaled.batch.without_last(held_out) if held_out else scaled.batch
        self._profiles = Profiles(batch, settings.seasons, settings.intercept)
        self._regressions: Memo[OwnRegression] = Memo()
        self._own: Memo[OwnFit] = Memo()
        self._leads: Memo[tuple[Links, np.ndarray]] = Memo()
        self._variants: Memo[_VariantFit] = Memo()

    def fit(self, settings: Settings) -> Autoregression:
        """The weighted average of the variants' one-step models, as yet without errors."""
        return self._mean(self._weighted_variants(settings), settings)

    def panel_lags(self, settings: Settings) -> np.ndarray:
        """(variants, H, p), with the batch standing for the panel. Zero where not in use."""
        batch = self.scaled.batch
        found = np.zeros((len(settings.profile_weights), len(batch.ahead), len(batch.lags)))
        for variant in np.flatnonzero(settings.profile_weights).tolist():
            panel = self._own_lags(OwnSettings.of(variant, settings)).panel
            found[variant, :, -panel.shape[1] :] = panel
        return found

    def stable_fit(self, settings: Settings, most_sum: float) -> Autoregression:
        """With no root above 1, and own lags that add up to about ``most_sum`` at most.

        Lag l is divided by ``r ** l``, which divides every root by r.
        """
        variants = self._weighted_variants(settings)
        model = self._mean(variants, settings)
        owners, sources = model.lags.links()
        excess = model.lags.coefs[owners == sources, 0].sum(1) / most_sum
        if (roots := np.maximum(largest_roots(model.lags), excess)).max() <= 1:
            return model
        factors = roots[:, None, None] ** (model.lags.lags - model.lags.ahead[:, None])
        damped = []
        for share, fit in variants:
            links = [
                replace(part, coefs=part.coefs * factors[part.owners, :, -part.coefs.shape[2] :])
                for part in fit.links
            ]
            tables = self._profiles.tables(fit.n_profiles, links)
            damped.append((share, _VariantFit(fit.n_profiles, links, tables)))
        return self._mean(damped, settings)

    def _weighted_variants(self, settings: Settings) -> list[tuple[float, _VariantFit]]:
        shares = enumerate(settings.profile_weights)
        return [(share, self._variant(v, settings)) for v, share in shares if share]

    def _mean(
        self, variants: list[tuple[float, _VariantFit]], settings: Settings
    ) -> Autoregression:
        parts = [(share, part) for share, fit in variants for part in fit.links]
        lags = _mean_lags(self.scaled.blank, parts)
        tables = np.sum([share * fit.tables for share, fit in variants], axis=0)
        periodic = PeriodicIntercept(np.array(settings.seasons, np.int64), tables)
        return Autoregression(lags, periodic, np.zeros((*lags.intercepts.shape, 0), np.float16))

    def _variant(self, n_profiles: int, settings: Settings) -> _VariantFit:
        key = OwnSettings.of(n_profiles, settings)

        def fit() -> _VariantFit:
            batch, own = self._profiles.without(n_profiles), self._own_lags(key)
            rows = np.arange(len(batch.ends))
            links = [Links(rows, rows, own.coefs, own.intercepts)]
            if np.isfinite(settings.cross_penalty) and batch.sizes.max() > 1:
                links += self._other_lags(key, batch, settings)
            return _VariantFit(n_profiles, links, self._profiles.tables(n_profiles, links))

        return self._variants.get((key, settings.cross_penalty), fit)

    def _regression(self, count: int) -> OwnRegression:
        def moments() -> OwnRegression:
            batch, usable = self._profiles.without(count), self._profiles.usable_lags(count)
            return OwnRegression(batch, usable, self._intercept, self.scaled.clips)

        return self._regressions.get(count, moments)

    def _own_lags(self, key: OwnSettings) -> OwnFit:
        known = None if self._panel is None else self._panel[key.n_profiles]
        return self._own.get(
            key, lambda: self._regression(key.n_profiles).fit(key, known, self._rough)
        )

    def _other_lags(self, key: OwnSettings, batch: Batch, settings: Settings) -> list[Links]:
        leads, rest = self._leads.get(key, lambda: fit_leads(batch, self._own_lags(key).residuals))
        n_lags = self._profiles.usable_lags(key.n_profiles).sum(1)
        variance = self._regression(key.n_profiles).variance
        cross = fit_cross(batch, rest, variance, n_lags, settings, rough=self._rough)
        return [part for part in (leads, cross) if part and len(part.owners)]


def _mean_lags(blank: Var, parts: list[tuple[float, Links]]) -> Var:
    n = len(blank.mean)
    keys = np.unique(np.concatenate([part.owners * n + part.sources for _, part in parts]))
    coefs = np.zeros((len(keys), len(blank.ahead), len(blank.lags)))
    for share, part in parts:
        where = np.searchsorted(keys, part.owners * n + part.sources)
        coefs[where, :, -part.coefs.shape[2] :] += share * part.coefs
    first = np.repeat(bounds_of(blank.sizes)[:-1], blank.sizes)
    return replace(
        blank,
        n_links=np.bincount(keys // n, minlength=n),
        partners=keys % n - first[keys // n],
        coefs=coefs,
        intercepts=np.sum([share * part.intercepts for share, part in parts], axis=0),
    )
