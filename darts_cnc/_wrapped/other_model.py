"""The other model of a blend: the `TimeSeries` that it sees, and its forecasts."""

import copy
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import ForecastingModel
from scipy.special import ndtri

from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import TINY, groups
from darts_cnc._numerics.records import Floats
from darts_cnc._panel.covariates import PAST, ExogenousSource
from darts_cnc._runtime.call import Options
from darts_cnc._wrapped import deep
from darts_cnc._wrapped.deep import blaming
from darts_cnc._wrapped.inspecting import (
    LOCATION_SCALE,
    QUANTILES,
    likelihood_of,
    takes_standardised,
)

_ORIGIN = 1 << 20  # its place on an integer index


@dataclass(frozen=True)
class FeedConstants:
    """How the other model is fed. A fitted one keeps its own."""

    recent: int = 128  # steps, which give a level and a scale
    largest: float = 30.0  # standardised value
    # An objective for counts is trained on standardised values with this mean and deviation.
    counts: tuple[float, ...] = (100.0, 10.0)
    most_together: int = 32  # A larger cluster is read in parts, since attention is quadratic.
    samples: int = 256  # whose mean is the forecast, where no parameter of the likelihood is


FEED = FeedConstants()


@dataclass(frozen=True)
class Scaling:
    level: np.ndarray
    scale: np.ndarray
    largest: float

    @staticmethod
    def of(windows: np.ndarray, constants: FeedConstants) -> "Scaling":
        """Return (n, 1) what an AR(1) of the recent steps of windows forecasts, and its error.

        For noise that is the mean and the deviation. For a random walk it is the last value and
        the size of a step, which spares trees from having to learn to repeat a value.
        """
        recent = np.ma.masked_invalid(windows[:, -constants.recent :].astype(float))
        moments = recent.mean(1), recent.var(1), (np.ma.diff(recent) ** 2).mean(1)
        mean, variance, change = (one.filled(0)[:, None] for one in moments)
        slope = (1 - change / (2 * variance + TINY)).clip(0)
        level = mean + slope * np.nan_to_num(windows[:, -1:] - mean)
        return Scaling(level, np.sqrt(variance * (1 - slope**2)), constants.largest)

    def apply(self, values: np.ndarray) -> np.ndarray:
        scale = np.where(self.scale > 0, self.scale, np.inf)
        return np.clip((values - self.level) / scale, -self.largest, self.largest)


@dataclass(frozen=True)
class Feed:
    """It lays series and their covariates before one model."""

    model: ForecastingModel
    source: ExogenousSource
    usual: dict[str, np.ndarray]  # by each kind of covariates that it reads: what fills a gap
    constants: FeedConstants = FEED

    def to_model(self, values: np.ndarray) -> np.ndarray:
        if self._takes_any:
            return values
        return np.maximum(np.rint(self.constants.counts[0] + self.constants.counts[1] * values), 1)

    def from_model(self, values: np.ndarray) -> np.ndarray:
        return (
            values
            if self._takes_any
            else (values - self.constants.counts[0]) / self.constants.counts[1]
        )

    def series(self, values: np.ndarray, origin: int, after: int = 0) -> TimeSeries:
        """Build a series from values (components, steps), which end so long ``after`` an origin."""
        return self._built(values, origin, after, _names(len(values)))

    def covariates(
        self, slots: np.ndarray, origins: np.ndarray, back: np.ndarray, ahead: int
    ) -> dict[str, list[TimeSeries]]:
        """Build the covariates of series that reach ``back`` from their origins.

        Past covariates are held from the origin on, whatever is known of them.
        """
        traits = Traits.of(self.model)
        found: dict[str, list[TimeSeries]] = {}
        for kind, usual in self.usual.items():
            given = self.source.covariates[kind]
            low, high = traits.reach(kind) or (0, 0)
            after = ahead + max(high, 0) + 1
            found[kind] = []
            for row, origin, count in zip(self.source.rows[slots], origins, back - min(low, 0)):
                values = given.stretches(row[None], (origin - count)[None], count + after)[0]
                if kind == PAST:
                    values[:, count:] = values[:, count - 1, None]
                values = np.where(np.isnan(values), usual[:, None], values)
                found[kind].append(self._built(values, origin, after, pd.Index(given.names)))
        return found

    @property
    def _takes_any(self) -> bool:
        return deep.is_pretrained(self.model) or takes_standardised(self.model)

    def _built(self, values: np.ndarray, origin: int, after: int, names: pd.Index) -> TimeSeries:
        """Build a series. Only encoders need its dates, which may lie out of range."""
        count = values.shape[1]
        if self.model.add_encoders:
            index = self.source.clock.index(int(origin) + after - count, count)
        else:
            index = pd.RangeIndex(_ORIGIN + after - count, _ORIGIN + after)
        values = np.ascontiguousarray(values.T, deep.input_dtype(self.model))
        return TimeSeries(index, values, components=names, copy=False)


