"""The panel's part of the error model, calibrated on the record of held-out forecasts."""

from dataclasses import replace

import numpy as np

from darts_cnc._default.learning import DynamicsFit, DynamicsPrior
from darts_cnc._default.replay import Replay
from darts_cnc._default.weights import correlation
from darts_cnc._linear.normal_means import kept_share
from darts_cnc._selection.candidates import Candidates
from darts_cnc._selection.settings import Settings
from darts_cnc._uncertainty.error_model import Calibration, ErrorModel, root_link
from darts_cnc._uncertainty.means import EXACT
from darts_cnc._uncertainty.measuring import cases_of, fit_errors
from darts_cnc._uncertainty.tails import CENTRAL, WIDE, Tails

# Without held-out errors, the 80% interval is this multiple of the mean absolute error, as for
# normal errors. The 95% interval is that multiple of the 80% one, where normal errors give 1.53.
_WIDTH, _RATIO = 1.6, 1.7
_PRIOR_ERRORS = 20.0  # Those assumptions are worth so many independent held-out errors.
# A fit seldom overstates its errors, so narrowing takes this many times the evidence of widening.
_NARROWING = 25
# A value may exceed its series' highest by so many times the most that a held-out one did.
_RECORDS, _HEADROOMS = 3.0, (0.1, 1.0)
_UNSEEN = 5.0  # over the count of held-out horizons: what is added, since few show few records
_LEAST_ERROR = 1e-3  # Smaller ones are rounding, and say nothing of the tails.


def assumed_calibration(n_knots: int) -> Calibration:
    return Calibration(np.full(n_knots, np.log(_WIDTH)), Tails.with_ratio(_RATIO))


def panel_error_model(
    candidates: Candidates, settings: Settings, dynamics: DynamicsPrior
) -> ErrorModel:
    """Return an error model of no series, which holds only the panel's part."""
    fit = candidates.fit(settings, dynamics)
    calibration = assumed_calibration(len(fit.replay.steps))
    model = fit_errors(fit, calibration, season=(*settings.seasons, 1)[0])
    if candidates.holdout:
        calibration = _calibrated(fit, model)
    return replace(model, calibration=calibration).take(np.arange(0))


def _calibrated(fit: DynamicsFit, model: ErrorModel) -> Calibration:
    data, replay, sample = fit.data, fit.replay, fit.data.sample
    # A series that had no errors, or too short a history, says nothing of how the others' grow.
    # Nor does a young one, which the final fit gives a cold start.
    judged = (fit.models.surprises > EXACT) & ~sample.young
    long_enough = (replay.state.counts >= -sample.lags[0]).reshape(replay.columns.shape)
    scored = (judged[:, None] & long_enough)[..., None] & replay.held_out
    truth = np.where(scored, replay.truth, np.nan).reshape(len(replay.rows), -1)
    link = root_link(data.effects.link, data.floors == 0).take(replay.rows)
    found = model.take(replay.rows).distribution(cases_of(replay, fit.forecasts, model), link)

    sizes = np.abs(found.errors(truth)).reshape(replay.targets.shape)
    surges = (found.added > 0) & (truth > found.forecasts + found.added / 2)
    surges &= found.surges.chances[:, None] > (1 - WIDE) / 2
    independent = judged.sum() * sample.held_out / replay.steps  # errors that do not overlap
    widths = _widths(sizes, surges.reshape(sizes.shape), replay, independent)
    records = np.abs(truth) / np.maximum(np.abs(found.forecasts), link.highest[:, None])
    doubt = _UNSEEN / max(independent[replay.steps <= sample.held_out][-1], 1)
    headroom = _RECORDS * (np.fmax.reduce(records, None, initial=1) - 1) + doubt
    return replace(widths, headroom=float(np.clip(headroom, *_HEADROOMS)))


def _widths(
    errors: np.ndarray, surges: np.ndarray, replay: Replay, independent: np.ndarray
) -> Calibration:
    """Make the 80% interval cover 80% at each knot, and the 95% one 95% over all of them.

    ``errors`` (n, origins, knots) are absolute, and in units of the model's 80% interval.
    ``surges`` marks those that the 95% interval reaches by their own chance, and not by its tails.
    ``independent`` says for each knot how many of them do not overlap in time.
    """
    assumed, known = assumed_calibration(errors.shape[2]), ~np.isnan(errors)
    if not known.any():
        return assumed
    # Series that miss their intervals together count as fewer, by Kish's design effect.
    cells = replay.times[..., None] * errors.shape[2] + np.arange(errors.shape[2])
    together = correlation(1.0 * (errors[known] > 1), cells[known])
    counts = np.minimum(known.sum((0, 1)), independent) / (1 + (len(errors) - 1) * together)

    shifts = np.zeros(len(counts))
    for knot in np.flatnonzero(counts):
        shifts[knot] = np.log(np.nanquantile(errors[..., knot], CENTRAL).clip(0.3, 30))
    calm = (errors / np.exp(shifts))[known & ~surges]
    central, wide = np.quantile(calm, [CENTRAL, WIDE]) if len(calm) else (0, 0)
    ratio = wide / central if central > _LEAST_ERROR else _RATIO
    ratio = _RATIO + (ratio - _RATIO) * kept_share(counts[0], 5 * _PRIOR_ERRORS)
    # Each knot is shrunk toward their mean, and that toward zero.
    mean = counts @ shifts / counts.sum()
    shifts = (shifts - mean) * kept_share(counts, 2 * _PRIOR_ERRORS)
    shifts += mean * kept_share(counts.sum(), _PRIOR_ERRORS * (_NARROWING if mean < 0 else 1))
    return Calibration(assumed.corrections + shifts, Tails.with_ratio(float(ratio)))
