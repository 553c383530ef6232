"""Each series' error model, from the errors that its fit leaves in its own history."""

import numpy as np

from darts_cnc._selection.replay import Replay, SampleFit
from darts_cnc._selection.subsets import GOLDEN
from darts_cnc._uncertainty.error_model import Calibration, ErrorModel, root_link
from darts_cnc._uncertainty.growth import ErrorGrowth, measured_steps
from darts_cnc._uncertainty.means import EXACT, OUTLIER, TINY, counted, row_means
from darts_cnc._uncertainty.noise import Noise
from darts_cnc._uncertainty.phases import cycles_of, factors_at
from darts_cnc._uncertainty.surges import SURGE, Surges
from darts_cnc._uncertainty.volatility import change_lag, changes
from darts_cnc._uncertainty.zeros import Zeros

_MOST_STEPS, _MOST_ORIGINS = 2000, 24  # limits on work
_LEAST_PANEL_ORIGINS, _LEAST_OWN_ORIGINS = 8, 4  # A series' own growth is shrunk by its noise.
_HALF_LIVES, _LEAST_HALF_LIFE = 3, 8  # The weights halve so often in a history, but no faster.


class InSampleErrors:
    """The errors of a fit on the steps that it has learned from."""

    def __init__(self, fit: SampleFit) -> None:
        self._fit, sample, parts = fit, fit.sample, fit.parts
        self.link = root_link(parts.adjustment.effects.link, parts.floors == 0)
        self._values = np.where(sample.context.weights > 0, parts.data.values, np.nan)
        self._lengths = (sample.lengths - sample.held_out).clip(0, _MOST_STEPS)

        ages = sample.known - 1 - np.arange(sample.values.shape[1])
        half_lives = np.maximum(self._lengths / _HALF_LIVES, _LEAST_HALF_LIFE)
        distinct, which = np.unique(half_lives, return_inverse=True)
        self._weights = (0.5 ** (ages.clip(0) / distinct[:, None]) * (ages >= 0))[which]

    def model(
        self, fits: np.ndarray, season: int, horizon: int, prior: ErrorModel | Calibration
    ) -> ErrorModel:
        """Fit the error model, given the linked one-step ``fits``.

        If the prior is only a calibration, the sample stands for the panel.
        """
        sample, parts = self._fit.sample, self._fit.parts
        panel = prior if isinstance(prior, ErrorModel) else None
        last = np.s_[:, max(sample.known - _MOST_STEPS, 0) : sample.known]
        weights, values = self._weights[last], self._values[last]
        fits = parts.adjustment.in_units(fits[last].copy(), parts.floors)
        never_negative = np.where(parts.floors[:, None] == 0, values, np.nan)
        zeros = Zeros.of(never_negative, fits, weights, panel.zeros if panel else None)
        errors, centres = self._errors(values, fits, zeros)
        cycles = [(phases[last], k) for phases, k in cycles_of(sample.context.dates, season)]
        noise = Noise.of(errors, centres, weights, cycles, panel.noise if panel else None)
        scales = noise.at(centres.astype(np.float32))
        surges = errors > scales * (SURGE * factors_at(noise.phases, cycles)) + EXACT
        surges &= never_negative > fits
        if len(rows := np.flatnonzero(surges.any(1))):
            errors[surges] = np.nan
            own = [(one if len(one) == 1 else one[rows], count) for one, count in cycles]
            calm = Noise.of(errors[rows], centres[rows], weights[rows], own, noise)
            noise.sizes[rows] = calm.sizes
            scales[rows] = noise.take(rows).at(centres[rows])
        usual = row_means(*counted(np.minimum(errors / (scales + TINY), OUTLIER), weights))

        batch, scale = self._fit.remainder.batch, self._fit.remainder.scale[:, None]
        remainder = np.where(batch.inside[last], batch.values[last] * scale, np.nan)
        lag = change_lag(season, -sample.lags[0])
        return ErrorModel(
            season=season,
            calibration=prior.calibration if isinstance(prior, ErrorModel) else prior,
            zeros=zeros,
            noise=noise,
            surges=Surges.of(never_negative, fits, surges),
            growth=self._growth(horizon, zeros, noise, usual, panel.growth if panel else None),
            usual_changes=row_means(*counted(changes(remainder, lag), weights[:, lag:])),
        )

    def _errors(
        self, values: np.ndarray, forecasts: np.ndarray, zeros: Zeros
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the absolute errors of the roots of all sales, and the centres they are from."""
        centres = self.link.transform(zeros.sales(forecasts)[1])
        return np.abs(self.link.transform(zeros.hidden(values)) - centres), centres

    def _growth(
        self, horizon: int, zeros: Zeros, noise: Noise, usual: np.ndarray, prior: ErrorGrowth | None
    ) -> ErrorGrowth:
        """Forecast from origins that follow from the panel's length alone, and meet all phases."""
        sample, n = self._fit.sample, len(usual)
        length = min(sample.context.length - sample.held_out, _MOST_STEPS)
        span = max(length + sample.lags[0], length // 2, 1)
        least = _LEAST_OWN_ORIGINS if prior else _LEAST_PANEL_ORIGINS
        shares = np.arange(1, np.clip(span // horizon, least, _MOST_ORIGINS) + 1) * GOLDEN % 1
        columns = sample.known - 1 - (shares * span).astype(np.int64) - sample.ahead[0]
        replay = Replay(sample, np.unique(columns.clip(0)), horizon)
        steps = measured_steps(horizon)
        forecasts = replay.forecasts(self._fit)[..., steps - 1].reshape(n, -1)
        truth = self._values[:, replay.future[:, steps - 1].ravel()]
        errors, centres = self._errors(truth, forecasts, zeros)
        scales = noise.at(centres.astype(np.float32)) * usual[:, None]
        ratios = np.divide(errors, scales, out=np.full(errors.shape, np.nan), where=scales > EXACT)
        firsts = replay.future[:, 0]
        weights = (self._weights[:, firsts] * sample.preceded_by(1)[:, firsts])[..., None] ** 0.5
        weights = weights * (replay.targets[:, steps - 1] < sample.known)
        return ErrorGrowth.of(ratios.reshape(weights.shape), steps, weights, self._lengths, prior)
