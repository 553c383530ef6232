"""The multi-step errors of a model on the end of the training data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from darts_cnc._adjustment.decomposition import Decomposition
from darts_cnc._adjustment.point import Point
from darts_cnc._adjustment.sample import Sample
from darts_cnc._linear.batch import mean_and_scale
from darts_cnc._linear.remainder import Remainder
from darts_cnc._selection.replay import Replay, SampleFit
from darts_cnc._selection.settings import Settings

LONGEST, _LEAST_ORIGINS, _LEAST_STEPS = 672, 12, 10_000
_LEAST_CHANGE = 0.1  # of a series' deviation
# By the shortest step in days, how far people plan: two months of days, a year of weeks.
_HORIZONS = ((300, 6), (80, 8), (28, 18), (7, 52), (1, 56))


def holdout_horizon(lags: np.ndarray, ahead: np.ndarray, seasons: Sequence[int] = ()) -> int:
    """For short or undated steps: one short season, but no further than the unbroken lags reach."""
    if ahead[0]:
        return len(ahead)
    unbroken = int((lags == np.arange(-len(lags), 0)).sum())
    return max(min(unbroken, 24, *seasons[:1]), len(ahead))


def planned_horizon(sample: Sample, seasons: Sequence[int]) -> int:
    days, ahead = sample.context.dates.step_days, sample.ahead
    planned = (steps for least, steps in _HORIZONS if days >= least and not ahead[0])
    return next(planned, holdout_horizon(sample.lags, ahead, seasons))


@dataclass(frozen=True)
class Window:
    """The last steps of each series, which are held out."""

    length: int
    origins: np.ndarray  # in steps after the end of what is fitted
    horizon: int  # Steps beyond the end of the data are not scored.
    season: int

    @property
    def independent(self) -> float:
        """How many origins count as distinct evidence: near ones are scored on the same steps."""
        return min(len(self.origins), 1 + 2 * self.origins[-1] / self.horizon)

    @staticmethod
    def of(sample: Sample, seasons: tuple[int, ...]) -> "Window | None":
        """None where the history is too short to judge."""
        lags, ahead = sample.lags, sample.ahead
        length = min((int(np.median(sample.lengths)) + lags[0]) // 4, LONGEST)
        if (last := length - len(ahead) - ahead[0]) < 1:
            return None
        horizon = max(min(planned_horizon(sample, seasons), length), len(ahead))
        last = max(last - horizon + len(ahead), last // 2)
        # The forecasts then cost about as much as the fit.
        steps = max(_LEAST_STEPS // len(sample.lengths), sample.values.shape[1])
        count = min(last + 1, max(_LEAST_ORIGINS, steps // horizon))
        origins = np.unique(np.linspace(0, last, count).round().astype(np.int64))
        return Window(length, origins, horizon, seasons[0] if seasons else 1)


def _typical_change(values: np.ndarray, season: int) -> np.ndarray:
    """(n,) the unit of each series' errors, so that no series' own unit sways the choice."""
    changes, known = np.abs(values[:, season:] - values[:, :-season]), 1.0 * ~np.isnan(values)
    typical = np.nansum(changes, 1) / np.maximum((changes >= 0).sum(1), 1)
    return np.maximum(typical, _LEAST_CHANGE * mean_and_scale(np.nan_to_num(values), known)[1])


@dataclass(frozen=True)
class Candidate:
    """The sample under one choice of effects and level."""

    parts: Decomposition
    remainder: Remainder
    weights: np.ndarray  # (n, origins, horizon) of the errors
    point: Point


class Holdout:
    """The forecasts that score a model."""

    def __init__(self, sample: Sample, window: Window) -> None:
        self.window, steps = window, sample.values.shape[1]
        self._replay = replay = Replay(
            sample, steps - window.length + window.origins, window.horizon
        )
        values, weights = np.nan_to_num(sample.values), sample.context.weights
        self.truth = values.take(replay.future, 1)
        self.scale = _typical_change(sample.values, window.season)[:, None]
        # Step h weighs 1 / h, so that the next week counts about as much as the next month.
        scored = replay.columns >= steps - sample.lengths[:, None] - sample.lags[0]
        self.weights = weights.take(replay.future, 1) * scored[..., None]
        self.weights *= replay.targets < steps
        self.weights /= np.arange(1, window.horizon + 1)

    def candidate(self, parts: Decomposition, closed: np.ndarray, point: Point) -> Candidate:
        """``closed`` (n, T) are the steps that need no forecast."""
        replay = self._replay
        weights = self.weights * ~closed.take(replay.future, 1) if closed.any() else self.weights
        return Candidate(parts, parts.remainder(), weights, point)

    def errors(self, candidate: Candidate, settings: Settings) -> np.ndarray:
        """(2, series, origins) of the whole horizon and of its first step.

        They are absolute for means too, which are the same fit times a factor: squares are too
        noisy to choose by. Only the mean of a slow mover is fitted, and judged, by squares.
        """
        parts, replay = candidate.parts, self._replay
        trend = replace(parts.adjustment.trend, damping=settings.trend)
        parts = replace(parts, adjustment=replace(parts.adjustment, trend=trend))
        fit = SampleFit(
            parts, candidate.remainder, settings.dynamics().rough_fit(candidate.remainder)
        )
        errors = candidate.point.apply(replay.forecasts(fit))
        errors -= self.truth
        np.abs(errors, out=errors)
        squared, weights = ~parts.data.robust, candidate.weights
        errors[squared] *= errors[squared] / self.scale[squared, None]
        losses = np.array(
            [np.einsum("noh,noh->no", errors, weights), errors[..., 0] * weights[..., 0]]
        )
        losses /= self.scale
        # Averaged over its origins, this is each series' root mean square: none drowns the others.
        losses[:, squared] /= np.sqrt(losses[:, squared].mean(2, keepdims=True) + 1e-300)
        return losses
