"""The panel's part of the error model, calibrated on the record of held-out forecasts."""

from dataclasses import replace

import numpy as np

from darts_cnc._linear.normal_means import kept_share
from darts_cnc._selection.candidates import Candidates
from darts_cnc._selection.holdout import HeldOutForecasts
from darts_cnc._selection.replay import Replay, SampleFit
from darts_cnc._selection.settings import Settings
from darts_cnc._uncertainty.error_model import Calibration, Cases, ErrorModel, missing_steps
from darts_cnc._uncertainty.growth import hats, knots_to
from darts_cnc._uncertainty.means import EXACT, TINY
from darts_cnc._uncertainty.measuring import InSampleErrors
from darts_cnc._uncertainty.phases import cycles_of
from darts_cnc._uncertainty.tails import CENTRAL, WIDE, Tails

_HORIZONS = 24, 168  # the least and the most for steps within a day, or undated ones
# Without held-out errors, the 80% interval is this multiple of the mean absolute error, as for
# normal errors. The 95% interval is that multiple of the 80% one, where normal errors give 1.53.
_WIDTH, _RATIO = 1.6, 1.7
_PRIOR_ERRORS = 20.0  # Those assumptions are worth so many independent held-out errors.
# A fit seldom overstates its errors, so narrowing takes this many times the evidence of widening.
_NARROWING = 25
# A value may exceed its series' highest by so many times the most that a held-out one did.
_RECORDS, _HEADROOMS = 3.0, (0.1, 1.0)
_UNSEEN = 5.0  # over the count of held-out horizons: what is added, since few show few records
_GRID = np.geomspace(1e-3, 1e3, 1400)  # Counting errors in these bins is quicker than sorting them.