def _names(width: int) -> pd.Index:
    return pd.Index([f"adjusted_{k}" for k in range(width)])


_SMALL_AT_ONCE = 1000  # series in one task, for a model that is not pretrained


class OtherForecast(NamedTuple):
    """What the other model makes of its context, as (n, origins, horizon). NaN is no forecast."""

    centres: np.ndarray
    spreads: np.ndarray | None  # half the width of its 80% interval, if it has one


class Query(NamedTuple):
    """Forecasts to make. A slot is one series at one origin."""

    windows: np.ndarray  # (slots, steps) of the history that the model reads
    origins: np.ndarray  # (slots,)
    teams: np.ndarray  # (slots,) equal for those that are read together; -1 for no forecast
    source: ExogenousSource  # with a row for each slot

    def take(self, slots: np.ndarray) -> "Query":
        source = replace(self.source, rows=self.source.rows[slots])
        return Query(self.windows[slots], self.origins[slots], self.teams[slots], source)


def teams_of(sizes: np.ndarray, most: int) -> np.ndarray:
    """Number the members of clusters, alike for those that are read together."""
    counts = -(-sizes // most)
    starts = np.cumsum(sizes) - sizes
    ranks = np.arange(sizes.sum()) - starts.repeat(sizes)
    within = ranks * counts.repeat(sizes) // sizes.repeat(sizes)
    return (np.cumsum(counts) - counts).repeat(sizes) + within


@dataclass(frozen=True)
class OtherModel:
    model: deep.Carried | None  # None if it has no share, and in a part of a Dask model
    usual: dict[str, Annotated[Floats, "components"]]  # as in `Feed`
    constants: FeedConstants = FEED

    @property
    def most_at_once(self) -> float:
        if self.model is None:
            return np.inf
        model = deep.unpacked(self.model)
        if deep.is_pretrained(model):
            return max(deep.MOST_AT_ONCE, model.batch_size)
        return _SMALL_AT_ONCE

    def forecast(self, query: Query, count: int, options: Options | None = None) -> OtherForecast:
        """Forecast so many steps, as from one origin for each slot."""
        assert self.model is not None
        model = deep.unpacked(self.model)
        slots = np.flatnonzero(query.teams >= 0)
        found = np.full((2, len(query.teams), count), np.nan)
        scaling = None
        if not deep.is_pretrained(model):
            scaling = Scaling.of(query.windows, self.constants)
            query = query._replace(windows=scaling.apply(query.windows))
        teams = [slots[one] for one in groups(slots if scaling else query.teams[slots])]
        with blaming("the blend"), deep.quietly(model), np.errstate(all="ignore"):
            for alike in groups(np.array([len(team) for team in teams])):
                which = np.array([teams[k] for k in alike])
                run = _TeamRun(
                    Feed(model, query.source, self.usual, self.constants),
                    query,
                    which,
                    options or {},
                )
                found[:, which] = run.forecast(count)
        centres, spreads = np.where(np.isfinite(found), found, np.nan)
        if scaling:
            centres = scaling.level + scaling.scale * centres
            spreads = scaling.scale * spreads
        has_spreads = likelihood_of(model) in QUANTILES
        return OtherForecast(centres[:, None], spreads[:, None] if has_spreads else None)


class _TeamRun:
    """The forecasts of some teams (teams, width) of one size, on a copy of the model."""

    def __init__(
        self,
        feed: Feed,
        query: Query,
        slots: np.ndarray,
        options: Options,
    ) -> None:
        self._feed = feed
        self._traits = Traits.of(feed.model)
        self._slots = slots
        self._origins = query.origins[slots[:, 0]]
        self._options = {"show_warnings": False} | options
        windows = query.windows[slots]
        longest = windows.shape[2] - int(np.isfinite(windows).any((0, 1)).argmax())
        lacking = max(self._traits.lookback - longest, 0)
        windows = np.pad(
            windows[..., -longest:], [(0, 0), (0, 0), (lacking, 0)], constant_values=np.nan
        )
        # A pretrained model takes NaN before a series' start. For others it stands at its mean.
        self._windows = windows if deep.is_pretrained(feed.model) else np.nan_to_num(windows)
        self._windows = self._feed.to_model(self._windows)

    def forecast(self, count: int) -> np.ndarray:
        """Return the centres and the spreads, as (2, teams, width, count)."""
        kind = likelihood_of(self._feed.model)
        found = np.full((2, *self._slots.shape, count), np.nan)
        if kind is None:
            found[0] = self._predict(self._windows, 0, count)[..., 0]
        elif kind not in (*QUANTILES, *LOCATION_SCALE, "poisson"):
            with deep.DRAWING:
                samples = {"num_samples": self._feed.constants.samples, "random_state": 0}
                found[0] = self._predict(self._windows, 0, count, **samples).mean(3)
        else:  # Darts gives parameters for one chunk, so the centres are fed back here.
            chunk = self._traits.chunk or count
            for done in range(0, count, chunk):
                windows = np.concatenate([self._windows, found[0, ..., :done]], 2)
                steps = min(chunk, count - done)
                made = self._predict(windows, done, steps, predict_likelihood_parameters=True)
                centres, spreads = _summary(self._feed.model, made)
                found[0, ..., done : done + steps] = centres
                found[1, ..., done : done + steps] = np.nan if done else spreads
        found[0] = self._feed.from_model(found[0])
        return found

    def _predict(self, windows: np.ndarray, done: int, count: int, **how: object) -> np.ndarray:
        """Return (teams, width, count, samples or parameters), after so many steps are ``done``."""
        feed = self._feed
        teams, width = self._slots.shape
        model = self._feed.model
        windows = windows[..., -self._traits.window :]
        options = self._options | how
        series = [feed.series(one, origin, done) for one, origin in zip(windows, self._origins)]
        back = np.full(teams, max(windows.shape[2] - done, 1))
        covariates = feed.covariates(self._slots[:, 0], self._origins, back, done + count)
        if deep.is_pretrained(model):
            options = {"batch_size": max(model.batch_size // width, 1)} | options
            model = deep.twin(model, width=width, steps=windows.shape[2])
        else:
            model = deep.twin(model) if deep.is_torch(model) else copy.copy(model)
        made = model.predict(count, series, **covariates, **options)
        values = np.array([one.all_values(copy=False) for one in made])
        return values.reshape(teams, count, width, -1).swapaxes(1, 2)


def _summary(model: ForecastingModel, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre that parameters (..., k) give, and half the width of the 80% interval."""
    if likelihood_of(model) not in QUANTILES:
        return parameters[..., 0], np.nan * parameters[..., 0]
    levels = np.sort(model.likelihood.quantiles)
    quantiles = np.sort(parameters)
    low, middle, high = (np.abs(levels - level).argmin() for level in (0.1, 0.5, 0.9))
    # Other levels than the deciles are scaled as a normal distribution's would be.
    factor = ndtri(0.9) / ((ndtri(levels[high]) - ndtri(levels[low])) or np.nan)
    return quantiles[..., middle], factor * (quantiles[..., high] - quantiles[..., low])
