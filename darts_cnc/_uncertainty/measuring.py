"""Each series' spread, from the errors that its fit leaves in its own history."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from darts_cnc._adjustment.decomposition import Decomposition
from darts_cnc._adjustment.link import Link
from darts_cnc._adjustment.sample import Sample
from darts_cnc._selection.replay import Replay, SampleFit
from darts_cnc._selection.subsets import GOLDEN
from darts_cnc._uncertainty.error_model import Calibration, ErrorModel, root_link
from darts_cnc._uncertainty.growth import ErrorGrowth
from darts_cnc._uncertainty.means import TINY, counted, row_means
from darts_cnc._uncertainty.noise import EXACT, OUTLIER, Noise
from darts_cnc._uncertainty.phases import cycles_of, factors_at
from darts_cnc._uncertainty.volatility import Volatility, change_lag
from darts_cnc._uncertainty.zeros import Zeros

_MOST_STEPS, _HALF_LIVES, _LEAST_HALF_LIFE = 2000, 3, 8
_ORIGINS = 12, 48
_ENOUGH_ROWS = 16  # With fewer whole rows, those that lack their distant lags count too.


@dataclass(frozen=True)
class InSampleErrors:
    """A fitted sample. Only the steps before column ``known`` are measured."""

    fit: SampleFit

    @property
    def sample(self) -> Sample:
        return self.fit.sample

    @property
    def parts(self) -> Decomposition:
        return self.fit.parts

    @property
    def known(self) -> int:
        return self.sample.known

    @property
    def floors(self) -> np.ndarray:
        return self.parts.floors

    @cached_property
    def link(self) -> Link:
        return root_link(self.parts.adjustment.effects.link, self.floors == 0)

    def model(
        self, fits: np.ndarray, season: int, horizon: int, prior: ErrorModel | Calibration
    ) -> ErrorModel:
        """``fits`` are one step ahead. Without a spread as the prior, the sample is the panel."""
        pooled = prior if isinstance(prior, ErrorModel) else None
        last = np.s_[:, max(self.known - _MOST_STEPS, 0) : self.known]
        weights, values = self._weights[last], self._values[last]
        fits = self.parts.adjustment.in_units(
            np.where(self._usable, fits, np.nan)[last].copy(), self.floors
        )
        never_negative = np.where(self.floors[:, None] == 0, values, np.nan)
        zeros = Zeros.of(never_negative, fits, weights, pooled.zeros if pooled else None)
        errors, centres = self._errors(values, fits, zeros)
        cycles = cycles_of(self.sample.context.dates, season)
        cycles = [(phases[last], count) for phases, count in cycles]
        noise = Noise.of(errors, centres, weights, cycles, pooled.noise if pooled else None)
        ratios = np.minimum(errors / (noise.at(centres) + TINY), OUTLIER)
        usual = row_means(*counted(ratios, weights))

        rest = self.fit.remainder.batch.values[last] * self.fit.remainder.scale[:, None]
        rest[~self.fit.remainder.batch.inside[last]] = np.nan
        return ErrorModel(
            season=season,
            calibration=prior.calibration if isinstance(prior, ErrorModel) else prior,
            zeros=zeros,
            noise=noise,
            growth=self._widening(horizon, zeros, noise, usual, pooled.growth if pooled else None),
            volatility=Volatility.of(
                rest,
                ratios / factors_at(noise.phases, cycles),
                weights,
                cycles,
                lag=change_lag(season, int(-self.sample.lags[0])),
                pooled=pooled.volatility if pooled else None,
            ),
        )

    @cached_property
    def _values(self) -> np.ndarray:
        return np.where(self.sample.context.weights > 0, self.parts.data.values, np.nan)

    @cached_property
    def _lengths(self) -> np.ndarray:
        held_out = self.parts.data.values.shape[1] - self.known
        return (self.sample.lengths - held_out).clip(0, _MOST_STEPS)

    @cached_property
    def _weights(self) -> np.ndarray:
        """(n, T) that fade with age."""
        ages = self.known - 1 - np.arange(self.parts.data.values.shape[1])
        half_lives = np.maximum(self._lengths / _HALF_LIVES, _LEAST_HALF_LIFE)
        distinct, which = np.unique(half_lives, return_inverse=True)
        return (0.5 ** (ages.clip(0) / distinct[:, None]) * (ages >= 0))[which]

    @cached_property
    def _usable(self) -> np.ndarray:
        """(n, T) the steps whose one-step errors count."""
        whole = self.sample.preceded_by(-self.sample.lags[0])
        few = whole[:, : self.known].sum(1, keepdims=True) < _ENOUGH_ROWS
        return whole | (few & self.sample.preceded_by(1))

    def _errors(
        self, values: np.ndarray, forecasts: np.ndarray, zeros: Zeros
    ) -> tuple[np.ndarray, np.ndarray]:
        """The absolute errors of the roots of all sales, and the centres that they are from."""
        centres = self.link.transform(zeros.sales(forecasts)[1])
        return np.abs(self.link.transform(zeros.hidden(values)) - centres), centres

    def _widening(
        self,
        horizon: int,
        zeros: Zeros,
        noise: Noise,
        usual: np.ndarray,
        pooled: ErrorGrowth | None,
    ) -> ErrorGrowth:
        """The origins follow from the panel's length alone, and fall on all phases alike."""
        sample, parts, n = self.sample, self.parts, len(usual)
        length = min(sample.context.length - parts.data.values.shape[1] + self.known, _MOST_STEPS)
        span = max(length + sample.lags[0], length // 2, 1)
        shares = np.arange(1, np.clip(2 * span // horizon, *_ORIGINS) + 1) * GOLDEN % 1
        columns = self.known - 1 - (shares * span).astype(np.int64) - sample.ahead[0]
        replay = Replay(sample, np.unique(columns.clip(0)), horizon)
        forecasts = replay.forecasts(self.fit).reshape(n, -1)
        errors, centres = self._errors(self._values[:, replay.future.ravel()], forecasts, zeros)
        scales = noise.at(centres) * usual[:, None]
        ratios = np.divide(errors, scales, out=np.full(errors.shape, np.nan), where=scales > EXACT)
        weights = (self._weights * self._usable)[:, replay.future[:, 0], None] ** 0.5
        weights = weights * (replay.targets < self.known)
        return ErrorGrowth.of(ratios.reshape(n, -1, horizon), weights, self._lengths, pooled)
