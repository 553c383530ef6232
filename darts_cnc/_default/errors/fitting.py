"""Fitting the error model to a fit's own errors, and calibrating it on held-out ones."""

from dataclasses import replace

import numpy as np

from darts_cnc._default.dynamics.learning import DynamicsFit, DynamicsPrior
from darts_cnc._default.dynamics.replay import Replay
from darts_cnc._default.dynamics.weights import correlation
from darts_cnc._default.effects.link import Link
from darts_cnc._default.errors.model import (
    CENTRAL,
    WIDE,
    Calibration,
    Cases,
    Cycle,
    ErrorModel,
    Sales,
    Tails,
    root_link,
)
from darts_cnc._default.errors.rare_values import SURGE, Surges, Zeros
from darts_cnc._default.errors.spread import SpreadRegression, cycles_of
from darts_cnc._default.search import Candidates, Settings
from darts_cnc._numerics.arrays import EXACT, OUTLIER, TINY, at_columns, row_means, without_missing
from darts_cnc._numerics.empirical_bayes import kept_share

_MOST_STEPS = 600  # a limit on work
# The weights halve so often in a history, but no faster.
_HALF_LIVES = 3
_LEAST_HALF_LIFE = 8
_FEW = 8.0  # surprises, from which on a series' own size counts alone


def cases_of(replay: Replay, forecasts: np.ndarray, model: ErrorModel) -> Cases:
    """Return a replay's forecasts (n, origins, steps) as cases, one for each series and origin."""
    data = replay.data
    targets = replay.targets

    def by_case(values: np.ndarray) -> np.ndarray:
        return at_columns(values, targets).reshape(len(replay.rows), -1)

    cycles = model.spread.cycles(data.batch.context.dates)
    return Cases(
        forecasts=forecasts.reshape(len(replay.rows), -1),
        steps=replay.steps,
        cycles=[Cycle(by_case(one.phases), one.size, by_case(one.periods)) for one in cycles],
        effects=by_case(data.total),
        lifts=by_case(data.lifts),
        state=replay.state,
        windows=np.zeros((len(replay.rows), 0)),
        floors=data.floors[replay.rows],
    )


def fit_errors(fit: DynamicsFit, prior: ErrorModel | Calibration, season: int = 1) -> ErrorModel:
    """Fit the error model. If the prior is only a calibration, the sample stands for the panel."""
    data = fit.data
    replay = fit.replay
    panel = prior if isinstance(prior, ErrorModel) else None
    link = root_link(data.effects.link, data.floors == 0)
    zeros, surges, surging, heights = _rare_values(fit, link, panel)
    spread = _with_series(panel.spread if panel else _assumed(fit, season), fit, heights)
    calibration = prior.calibration if isinstance(prior, ErrorModel) else prior
    model = ErrorModel(calibration, zeros, surges, spread)

    rows = replay.rows
    shape = replay.targets.shape
    cases = cases_of(replay, fit.forecasts, model)
    chances, sizes = zeros.take(rows).sales(cases.forecasts)
    sales = Sales(chances, link.take(rows).transform(sizes))
    truth = link.transform(zeros.hidden(replay.truth.reshape(shape[0], -1)))
    weights = replay.weights * replay.known * ~at_columns(surging, replay.targets)
    errors, weights = without_missing(
        np.abs(truth.reshape(sizes.shape) - sales.roots), weights.reshape(sizes.shape)
    )
    # Errors so many steps ahead overlap, so a history holds only a few independent ones.
    counts = (weights > 0).reshape(shape).sum(1)
    independent = (data.batch.lengths - data.batch.held_out)[:, None] / replay.steps
    counts = counts * independent / (counts + independent - 1).clip(1)
    if panel is None:
        noise = 1 / (counts.sum(0) + 1e-9) + 0.1 / (counts.max(0) + independent.max(0))
        found = spread.take(rows).with_panel(cases, sales, errors, weights, noise)
        spread = replace(spread, coefs=found.coefs, phases=found.phases)
    scales = spread.take(rows).scales(cases, sales, np.zeros(shape[2]))
    weights = (weights * (scales > EXACT)).reshape(shape)
    ratios = (errors / np.maximum(scales, EXACT)).reshape(shape)
    means = np.ones((shape[0], 1, shape[2]))
    for _ in range(2):
        cut = np.minimum(ratios, OUTLIER * means)
        means = (cut * weights).sum(1, keepdims=True) / (weights.sum(1, keepdims=True) + TINY)
    counts = counts * weights.any(1)
    return replace(model, spread=spread.with_own(means[:, 0], counts, pooled=panel is None))


def _assumed(fit: DynamicsFit, season: int) -> SpreadRegression:
    dates = fit.data.batch.context.dates
    noisy = fit.models.surprises[fit.models.surprises > EXACT]
    n_phases = sum(cycle.size for cycle in cycles_of(dates, season))
    size = float(np.median(noisy)) if len(noisy) else 0.0
    return SpreadRegression.assumed(season, fit.replay.steps, n_phases, size)


