"""The estimator for given settings: scale, remove profiles, fit the lags, average."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from darts_cnc._estimator.equation import TERMS, Equation
from darts_cnc._estimator.errors import last_errors
from darts_cnc._estimator.leads import fit_leads
from darts_cnc._estimator.own_lags import OwnFit, OwnRegression
from darts_cnc._estimator.partners import fit_cross
from darts_cnc._estimator.scaling import ScaledBatch
from darts_cnc._estimator.seasons import Profiles
from darts_cnc._estimator.settings import Settings
from darts_cnc._estimator.term import Links, Term, Variant
from darts_cnc._linear.batch import Batch
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.var import Var


def fit(batch: Batch, settings: Settings, n_errors: int) -> Equation:
    """Fit on all of the batch, and once more without its last steps for honest errors."""
    scaled = ScaledBatch.of(batch, settings.sqrt)
    equation = Estimator(scaled, settings.seasons).fit(settings)
    # Without even a lag window left, the in-sample errors are all there is.
    enough = batch.values.shape[1] - n_errors > batch.ahead[-1] - batch.lags[0]
    earlier = Estimator(scaled, settings.seasons, n_errors).fit(settings) if enough else equation
    standardised = replace(batch, values=scaled.batch.values)
    return replace(equation, errors=last_errors(earlier, standardised, n_errors))


class _OwnSettings(NamedTuple):
    """All that the own lags of a variant depend on."""

    n_profiles: int
    pool_penalty: float
    level_penalty: float
    robust: bool


@dataclass(frozen=True)
class _VariantFit:
    links: list[Links]
    intercepts: np.ndarray  # (n, H)
    terms: tuple[Term, ...]


class Estimator:
    """Fits one scaled batch, and keeps every partial result that other settings can reuse.

    Variant v is the model of the series with their first v seasonal profiles removed.
    """

    def __init__(self, scaled: ScaledBatch, seasons: tuple[int, ...], held_out: int = 0) -> None:
        self.scaled = scaled
        batch = scaled.batch.without_last(held_out) if held_out else scaled.batch
        self._profiles = Profiles(batch, seasons)
        self._regressions: dict[int, OwnRegression] = {}
        self._own: dict[_OwnSettings, OwnFit] = {}
        self._leads: dict[_OwnSettings, tuple[Links, np.ndarray]] = {}
        self._variants: dict[tuple[_OwnSettings, float], _VariantFit] = {}

    def fit(self, settings: Settings) -> Equation:
        """The weighted average of the variants' one-step models, as yet without errors."""
        weights = {v: share for v, share in enumerate(settings.profile_weights) if share}
        fits, shares = [self._variant(v, settings) for v in weights], list(weights.values())
        lags = _mean_lags(self.scaled.blank, fits, shares)
        terms = tuple(alike[0].mean(alike, shares) for alike in zip(*(fit.terms for fit in fits)))
        no_errors = np.zeros((*lags.intercepts.shape, 0), np.float16)
        return Equation(self.scaled.link, terms, lags, no_errors)

    def _variant(self, n_profiles: int, settings: Settings) -> _VariantFit:
        key = _OwnSettings(
            n_profiles, settings.pool_penalty, settings.level_penalty, settings.robust
        )
        if (key, settings.cross_penalty) not in self._variants:
            batch, own = self._profiles.without(n_profiles), self._own_lags(key)
            rows = np.arange(len(batch.ends))
            links = [Links(rows, rows, own.coefs, own.intercepts)]
            if np.isfinite(settings.cross_penalty) and batch.sizes.max() > 1:
                links += self._other_lags(key, batch, settings)
            coefs = own.exog / self.scaled.exog_scale[:, None]
            intercepts = np.sum([part.intercepts for part in links], axis=0)
            intercepts -= np.einsum("nhq,nq->nh", coefs, self.scaled.exog_mean)
            variant = Variant(
                batch, links, settings.seasons, self._profiles.first(n_profiles), coefs
            )
            terms = tuple(kind.of(variant) for kind in TERMS)
            self._variants[key, settings.cross_penalty] = _VariantFit(links, intercepts, terms)
        return self._variants[key, settings.cross_penalty]

    def _own_lags(self, key: _OwnSettings) -> OwnFit:
        if (count := key.n_profiles) not in self._regressions:
            batch, usable = self._profiles.without(count), self._profiles.usable_lags(count)
            self._regressions[count] = OwnRegression(batch, usable)
        if key not in self._own:
            regression = self._regressions[count]
            self._own[key] = regression.fit(key.pool_penalty, key.level_penalty, key.robust)
        return self._own[key]

    def _other_lags(self, key: _OwnSettings, batch: Batch, settings: Settings) -> list[Links]:
        if key not in self._leads:
            self._leads[key] = fit_leads(batch, self._own[key].residuals)
        leads, rest = self._leads[key]
        n_lags = self._profiles.usable_lags(key.n_profiles).sum(1)
        cross = fit_cross(batch, rest, self._regressions[key.n_profiles].variance, n_lags, settings)
        return [part for part in (leads, cross) if part and len(part.owners)]


def _mean_lags(blank: Var, fits: list[_VariantFit], shares: list[float]) -> Var:
    n = len(blank.mean)
    parts = [(share, part) for fit, share in zip(fits, shares) for part in fit.links]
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
        intercepts=np.sum([share * fit.intercepts for fit, share in zip(fits, shares)], axis=0),
    )
