"""The default estimator for given settings: scale, remove profiles, fit, average."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._estimator.own_lags import OwnFit, OwnRegression
from darts_cnc._estimator.partners import Links, fit_cross, fit_leads
from darts_cnc._estimator.seasons import seasonal_profile
from darts_cnc._linear.batch import Batch, mean_and_scale
from darts_cnc._linear.kernels import lagged_sums
from darts_cnc._linear.ragged import bounds_of
from darts_cnc._linear.var import Var, unlinked

# A profile from fewer periods than this holds so much of each value's noise that lags about one
# period back would learn to undo it. They are left out of that variant.
_PERIODS_FOR_SEASONAL_LAGS = 12
_MOST_RESIDUALS = 256


@dataclass(frozen=True)
class Settings:
    """Every choice of the estimator. `ShrinkageRegressionModel` documents them."""

    sqrt: bool
    seasons: tuple[int, ...]
    profile_weights: tuple[float, ...]
    pool_penalty: float
    level_penalty: float
    robust: bool
    cross_penalty: float


@dataclass(frozen=True)
class Scaled:
    """A batch on its working scale, with the empty model that records that scale."""

    batch: Batch
    blank: Var
    exog_mean: np.ndarray  # (n, q)
    exog_scale: np.ndarray  # (n, q)

    @staticmethod
    def of(batch: Batch, sqrt: bool, seasons: Sequence[int]) -> "Scaled":
        nonnegative = batch.values.min(1) >= 0
        root = nonnegative & sqrt
        z = np.sqrt(batch.values, out=batch.values.copy(), where=root[:, None])
        mean, scale = mean_and_scale(z, batch.weights)
        z -= mean[:, None]
        z *= batch.inside / scale[:, None]
        weights = np.broadcast_to(batch.row_weights[:, None], batch.exog.shape)
        exog_mean, exog_scale = mean_and_scale(batch.exog, weights)
        exog = (batch.exog - exog_mean[..., None]) / exog_scale[..., None]
        blank = replace(
            unlinked(batch.lags, batch.ahead, batch.sizes),
            seasons=np.array([1, *seasons]),
            bounded=True,
            root=root,
            mean=mean,
            scale=scale,
            nonnegative=nonnegative,
        )
        return Scaled(replace(batch, values=z, exog=exog), blank, exog_mean, exog_scale)


class Estimator:
    """Fits one scaled batch, and keeps every partial result that other settings can reuse.

    Variant v is the model of the series with their first v seasonal profiles removed.
    """

    def __init__(self, scaled: Scaled, held_out: int = 0) -> None:
        self.scaled = scaled
        self.batch = scaled.batch.without_last(held_out) if held_out else scaled.batch
        self.seasons = scaled.blank.seasons[1:].tolist()
        self._departures = [self.batch.values]
        self._profiles: list[np.ndarray] = []
        self._regressions: dict[int, OwnRegression] = {}
        self._own: dict[tuple, OwnFit] = {}
        self._leads: dict[tuple, tuple[Links, np.ndarray]] = {}
        self._terms: dict[tuple, tuple[list[Links], np.ndarray]] = {}

    def fit(self, settings: Settings) -> Var:
        """The weighted average of the variants' one-step models."""
        blank, n = self.scaled.blank, len(self.batch.ends)
        parts: list[tuple[float, Links]] = []
        tables, exog = np.zeros(()), np.zeros(())
        for variant, share in enumerate(settings.profile_weights):
            if share:
                key = (variant, settings.pool_penalty, settings.level_penalty, settings.robust)
                links, table = self._variant(key, settings.cross_penalty)
                parts += [(share, part) for part in links]
                tables, exog = tables + share * table, exog + share * self._own[key].exog

        keys = np.unique(np.concatenate([part.owners * n + part.sources for _, part in parts]))
        coefs = np.zeros((len(keys), len(blank.ahead), len(blank.lags)))
        for share, part in parts:
            where = np.searchsorted(keys, part.owners * n + part.sources)
            coefs[where, :, -part.coefs.shape[2] :] += share * part.coefs
        exog = exog / self.scaled.exog_scale[:, None]
        tables[..., 0] -= np.einsum("nhq,nq->nh", exog, self.scaled.exog_mean)
        first = np.repeat(bounds_of(blank.sizes)[:-1], blank.sizes)
        return replace(
            blank,
            n_links=np.bincount(keys // n, minlength=n),
            partners=keys % n - first[keys // n],
            coefs=coefs,
            intercepts=tables,
            exog=exog,
        )

    def _variant(self, key: tuple, cross_penalty: float) -> tuple[list[Links], np.ndarray]:
        if (key, cross_penalty) not in self._terms:
            variant, pool_penalty, level_penalty, robust = key
            regression = self._regression(variant)
            if key not in self._own:
                self._own[key] = regression.fit(pool_penalty, level_penalty, robust)
            own, rows = self._own[key], np.arange(len(self.batch.ends))
            batch = replace(self.batch, values=self._departures[variant])
            parts = [Links(rows, rows, own.coefs, own.intercepts)]
            if np.isfinite(cross_penalty) and batch.sizes.max() > 1:
                if key not in self._leads:
                    self._leads[key] = fit_leads(batch, own.residuals)
                leads, rest = self._leads[key]
                n_lags = self._usable_lags(variant).sum(1)
                cross = fit_cross(batch, rest, regression.variance, n_lags, cross_penalty, robust)
                parts += [part for part in (leads, cross) if part and len(part.owners)]
            self._terms[key, cross_penalty] = parts, self._tables(variant, parts)
        return self._terms[key, cross_penalty]

    def _regression(self, variant: int) -> OwnRegression:
        batch = self.batch
        while len(self._profiles) < variant:
            season, x = self.seasons[len(self._profiles)], self._departures[-1]
            profile = seasonal_profile(x, batch.weights, batch.lengths, season)
            self._departures.append(
                x - profile[:, np.arange(-x.shape[1], 0) % season] * batch.inside
            )
            by_clock = (np.arange(season) - batch.ends[:, None]) % season
            self._profiles.append(np.take_along_axis(profile, by_clock, 1))
        if variant not in self._regressions:
            self._regressions[variant] = OwnRegression(
                replace(batch, values=self._departures[variant]), self._usable_lags(variant)
            )
        return self._regressions[variant]

    def _usable_lags(self, variant: int) -> np.ndarray:
        """(n, p) which lags each series keeps in this variant."""
        season = self.seasons[variant - 1] if variant else 0
        few_periods = self.batch.lengths < _PERIODS_FOR_SEASONAL_LAGS * season
        return ~(few_periods[:, None] & (-self.batch.lags >= max(0.75 * season, 2)))

    def _tables(self, variant: int, parts: list[Links]) -> np.ndarray:
        """Periodic intercepts: the profile at the target, less what the lags add of it."""
        ahead = self.batch.ahead
        tables = [np.sum([part.intercepts for part in parts], axis=0)[..., None]]
        for k, season in enumerate(self.seasons):
            table = np.zeros((len(self.batch.ends), len(ahead), season))
            if k < variant:
                profile = self._profiles[k]
                table += profile[:, (ahead[:, None] + np.arange(season)) % season]
                twice = np.tile(profile, 2)
                for part in parts:
                    starts, lags = 0 * part.owners, self.batch.lags[-part.coefs.shape[2] :] % season
                    lagged_sums(-part.coefs, part.owners, part.sources, starts, lags, twice, table)
            tables.append(table)
        return np.concatenate(tables, axis=2)


def residual_count(typical_rows: int) -> int:
    """How many last steps are held out for the residuals behind the prediction intervals."""
    return int(np.clip(typical_rows // 4, 1, _MOST_RESIDUALS))


def fit_shrinkage(batch: Batch, settings: Settings, n_residuals: int) -> Var:
    """Fit on all of the batch, and once more without its last steps for honest residuals."""
    scaled = Scaled.of(batch, settings.sqrt, settings.seasons)
    var = Estimator(scaled).fit(settings)
    if not n_residuals:
        return var
    # Without even a lag window left, the in-sample errors are all there is.
    enough = batch.values.shape[1] - n_residuals > batch.ahead[-1] - batch.lags[0]
    earlier = Estimator(scaled, n_residuals).fit(settings) if enough else var
    return replace(var, residuals=_last_residuals(earlier, scaled.batch, batch.exog, n_residuals))


def _last_residuals(var: Var, batch: Batch, exog: np.ndarray, count: int) -> np.ndarray:
    """Centred one-step errors at the last origins, each in the column of its time modulo count."""
    steps = batch.values.shape[1]
    start = steps - batch.ahead[-1] - count
    columns = np.maximum(np.arange(start, start + count), 0)
    times = batch.ends[:, None] - steps + start + np.arange(count)
    fitted = np.ascontiguousarray(var.exog @ exog[:, :, columns])
    for table, season in zip(bounds_of(var.seasons), var.seasons):
        fitted += np.take_along_axis(var.intercepts, table + times[:, None] % season, 2)
    owners, sources = var.links()
    starts = start + batch.ends[owners] - batch.ends[sources]
    lagged_sums(var.coefs, owners, sources, starts, var.lags, batch.values, fitted)
    errors = batch.values[:, batch.ahead[:, None] + columns] - fitted

    targets = batch.weights[:, batch.ahead[:, None] + columns]
    known = (targets > 0).any(1) & (columns >= steps - batch.lengths[:, None] - batch.lags[0])
    for i in np.flatnonzero(~known.all(1)):
        donors = np.flatnonzero(known[i])
        if len(donors) > 1:
            errors[i][:, ~known[i]] = errors[i][:, np.resize(donors, count - len(donors))]
        else:  # No recent evidence: the series' own spread around its mean.
            errors[i] = np.resize(batch.values[i, batch.weights[i] > 0], count)
    errors -= errors.mean(2, keepdims=True)
    # The range of a small sample falls short of the range that it came from.
    errors *= 1 + 2.5 / np.maximum(known.sum(1), 2)[:, None, None]
    ring = np.take_along_axis(errors, np.argsort(times % count, axis=1)[:, None], 2)
    return np.clip(ring, -6e4, 6e4).astype(np.float16)
