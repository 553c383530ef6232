"""The panel's part of the spread, from a fit that has not seen the end of the training data."""

from dataclasses import replace

import numpy as np

from darts_cnc._adjustment.sample import Sample
from darts_cnc._selection.holdout import LONGEST, planned_horizon
from darts_cnc._selection.replay import SampleFit
from darts_cnc._selection.settings import Settings
from darts_cnc._uncertainty.drifting import ASSUMED, drift_of
from darts_cnc._uncertainty.error_model import Calibration, ErrorModel
from darts_cnc._uncertainty.growth import knots_to
from darts_cnc._uncertainty.means import blur, hats
from darts_cnc._uncertainty.measuring import InSampleErrors
from darts_cnc._uncertainty.noise import EXACT
from darts_cnc._uncertainty.tails import CENTRAL, WIDE, Tails
from darts_cnc._uncertainty.trial import PRIOR, Trial, correlation

_HORIZONS = 24, 168  # for steps within a day, or undated ones
_LONG_HORIZON, _VALUES, _LEAST_CLUSTERS = 100, 100_000, 4
# What is assumed without held-out errors: the 80% interval over the mean error, and 95% over 80%.
_CORRECTION, _RATIO = np.log(1.6), 1.7
_NARROWING_PRIOR = 25 * PRIOR


def panel_error_model(sample: Sample, settings: Settings, point: str) -> ErrorModel:
    """Of no series: only the panel's part is kept."""
    length, season = sample.context.length, (*settings.seasons, 1)[0]
    rows = min(length, sample.values.shape[1]) + sample.lags[0] - sample.ahead[-1]
    held_out = int(max(min(length // 4, rows // 2, LONGEST), 0))
    held_out *= held_out > sample.ahead[-1]
    horizon = _horizon(sample, settings.seasons, held_out or length // 2)
    sample = _thinned(sample) if horizon > _LONG_HORIZON else sample

    parts = settings.decomposed(replace(sample, held_out=held_out), point)
    remainder = parts.remainder()
    record = InSampleErrors(SampleFit(parts, remainder, settings.dynamics().fit(remainder)))
    corrections = np.full(len(knots_to(horizon)), _CORRECTION)
    assumed = Calibration(corrections, Tails.with_ratio(_RATIO), ASSUMED)
    spread = record.model(record.fit.one_step(), season, horizon, assumed)
    if held_out:
        found = _widths(trial := Trial(record, spread), assumed)
        drift = drift_of(trial, trial.distribution(found).scores(trial.truth))
        spread = replace(spread, calibration=replace(found, shocks=drift))
    return spread.take(np.arange(0))


def _thinned(sample: Sample) -> Sample:
    """Every few clusters. Else so many steps ahead would cost more than half of the whole fit."""
    sizes = sample.context.sizes
    every = min(round(sample.lengths.sum() / _VALUES), len(sizes) // _LEAST_CLUSTERS)
    return sample.take((np.arange(len(sizes)) % every == 0).repeat(sizes)) if every > 1 else sample


def _horizon(sample: Sample, seasons: tuple[int, ...], most: int) -> int:
    if sample.ahead[0]:
        return len(sample.ahead)
    wanted = planned_horizon(sample, seasons)
    if not sample.context.dates.step_days >= 1:
        wanted = int(np.clip(max((wanted, *seasons)), *_HORIZONS))
    return max(min(wanted, most), 1)


def _widths(trial: Trial, assumed: Calibration) -> Calibration:
    """At each knot the 80% interval covers 80%, and over all steps the 95% one 95%."""
    errors = np.abs(trial.distribution(assumed).errors(trial.truth))
    if not (known := ~np.isnan(errors)).any():
        return assumed
    basis = hats(trial.horizon, trial.spread.growth.knots)
    counts = np.minimum(known.sum(0) @ basis, trial.apart) / _crowding(trial, errors)
    errors, steps = errors[known], known.nonzero()[1]
    nearness = 1 / np.arange(1, trial.horizon + 1)
    (found,) = _quantiles(errors, (basis * nearness[:, None])[steps], [CENTRAL])
    blurred = blur(basis, known.sum(0) * nearness)
    shifts = np.linalg.lstsq(blurred, np.log(found.clip(0.3, 30)) * (counts > 0), 0.05)[0]

    errors /= np.exp(basis @ shifts)[steps]
    central, wide = _quantiles(errors, np.sqrt(nearness)[steps, None], [CENTRAL, WIDE])[:, 0]
    ratio = wide / central if central > EXACT else _RATIO
    ratio = _RATIO + (ratio - _RATIO) * counts[0] / (counts[0] + 5 * PRIOR)
    corrections = assumed.corrections + _shrunk(shifts, counts)
    return Calibration(corrections, Tails.with_ratio(ratio), assumed.shocks)


def _crowding(trial: Trial, errors: np.ndarray) -> float:
    """How many series count as one, because they miss their intervals together."""
    n, known = len(trial.record.floors), ~np.isnan(errors)
    missed = np.where(known, (errors > 1) - (errors[known] > 1).mean(), 0)
    return 1 + (n - 1) * max(correlation(missed.reshape(n, -1), known.reshape(n, -1), 0), 0)


def _shrunk(shifts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each knot toward their mean, and that toward zero.

    A fit seldom overstates its errors, so it takes more to narrow intervals than to widen them.
    """
    mean = counts @ shifts / (total := counts.sum())
    overall = mean * total / (total + (PRIOR if mean > 0 else _NARROWING_PRIOR))
    return overall + (shifts - mean) * counts / (counts + 2 * PRIOR)


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """(levels, k), for each column of the weights (values, k)."""
    order = values.argsort()
    totals = weights[order].cumsum(0)
    return np.array([values[order[(totals < level * totals[-1]).sum(0)]] for level in levels])
