"""The panel's part of the spread, from a fit that has not seen the end of the training data."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from darts_cnc._estimator.backfitting import fit_effects
from darts_cnc._estimator.decomposition import Decomposition
from darts_cnc._estimator.holdout import LONGEST, planned_horizon
from darts_cnc._estimator.replay import Replay
from darts_cnc._estimator.rest.errors import error_count, error_draws, last_errors
from darts_cnc._estimator.rest.fitting import Estimator
from darts_cnc._estimator.sample import Sample
from darts_cnc._estimator.settings import Settings
from darts_cnc._estimator.spread.distribution import Outlook
from darts_cnc._estimator.spread.means import TINY, blur, counted, hats
from darts_cnc._estimator.spread.measuring import Record
from darts_cnc._estimator.spread.noise import EXACT
from darts_cnc._estimator.spread.paths import Drift
from darts_cnc._estimator.spread.phases import Cycles, cycles_of
from darts_cnc._estimator.spread.spread import Calibration, Cases, Spread, missing_steps
from darts_cnc._estimator.spread.tails import CENTRAL, WIDE, Tails
from darts_cnc._estimator.spread.unrest import RECENT_STEPS
from darts_cnc._estimator.spread.widening import knots_to
from darts_cnc._linear.recursion import chunk_starts

_ORIGINS, _PATHS = 24, 32
_HORIZONS = 24, 168  # for steps within a day, or undated ones
_MOST_ERRORS = 60_000
# What is assumed without held-out errors, and how many errors that do not overlap it is worth.
_CORRECTION, _RATIO, _PRIOR = np.log(1.6), 1.7, 20.0
_NARROWING_PRIOR = 500.0
_DRIFT = Drift(0.07, 0.03, 0.0)
_OWN_DRIFT = 0.01, 0.7  # The least also parts the paths that drew the same errors.
_MOST_COMMON = 0.25


def panel_spread(sample: Sample, settings: Settings, point: str) -> Spread:
    """Of no series: only the panel's part is kept."""
    length, season = sample.design.length, (*settings.seasons, 1)[0]
    rows = min(length, sample.values.shape[1]) + sample.lags[0] - sample.ahead[-1]
    held_out = int(max(min(length // 4, rows // 2, LONGEST), 0))
    held_out *= held_out > sample.ahead[-1]
    horizon = _horizon(sample, settings.seasons, held_out or length // 2)

    effects = fit_effects(sample.without_last(held_out), settings.recipe(point), None)
    parts = Decomposition.of(sample, effects, settings, point, held_out=held_out)
    estimator = Estimator(parts.scaled, settings, held_out)
    model = estimator.stable_fit(settings, parts.level.most_persistence)
    record = Record(sample, parts, model, sample.values.shape[1] - held_out)
    corrections = np.full(len(knots_to(horizon)), _CORRECTION)
    assumed = Calibration(corrections, Tails.with_ratio(_RATIO), _DRIFT)
    spread = record.spread(parts.one_step(model), season, horizon, assumed)
    if held_out:
        spread = replace(spread, calibration=_Trial(record, spread).calibration())
    return spread.take(np.arange(0))


def _horizon(sample: Sample, seasons: tuple[int, ...], most: int) -> int:
    if sample.ahead[0]:
        return len(sample.ahead)
    wanted = planned_horizon(sample, seasons)
    if not sample.design.steps.dates.step_days >= 1:
        wanted = int(np.clip(max((wanted, *seasons)), *_HORIZONS))
    return max(min(wanted, most), 1)


class _Trial:
    """Forecasts of the held-out steps. A *case* is one series at one origin."""

    def __init__(self, record: Record, spread: Spread) -> None:
        sample, parts, (n, steps) = record.sample, record.parts, record.parts.values.shape
        self._record, self._spread = record, spread
        self._horizon = horizon = spread.widening.knots[-1]
        count = np.clip(_MOST_ERRORS // (n * horizon), _ORIGINS // 3, 8 * _ORIGINS)
        columns = np.linspace(record.known, steps - 1 - sample.ahead[0], count)
        replay = Replay(sample, np.unique(columns.round().astype(np.int64)), horizon)
        starts, self._rows = replay.starts(parts), np.arange(n).repeat(len(replay.columns))

        def by_case(array: np.ndarray) -> np.ndarray:
            return array.reshape(len(self._rows), -1)

        def cycles(columns: np.ndarray) -> Cycles:
            found = cycles_of(sample.design.steps.dates, spread.season)
            return [(by_case(np.broadcast_to(x, (n, steps))[:, columns]), k) for x, k in found]

        forecasts = by_case(record.back(replay.linked(parts, record.model, starts)))
        windows = by_case(replay.windows(starts))[:, -RECENT_STEPS:]
        past = (replay.columns[:, None] + np.arange(-windows.shape[1], 0)).clip(0)
        missing = missing_steps(parts.rest)[:, replay.columns - 1].ravel()
        self._cases = Cases(forecasts, cycles(replay.future), windows, cycles(past), missing)
        # A series that had no errors, or no history, says nothing of how the others' grow.
        judged = (spread.noise.sizes > EXACT) & (spread.noise.heights > 0)
        scored = judged[:, None, None] & (replay.targets < steps)
        scored &= sample.design.weights[:, replay.future] > 0
        self._truth = by_case(np.where(scored, parts.values[:, replay.future], np.nan))
        self._periods = (steps - record.known) / spread.widening.knots  # that do not overlap
        self._apart = judged.sum() * self._periods

    def calibration(self) -> Calibration:
        found = self._widths(self._spread.calibration)
        scores = self._outlook(found).scores(self._truth)
        return replace(found, drift=self._drift(scores))

    def _outlook(self, calibration: Calibration) -> Outlook:
        spread, record = replace(self._spread, calibration=calibration), self._record
        link, floors = record.link.take(self._rows), record.floors[self._rows]
        return spread.take(self._rows).outlook(self._cases, link, floors)

    def _widths(self, assumed: Calibration) -> Calibration:
        """At each knot the 80% interval covers 80%, and over all steps the 95% one 95%."""
        errors = np.abs(self._outlook(assumed).errors(self._truth))
        if not (known := ~np.isnan(errors)).any():
            return assumed
        basis = hats(self._horizon, self._spread.widening.knots)
        counts = np.minimum(known.sum(0) @ basis, self._apart) / self._crowding(errors)
        errors, steps = errors[known], known.nonzero()[1]
        nearness = 1 / np.arange(1, self._horizon + 1)
        (found,) = _quantiles(errors, (basis * nearness[:, None])[steps], [CENTRAL])
        blurred = blur(basis, known.sum(0) * nearness)
        shifts = np.linalg.lstsq(blurred, np.log(found.clip(0.3, 30)) * (counts > 0), 0.05)[0]

        errors /= np.exp(basis @ shifts)[steps]
        central, wide = _quantiles(errors, np.sqrt(nearness)[steps, None], [CENTRAL, WIDE])[:, 0]
        ratio = wide / central if central > EXACT else _RATIO
        ratio = _RATIO + (ratio - _RATIO) * counts[0] / (counts[0] + 5 * _PRIOR)
        corrections = assumed.corrections + _shrunk(shifts, counts)
        return Calibration(corrections, Tails.with_ratio(ratio), assumed.drift)

    def _crowding(self, errors: np.ndarray) -> float:
        """How many series count as one, because they miss their intervals together."""
        n, known = len(self._record.floors), ~np.isnan(errors)
        missed = np.where(known, (errors > 1) - (errors[known] > 1).mean(), 0)
        return 1 + (n - 1) * max(_correlation(missed.reshape(n, -1), known.reshape(n, -1), 0), 0)

    def _drift(self, scores: np.ndarray) -> Drift:
        """As much as makes paths last, and move together, as the held-out errors do."""
        n = len(self._record.floors)
        real, known = counted(scores.reshape(n, -1, self._horizon), np.ones(1))
        like = known[:, np.arange(_PATHS) * known.shape[1] // _PATHS]
        drawn = self._drawn_scores() * like
        # The score of a zero is a mean, which hides part of any correlation.
        seen = np.clip((real**2).sum() / (known.sum() + TINY), 0.4, 1)
        lasting, common = (
            _excess(_correlation(real, known, axis) / seen, _correlation(drawn, like, axis))
            for axis in (2, 0)
        )
        assumed, cases, periods = _DRIFT.own + _DRIFT.common, self._apart[-1], self._periods[-1]
        lasting = max(cases * lasting + assumed * _PRIOR / 4, 0) / (cases + _PRIOR / 4)
        # However many series there are, each period shows what they share only once.
        common = min((periods * max(common, 0) + _DRIFT.common) / (periods + 1), _MOST_COMMON)
        both = min(common, max(lasting, _DRIFT.common / (periods + 1)))
        return Drift(float(np.clip(lasting - both, *_OWN_DRIFT)), float(both), float(common - both))

    def _drawn_scores(self) -> np.ndarray:
        """(n, paths, horizon) from the start of the hold-out, with next to no drift."""
        record, horizon = self._record, self._horizon
        sample, parts, chunk = record.sample, record.parts, len(record.sample.ahead)
        batch = parts.scaled.batch.without_last(parts.values.shape[1] - record.known)
        errors = last_errors(record.model, batch, error_count(record.known + sample.lags[0]))
        replay = Replay(sample, np.array([record.known]), horizon)
        draws = error_draws(0, _PATHS, len(chunk_starts(horizon, chunk)), chunk)
        paths = replay.rest(
            parts, replace(record.model, errors=errors), replay.starts(parts), draws
        )
        return ndtri(Drift(1e-4, 0.0, 0.0).levels(paths[:, 0], errors[:, 0], 0)).swapaxes(1, 2)


def _shrunk(shifts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each knot toward their mean, and that toward zero.

    A fit seldom overstates its errors, so it takes more to narrow intervals than to widen them.
    """
    mean = counts @ shifts / (total := counts.sum())
    overall = mean * total / (total + (_PRIOR if mean > 0 else _NARROWING_PRIOR))
    return overall + (shifts - mean) * counts / (counts + 2 * _PRIOR)


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """(levels, k), for each column of the weights (values, k)."""
    order = values.argsort()
    totals = weights[order].cumsum(0)
    return np.array([values[order[(totals < level * totals[-1]).sum(0)]] for level in levels])


def _correlation(scores: np.ndarray, known: np.ndarray, axis: int) -> float:
    """The mean over all pairs along the axis. Zero if there are none."""
    counts, squares = known.sum(axis), (scores**2).sum(axis)
    products = (scores.sum(axis) ** 2 - squares).sum()
    return products / ((squares * (counts - 1)).sum() + TINY) if (counts > 1).any() else 0.0


def _excess(real: float, drawn: float) -> float:
    """The share of perfectly correlated errors that lifts the drawn correlation to the real."""
    return (real - drawn) / max(1 - drawn, 0.05)