def panel_error_model(candidates: Candidates, settings: Settings) -> ErrorModel:
    """Return an error model of no series, which holds only the panel's part."""
    fit, sample, horizon = candidates.fit(settings), candidates.sample, candidates.horizon
    if not (sample.context.dates.step_days >= 1 or sample.ahead[0]):
        horizon = int(np.clip(max((horizon, *settings.seasons)), *_HORIZONS))
    holdout = candidates.holdout and candidates.holdout.reaching(horizon)
    horizon = holdout.horizon if holdout else max(min(horizon, sample.context.length // 2), 1)
    corrections = np.full(len(knots_to(horizon)), np.log(_WIDTH))
    calibration = Calibration(corrections, Tails.with_ratio(_RATIO))
    errors = InSampleErrors(fit)
    model = errors.model(fit.one_step(), candidates.season, horizon, calibration)
    if holdout:
        calibration = _calibrated(candidates.forecasts(fit, holdout), fit, model, errors)
    return replace(model, calibration=calibration).take(np.arange(0))


def _calibrated(
    record: HeldOutForecasts, fit: SampleFit, model: ErrorModel, errors: InSampleErrors
) -> Calibration:
    (n, origins, horizon), cases = record.truth.shape, cases_of(record, fit, model.season)
    # A series that had no errors, or no history, says nothing of how the others' grow.
    # Nor does a young one, which the final fit gives a cold start.
    judged = (model.noise.sizes > EXACT) & (model.noise.heights > 0) & ~fit.sample.young
    truth = np.where(judged[:, None, None] & (record.weights > 0), record.truth, np.nan)
    rows, truth = np.arange(n).repeat(origins), truth.reshape(-1, horizon)
    by_case, link = model.take(rows), errors.link.take(rows)
    periods = record.holdout.length / model.growth.knots  # that do not overlap

    found = by_case.distribution(cases, link)
    sizes = np.abs(found.errors(truth)).reshape(n, -1, horizon)
    surges = (found.added > 0) & (truth > found.forecasts + found.added / 2)
    surges &= found.surges.chances[:, None] > (1 - WIDE) / 2
    widths = _widths(sizes, surges.reshape(sizes.shape), model, judged.sum() * periods)
    records = np.abs(truth) / np.maximum(np.abs(found.forecasts), link.highest[:, None])
    doubt = _UNSEEN / max(judged.sum() * periods[-1], 1)
    headroom = _RECORDS * (np.fmax.reduce(records, None, initial=1) - 1) + doubt
    return replace(widths, headroom=float(np.clip(headroom, *_HEADROOMS)))


def cases_of(record: HeldOutForecasts, fit: SampleFit, season: int) -> Cases:
    sample, (n, origins, horizon) = fit.sample, record.truth.shape
    replay = Replay(sample, record.holdout.columns(sample.values.shape[1]), horizon)
    cycles = [
        (np.broadcast_to(phases, sample.values.shape)[:, replay.future].reshape(-1, horizon), count)
        for phases, count in cycles_of(sample.context.dates, season)
    ]
    return Cases(
        forecasts=record.forecasts.reshape(-1, horizon),
        cycles=cycles,
        windows=replay.windows(fit).reshape(n * origins, -1),
        missing=missing_steps(fit.parts.gappy_remainder)[:, replay.columns - 1].ravel(),
        floors=fit.parts.floors.repeat(origins),
    )


def _widths(
    errors: np.ndarray, surges: np.ndarray, model: ErrorModel, independent: np.ndarray
) -> Calibration:
    """Make the 80% interval cover 80% at each knot, and the 95% one 95% over all steps.

    ``errors`` (n, origins, horizon) are absolute, and in units of the model's 80% interval.
    ``surges`` marks those that the 95% interval reaches by their own chance, and not by its tails.
    ``independent`` says for each knot how many of them do not overlap in time.
    """
    assumed, (n, _, horizon) = model.calibration, errors.shape
    if not (known := ~np.isnan(errors)).any():
        return assumed
    # Series that miss their intervals together count as fewer, by Kish's design effect.
    missed = np.where(known, (errors > 1) - (errors[known] > 1).mean(), 0)
    squares = (missed**2).sum(0)
    pairs = np.vdot(squares, known.sum(0) - 1) + TINY
    design_effect = 1 + (n - 1) * max((missed.sum(0) ** 2 - squares).sum() / pairs, 0)
    basis, by_step = hats(horizon, model.growth.knots), known.sum((0, 1))
    counts = np.minimum(by_step @ basis, independent) / design_effect

    nearness = 1 / np.arange(1, horizon + 1)[:, None]
    (found,) = _quantiles(errors, basis * nearness, [CENTRAL])
    shifts = np.log(found.clip(0.3, 30)) * (counts > 0)

    errors = np.where(surges, np.nan, errors / np.exp(basis @ shifts))
    central, wide = _quantiles(errors, np.sqrt(nearness), [CENTRAL, WIDE])[:, 0]
    ratio = wide / central if central > _GRID[0] else _RATIO
    ratio = _RATIO + (ratio - _RATIO) * kept_share(counts[0], 5 * _PRIOR_ERRORS)
    # Each knot is shrunk toward their mean, and that toward zero.
    mean = counts @ shifts / counts.sum()
    shifts = (shifts - mean) * kept_share(counts, 2 * _PRIOR_ERRORS)
    shifts += mean * kept_share(counts.sum(), _PRIOR_ERRORS * (_NARROWING if mean < 0 else 1))
    return Calibration(assumed.corrections + shifts, Tails.with_ratio(float(ratio)))


def _quantiles(errors: np.ndarray, weights: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """Return quantiles (probabilities, k) of the known errors (n, origins, horizon), to 1%.

    Each column of ``weights`` (horizon, k) weighs the steps in its own way.
    """
    known, size = ~np.isnan(errors), len(_GRID)
    bins = np.log(errors[known].clip(_GRID[0], _GRID[-1]) / _GRID[0]) / np.log(_GRID[1] / _GRID[0])
    cells = known.nonzero()[2] * size + np.rint(bins).astype(np.int64)
    totals = (weights.T @ np.bincount(cells, None, len(weights) * size).reshape(-1, size)).cumsum(1)
    return np.array([_GRID[(totals < p * totals[:, -1:]).sum(1)] for p in probabilities])