def _with_series(panel: object, fit: DynamicsFit, heights: np.ndarray) -> SpreadRegression:
    """Add what is known of each series before its errors by horizon are.

    A size that rests on few surprises is drawn toward the panel's, and is widened.
    """
    assert isinstance(panel, SpreadRegression)
    data = fit.data
    own = fit.models.surprises
    counts = np.maximum((~np.isnan(data.adjusted.values[:, : data.batch.known])).sum(1) - 1, 0)
    share = np.exp(-((counts / _FEW) ** 2)) / (1 + counts / 2)
    return replace(
        panel,
        sizes=(own + share * (panel.panel_size - own)) * np.exp(1 / np.sqrt(1 + counts)),
        heights=heights,
        slopes=np.where(data.floors == 0, 1 - 2 * data.effects.link.power, 0),
        unled=np.log(np.maximum(1 - fit.model.led, 1e-4)) / 2,
        own=np.zeros((len(own), len(panel.knots))),
    )


def _rare_values(
    fit: DynamicsFit, link: Link, panel: ErrorModel | None
) -> tuple[Zeros, Surges, np.ndarray, np.ndarray]:
    """Fit the zeros and the surges, which take every value to measure.

    Also return a mask (n, T) of the surges, and each series' usual root (n,) of a sale.
    """
    data = fit.data
    batch = fit.data.batch
    last = np.s_[:, max(batch.known - _MOST_STEPS, 0) : batch.known]
    values = np.where(data.floors[:, None] == 0, data.values[last], np.nan)
    fits = fit.one_step[last]
    lengths = (batch.lengths - batch.held_out).clip(0, _MOST_STEPS)
    half_lives, which = np.unique(lengths / _HALF_LIVES, return_inverse=True)
    ages = np.arange(values.shape[1])[::-1]
    weights = (0.5 ** (ages / np.maximum(half_lives, _LEAST_HALF_LIFE)[:, None]))[which]
    zeros = Zeros.of(values, fits, weights, panel.zeros if panel else None)

    roots = link.transform(zeros.sales(fits)[1])
    excess, weights = without_missing(link.transform(zeros.hidden(values)) - roots, weights)
    errors = np.abs(excess)
    usual = row_means(np.minimum(errors, OUTLIER * row_means(errors, weights)[:, None]), weights)
    surging = np.zeros(data.values.shape, bool)
    surging[last] = excess > SURGE * usual[:, None] + EXACT
    heights = np.where(weights.any(1), row_means(np.nan_to_num(roots), weights), 2)
    return zeros, Surges.of(values, fits, surging[last]), surging, heights


# Without held-out errors, the 80% interval is this multiple of the mean absolute error, as for
# normal errors. The 95% interval is that multiple of the 80% one, where normal errors give 1.53.
_WIDTH = 1.6
_RATIO = 1.7
_PRIOR_ERRORS = 20.0  # Those assumptions are worth so many independent held-out errors.
# A fit seldom overstates its errors, so narrowing takes this many times the evidence of widening.
# With equal evidence, the 80% interval covers only 73% after eight yearly values.
_NARROWING = 25
# A value may exceed its series' highest by so many times the most that a held-out one did.
_RECORDS = 3.0
_HEADROOMS = (0.1, 1.0)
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
    data = fit.data
    replay = fit.replay
    batch = fit.data.batch
    # A series that had no errors, or too short a history, says nothing of how the others' grow.
    # Nor does a young one, which the final fit gives a cold start.
    judged = (fit.models.surprises > EXACT) & ~batch.young
    long_enough = (replay.state.counts >= -batch.lags[0]).reshape(replay.columns.shape)
    scored = (judged[:, None] & long_enough)[..., None] & replay.held_out
    truth = np.where(scored, replay.truth, np.nan).reshape(len(replay.rows), -1)
    link = root_link(data.effects.link, data.floors == 0).take(replay.rows)
    found = model.take(replay.rows).distribution(cases_of(replay, fit.forecasts, model), link)

    sizes = np.abs(found.errors(truth)).reshape(replay.targets.shape)
    surges = (found.added > 0) & (truth > found.forecasts + found.added / 2)
    surges &= found.surges.chances[:, None] > (1 - WIDE) / 2
    independent = judged.sum() * batch.held_out / replay.steps  # errors that do not overlap
    widths = _widths(sizes, surges.reshape(sizes.shape), replay, independent)
    records = np.abs(truth) / np.maximum(np.abs(found.forecasts), link.highest[:, None])
    doubt = _UNSEEN / max(independent[replay.steps <= batch.held_out][-1], 1)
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
    assumed = assumed_calibration(errors.shape[2])
    known = ~np.isnan(errors)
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
