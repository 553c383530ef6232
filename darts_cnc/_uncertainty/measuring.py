"""The error model of a sample, from the errors that its fit leaves in its own history."""

from dataclasses import replace

import numpy as np

from darts_cnc._adjustment.decomposition import at_columns
from darts_cnc._adjustment.link import Link
from darts_cnc._default.learning import DynamicsFit
from darts_cnc._default.replay import Replay
from darts_cnc._uncertainty.error_model import Calibration, Cases, ErrorModel, Sales, root_link
from darts_cnc._uncertainty.means import EXACT, OUTLIER, TINY, counted, row_means
from darts_cnc._uncertainty.phases import Cycle, cycles_of
from darts_cnc._uncertainty.spread import SpreadRegression
from darts_cnc._uncertainty.surges import SURGE, Surges
from darts_cnc._uncertainty.zeros import Zeros

_MOST_STEPS = 600  # a limit on work
_HALF_LIVES, _LEAST_HALF_LIFE = 3, 8  # The weights halve so often in a history, but no faster.
_FEW = 8.0  # surprises, from which on a series' own size counts alone


def cases_of(replay: Replay, forecasts: np.ndarray, model: ErrorModel) -> Cases:
    """Return a replay's forecasts (n, origins, steps) as cases, one for each series and origin."""
    data, targets = replay.data, replay.targets

    def by_case(values: np.ndarray) -> np.ndarray:
        return at_columns(values, targets).reshape(len(replay.rows), -1)

    cycles = model.spread.cycles(data.sample.context.dates)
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
    data, replay = fit.data, fit.replay
    panel = prior if isinstance(prior, ErrorModel) else None
    link = root_link(data.effects.link, data.floors == 0)
    zeros, surges, surging, heights = _rare_values(fit, link, panel)
    spread = _with_series(panel.spread if panel else _assumed(fit, season), fit, heights)
    calibration = prior.calibration if isinstance(prior, ErrorModel) else prior
    model = ErrorModel(calibration, zeros, surges, spread)

    rows, shape = replay.rows, replay.targets.shape
    cases = cases_of(replay, fit.forecasts, model)
    chances, sizes = zeros.take(rows).sales(cases.forecasts)
    sales = Sales(chances, link.take(rows).transform(sizes))
    truth = link.transform(zeros.hidden(replay.truth.reshape(shape[0], -1)))
    weights = replay.weights * replay.known * ~at_columns(surging, replay.targets)
    errors, weights = counted(
        np.abs(truth.reshape(sizes.shape) - sales.roots), weights.reshape(sizes.shape)
    )
    # Errors so many steps ahead overlap, so a history holds only a few independent ones.
    counts = (weights > 0).reshape(shape).sum(1)
    independent = (data.sample.lengths - data.sample.held_out)[:, None] / replay.steps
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
    surprises, dates = fit.models.surprises, fit.data.sample.context.dates
    noisy = surprises[surprises > EXACT]
    n_phases = sum(cycle.size for cycle in cycles_of(dates, season))
    size = float(np.median(noisy)) if len(noisy) else 0.0
    return SpreadRegression.assumed(season, fit.replay.steps, n_phases, size)


def _with_series(panel: object, fit: DynamicsFit, heights: np.ndarray) -> SpreadRegression:
    """Add what is known of each series before its errors by horizon are.

    A size that rests on few surprises is drawn toward the panel's, and is widened.
    """
    assert isinstance(panel, SpreadRegression)
    data, own = fit.data, fit.models.surprises
    counts = np.maximum((~np.isnan(data.adjusted.values[:, : data.sample.known])).sum(1) - 1, 0)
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
    data, sample = fit.data, fit.data.sample
    last = np.s_[:, max(sample.known - _MOST_STEPS, 0) : sample.known]
    values = np.where(data.floors[:, None] == 0, data.values[last], np.nan)
    fits = fit.one_step[last]
    lengths = (sample.lengths - sample.held_out).clip(0, _MOST_STEPS)
    half_lives, which = np.unique(lengths / _HALF_LIVES, return_inverse=True)
    ages = np.arange(values.shape[1])[::-1]
    weights = (0.5 ** (ages / np.maximum(half_lives, _LEAST_HALF_LIFE)[:, None]))[which]
    zeros = Zeros.of(values, fits, weights, panel.zeros if panel else None)

    roots = link.transform(zeros.sales(fits)[1])
    excess, weights = counted(link.transform(zeros.hidden(values)) - roots, weights)
    errors = np.abs(excess)
    usual = row_means(np.minimum(errors, OUTLIER * row_means(errors, weights)[:, None]), weights)
    surging = np.zeros(data.values.shape, bool)
    surging[last] = excess > SURGE * usual[:, None] + EXACT
    heights = np.where(weights.any(1), row_means(np.nan_to_num(roots), weights), 2)
    return zeros, Surges.of(values, fits, surging[last]), surging, heights
