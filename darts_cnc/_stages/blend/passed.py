"""The one fitted model of a blend, and its forecasts."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from darts.models.forecasting.forecasting_model import ForecastingModel
from scipy.special import ndtri

from darts_cnc._estimator.blend import OtherForecast
from darts_cnc._linear.ragged import groups
from darts_cnc._runtime.call import Options
from darts_cnc._stages import deep, pretrained
from darts_cnc._stages.blend.examples import Scaling
from darts_cnc._stages.blend.feed import Feed
from darts_cnc._stages.copies import blaming
from darts_cnc._stages.exogenous import Source
from darts_cnc._stages.objectives import LOCATION_SCALE, QUANTILES, likelihood_of
from darts_cnc._stages.traits import Traits

# Frozen: a larger cluster is read in parts, since attention costs the square of its size.
MOST_TOGETHER = 32
# Frozen: the samples whose mean is the forecast, where no parameter of the likelihood is.
_SAMPLES = 256

_SMALL_AT_ONCE = 1000  # series in one task, for a model that is not pretrained


class Query(NamedTuple):
    """Forecasts to make. A slot is one series at one origin."""

    windows: np.ndarray  # (slots, steps) of the `Context`
    origins: np.ndarray  # (slots,)
    teams: np.ndarray  # (slots,) equal for those that are read together; -1 for no forecast
    source: Source  # with a row for each slot

    def take(self, slots: np.ndarray) -> "Query":
        source = replace(self.source, rows=self.source.rows[slots])
        return Query(self.windows[slots], self.origins[slots], self.teams[slots], source)


def teams_of(sizes: np.ndarray) -> np.ndarray:
    """Number the members of clusters, alike for those that are read together."""
    counts, starts = -(-sizes // MOST_TOGETHER), np.cumsum(sizes) - sizes
    ranks = np.arange(sizes.sum()) - starts.repeat(sizes)
    within = ranks * counts.repeat(sizes) // sizes.repeat(sizes)
    return (np.cumsum(counts) - counts).repeat(sizes) + within


@dataclass(frozen=True)
class PassedModel:
    model: deep.Carried | None  # None if it has no share, and in a part of a Dask model
    usual: dict[str, np.ndarray]  # as in `Feed`

    @property
    def most_at_once(self) -> float:
        if self.model is None:
            return np.inf
        model = deep.unpacked(self.model)
        if pretrained.is_pretrained(model):
            return max(pretrained.MOST_AT_ONCE, model.batch_size)
        return _SMALL_AT_ONCE

    def forecast(self, query: Query, count: int, options: Options | None = None) -> OtherForecast:
        """Forecast so many steps, as from one origin for each slot."""
        assert self.model is not None
        model, slots = deep.unpacked(self.model), np.flatnonzero(query.teams >= 0)
        found, scaling = np.full((2, len(query.teams), count), np.nan), None
        if not pretrained.is_pretrained(model):
            scaling = Scaling.of(query.windows)
            query = query._replace(windows=scaling.apply(query.windows))
        teams = [slots[one] for one in groups(slots if scaling else query.teams[slots])]
        with blaming("the blend"), deep.quietly(model), np.errstate(all="ignore"):
            for alike in groups(np.array([len(team) for team in teams])):
                which = np.array([teams[k] for k in alike])
                run = _Run(model, self.usual, query, which, options or {})
                found[:, which] = run.forecast(count)
        centres, spreads = np.where(np.isfinite(found), found, np.nan)
        if scaling:
            centres, spreads = scaling.level + scaling.scale * centres, scaling.scale * spreads
        has_spreads = likelihood_of(model) in QUANTILES
        return OtherForecast(centres[:, None], spreads[:, None] if has_spreads else None)


class _Run:
    """The forecasts of some teams (teams, width) of one size, on a copy of the model."""

    def __init__(
        self,
        model: ForecastingModel,
        usual: dict[str, np.ndarray],
        query: Query,
        slots: np.ndarray,
        options: Options,
    ) -> None:
        self._feed, self._traits = Feed(model, query.source, usual), Traits.of(model)
        self._slots, self._origins = slots, query.origins[slots[:, 0]]
        self._options, windows = {"show_warnings": False} | options, query.windows[slots]
        longest = windows.shape[2] - int(np.isfinite(windows).any((0, 1)).argmax())
        lacking = max(self._traits.lookback - longest, 0)
        windows = np.pad(
            windows[..., -longest:], [(0, 0), (0, 0), (lacking, 0)], constant_values=np.nan
        )
        # A pretrained model takes NaN before a series' start. For others it stands at its mean.
        self._windows = windows if pretrained.is_pretrained(model) else np.nan_to_num(windows)
        self._windows = self._feed.to_model(self._windows)

    def forecast(self, count: int) -> np.ndarray:
        """Return the centres and the spreads, as (2, teams, width, count)."""
        model, kind = self._feed.model, likelihood_of(self._feed.model)
        found = np.full((2, *self._slots.shape, count), np.nan)
        if kind is None:
            found[0] = self._predict(self._windows, 0, count)[..., 0]
        elif kind not in (*QUANTILES, *LOCATION_SCALE, "poisson"):
            with deep.DRAWING:
                samples = {"num_samples": _SAMPLES, "random_state": 0}
                found[0] = self._predict(self._windows, 0, count, **samples).mean(3)
        else:  # Darts gives parameters for one chunk, so the centres are fed back here.
            for done in range(0, count, chunk := self._traits.chunk or count):
                windows = np.concatenate([self._windows, found[0, ..., :done]], 2)
                steps = min(chunk, count - done)
                made = self._predict(windows, done, steps, predict_likelihood_parameters=True)
                centres, spreads = _summary(model, made)
                found[0, ..., done : done + steps] = centres
                found[1, ..., done : done + steps] = np.nan if done else spreads
        found[0] = self._feed.from_model(found[0])
        return found

    def _predict(self, windows: np.ndarray, done: int, count: int, **how: object) -> np.ndarray:
        """Return (teams, width, count, samples or parameters), after so many steps are ``done``."""
        feed, (teams, width), model = self._feed, self._slots.shape, self._feed.model
        windows, options = windows[..., -self._traits.window :], self._options | how
        series = [feed.series(one, origin, done) for one, origin in zip(windows, self._origins)]
        back = np.full(teams, max(windows.shape[2] - done, 1))
        covariates = feed.covariates(self._slots[:, 0], self._origins, back, done + count)
        if pretrained.is_pretrained(model):
            options = {"batch_size": max(model.batch_size // width, 1)} | options
            model = pretrained.twin(model, width=width, steps=windows.shape[2])
        else:
            model = pretrained.twin(model) if deep.is_torch(model) else copy.copy(model)
        made = model.predict(count, series, **covariates, **options)
        values = np.array([one.all_values(copy=False) for one in made])
        return values.reshape(teams, count, width, -1).swapaxes(1, 2)


def _summary(model: ForecastingModel, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre that parameters (..., k) give, and half the width of the 80% interval."""
    if likelihood_of(model) not in QUANTILES:
        return parameters[..., 0], np.nan * parameters[..., 0]
    levels, quantiles = np.sort(model.likelihood.quantiles), np.sort(parameters)
    low, middle, high = (np.abs(levels - level).argmin() for level in (0.1, 0.5, 0.9))
    # Other levels than the deciles are scaled as a normal distribution's would be.
    factor = ndtri(0.9) / ((ndtri(levels[high]) - ndtri(levels[low])) or np.nan)
    return quantiles[..., middle], factor * (quantiles[..., high] - quantiles[..., low])
