"""The size of the errors: one regression for each horizon, as for the forecasts themselves.

    log E|error[t + h]| = log surprise[t] + Σ_k b_k(h) input_k[t, h] + phases[t + h] + own(h)

The error is that of the root of a sale, and the surprise is the filter's usual one, on that scale.
The panel's coefficients b are a gamma regression (McCullagh and Nelder, 1989) with a ridge toward a
prior. Each series' ``own`` term is what they leave, shrunk by empirical Bayes.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from darts_cnc._default.dynamics.filter import MovingMeans
from darts_cnc._default.effects.seasons import day_slots
from darts_cnc._default.errors.model import Cases, Cycle, Sales, Spread
from darts_cnc._numerics.arrays import EXACT, OUTLIER, TINY, hats, interpolated
from darts_cnc._numerics.empirical_bayes import shrunk, signal_variance
from darts_cnc._numerics.records import Floats, Ints
from darts_cnc._panel.calendar import Dates

# For each input, the prior's coefficient and its standard deviation, as in the benchmarks'
# development windows.
_PRIOR = {
    "constant": (0.0, 1.0),
    "recent over usual surprise": (0.3, 0.2),
    "usual over mean surprise": (-0.3, 1.0),
    "upheaval": (1.0, 0.3),
    "change over surprise": (0.0, 0.5),
    "share that partners leave": (0.0, 0.5),
    "height over the usual": (0.0, 0.3),
    "size of the lift": (0.0, 0.5),
    "size of a new lift": (0.0, 0.5),
    "chance of a sale": (0.0, 0.3),
}
_MEANS, _DEVIATIONS = np.array(list(_PRIOR.values())).T
N_INPUTS = len(_PRIOR)
_BY_ORIGIN = 6  # So many of the inputs are the same at each step ahead.
_USUAL_GROWTH = 0.25  # the prior's power of the horizon
# The variance of the logarithm of a mean of k absolute normal errors is about (pi / 2 - 1) / k.
_NOISE = 0.6
_PASSES = 4  # of Fisher scoring, a limit on work


@dataclass(frozen=True)
class SpreadRegression(Spread):
    season: int  # for steps that have no date
    knots: Annotated[Ints, "knots"]  # the steps ahead that have coefficients
    coefs: Annotated[Floats, "knots inputs"]
    phases: Annotated[Floats, "phases"]  # logarithms of factors, cycle after cycle
    panel_size: float  # of a typical series
    variances: Annotated[Floats, "2"]  # of a series' own term, and of that at a knot around it
    heights: Annotated[Floats, "n"]  # the usual root of a sale
    slopes: Annotated[Floats, "n"]  # the power of the height by which the root outgrows the link
    unled: Annotated[Floats, "n"]  # the logarithm of the share of an error that partners leave
    own: Annotated[Floats, "n knots"]
    knee: float = 0.1  # of the root of a series' mean. Lower forecasts are all alike.
    assumed_values: float = 4.0  # A series' fitted surprise counts as so many that it has shown.
    widest_ratio: float = 10.0  # between two surprises, beyond which an input is cut
    upheaval: float = 3.0  # mean surprises. A calm history says nothing of recent ones beyond.
    steepest: float = 0.75  # power of the horizon. It is 0.5 in a random walk, 1 for a wrong trend.

    @staticmethod
    def assumed(season: int, knots: np.ndarray, n_phases: int, size: float) -> "SpreadRegression":
        """Return the prior, which holds no series."""
        coefs = np.tile(_MEANS, (len(knots), 1))
        coefs[:, 0] = _USUAL_GROWTH * np.log(knots)
        none = np.zeros(0)
        return SpreadRegression(
            sizes=none,
            season=season,
            knots=knots,
            coefs=coefs,
            phases=np.zeros(n_phases),
            panel_size=size,
            variances=np.zeros(2),
            heights=none,
            slopes=none,
            unled=none,
            own=np.zeros((0, len(knots))),
        )

    def cycles(self, dates: Dates) -> list[Cycle]:
        return cycles_of(dates, self.season)

    def scales(self, cases: Cases, sales: Sales, corrections: np.ndarray) -> np.ndarray:
        base, by_origin, by_step = self._inputs(cases, sales)
        by_knot = by_origin.T @ self.coefs[:, :_BY_ORIGIN].T + self.own + corrections
        steps = cases.state.steps_from_last(cases.steps)
        logs = interpolated(by_knot[:, None], steps, self.knots)
        logs += self._powers(by_knot) * np.log(np.maximum(steps / self.knots[-1], 1))
        coefs = hats(cases.steps, self.knots) @ self.coefs[:, _BY_ORIGIN:]
        logs += np.einsum("knh,hk->nh", by_step, coefs) + logs_at(self.phases, cases.cycles)
        return base * np.exp(logs)

    def with_panel(
        self, cases: Cases, sales: Sales, errors: np.ndarray, weights: np.ndarray, noise: np.ndarray
    ) -> "SpreadRegression":
        """Fit the coefficients and the phases to absolute errors (n, knots), a row for each case.

        ``noise`` (knots,) is one over the count of independent errors.
        """
        base, by_origin, by_step = self._inputs(cases, sales)
        weights = weights * (base > EXACT)
        shares = weights / (weights.sum(0) + TINY)
        ratios = errors / np.maximum(base, EXACT)
        inputs = np.stack([np.vstack([by_origin, by_step[..., j]]) for j in range(len(self.knots))])
        weighted = inputs * shares.T[:, None]
        penalties = _NOISE * noise[:, None] / _DEVIATIONS**2
        curvatures = weighted @ inputs.swapaxes(1, 2) + penalties[..., None] * np.eye(len(_MEANS))
        coefs = self.coefs.copy()

        # The state of a wild season would take the credit for it, so the phases come first.
        fitted = self.sizes[:, None] * self._growth(sales)
        phases = panel_phases(errors / np.maximum(fitted, EXACT), weights, cases.cycles)
        ratios *= np.exp(-logs_at(phases, cases.cycles))

        def left() -> np.ndarray:
            return ratios * np.exp(-(coefs[:, None] @ inputs)[:, 0].T)

        # Scoring moves slowly from far off, so the constants start at the mean logarithm.
        typical = (shares * np.log(np.maximum(left(), 1e-6))).sum(0) + _NOISE
        coefs[:, 0] += typical * shares.sum(0) / (1 + penalties[:, 0])
        for _ in range(_PASSES):
            scores = (weighted @ (np.minimum(left(), OUTLIER) - 1).T[..., None])[..., 0]
            scores -= penalties * (coefs - self.coefs)
            coefs += np.linalg.solve(curvatures, scores[..., None])[..., 0]
        return replace(self, coefs=coefs, phases=phases)

    def with_own(self, ratios: np.ndarray, counts: np.ndarray, pooled: bool) -> "SpreadRegression":
        """Fit each series' own terms to its mean ratios (n, knots) of error to scale.

        ``counts`` say how many independent errors each rests on. If ``pooled``, these series stand
        for the panel, and give the variances.
        """
        logs = np.log(ratios.clip(1e-4, None)) + _NOISE / 2 / np.maximum(counts, 1)
        # The errors from one origin go together, so its knots count as little more than one.
        total = np.sqrt(counts.max(1) * counts.sum(1))
        means = (logs * counts).sum(1) / (counts.sum(1) + TINY)
        own = np.zeros(ratios.shape)
        variances = self.variances.copy()
        for tier, (found, count) in enumerate(((means[:, None], total[:, None]), (logs, counts))):
            found = (found - own[:, :1]) * (count > 0)
            noise = _NOISE / (count + 1e-9)
            if pooled:
                variances[tier] = signal_variance(found.ravel(), noise.ravel(), count.ravel())
            own = own + shrunk(found, noise, variances[tier])
        return replace(self, own=own, variances=variances)

    def _powers(self, logs: np.ndarray) -> np.ndarray:
        """Return the horizon's powers (n, 1) by which errors grow over the last three knots."""
        first = max(len(self.knots) - 3, 0)
        span = np.log(self.knots[-1] / self.knots[first])
        if not span:
            return np.full((len(logs), 1), 0.5)
        return ((logs[:, -1:] - logs[:, [first]]) / span).clip(0, self.steepest)

    def _steadied(self, shown: np.ndarray, state: MovingMeans) -> np.ndarray:
        """Draw a mean size (n,) that rests on few values toward the series' fitted surprise."""
        counts = np.maximum(state.counts - 1, 0)
        return self.sizes + counts / (counts + self.assumed_values) * (shown - self.sizes)

    def _inputs(self, cases: Cases, sales: Sales) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the surprises (n, steps), and the inputs by origin (k, n) and by step as well."""
        state = cases.state
        assert isinstance(state, MovingMeans)
        usual = self._steadied(state.usual_surprises, state)
        recent = self._steadied(state.recent_surprises, state)
        # The fitted surprise has seen the errors after a past origin, and this one has not.
        overall = self._steadied(state.mean_surprises, state)
        changes = self._steadied(state.usual_changes, state)
        by_origin = [
            np.ones(len(usual)),
            self._log_ratios(recent, usual),
            self._log_ratios(usual, overall),
            self._log_ratios(recent, self.upheaval * overall).clip(0),
            self._log_ratios(changes, usual),
            self.unled,
        ]
        heights = self._log_heights(sales.roots)
        usual_heights = self._log_heights(self.heights)
        by_step = np.empty((len(_MEANS) - _BY_ORIGIN, *heights.shape))
        by_step[0] = (heights - usual_heights[:, None]).clip(-2, 2) * (cases.floors == 0)[:, None]
        # A lift that has begun already shows in the state.
        lifts = np.abs(cases.lifts)
        new_lifts = np.minimum(lifts, np.abs(cases.effects - state.last_effects[:, None]))
        by_step[1] = np.log1p(lifts / (usual[:, None] + EXACT))
        by_step[2] = np.log1p(new_lifts / (usual[:, None] + EXACT))
        by_step[3] = np.log(np.maximum(sales.chances, 0.01))
        return usual[:, None] * self._growth(sales), np.array(by_origin), by_step

    def _growth(self, sales: Sales) -> np.ndarray:
        """Return the factors (n, steps) that take an error from the link's scale to the root's."""
        return np.exp(self.slopes[:, None] * self._log_heights(sales.roots))

    def _log_heights(self, roots: np.ndarray) -> np.ndarray:
        """Return the logarithm of these roots over that of the series' mean, which is 2."""
        return np.log(np.abs(roots) / 2 + self.knee) - np.log(1 + self.knee)

    def _log_ratios(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        return np.log(
            ((values + EXACT) / (units + EXACT)).clip(1 / self.widest_ratio, self.widest_ratio)
        )


MOST_PHASES = 24

_LEAST_FACTOR = 0.05
_LONGEST_STEP = 100  # days, up to which the months differ


def cycles_of(dates: Dates, season: int) -> list[Cycle]:
    """Return the cycles that these dates have, or for undated steps the place in the season.

    Errors differ by hour and weekday. Without these factors, the 80% interval covers 69% of the
    values of the benchmark `la_speed`, and with them 76%.
    """
    found = []
    if np.isnan(dates.step_days):
        count = min(season, MOST_PHASES)
        found.append((dates.ticks % season * count // season, count, dates.ticks // season))
    if dates.step_days < 7:
        found.append((*day_slots(dates, MOST_PHASES), dates.days))
        found.append((dates.weekdays, 7, (dates.days - dates.weekdays) // 7))
    if dates.step_days < _LONGEST_STEP:
        found.append((dates.months % 12, 12, dates.years))
    return [Cycle(dates.expand(a), count, dates.expand(b)) for a, count, b in found if count > 1]


def panel_phases(errors: np.ndarray, weights: np.ndarray, cycles: list[Cycle]) -> np.ndarray:
    """Fit each cycle in turn to absolute errors (cases, knots), and join their logarithms."""
    means = (weights * errors).sum(0) / (weights.sum(0) + TINY)
    ratios = errors / (means + TINY)
    tables = [np.zeros(0)]
    for cycle in cycles:
        tables.append(_log_factors(np.minimum(ratios, 2 * OUTLIER), weights, cycle))
        ratios /= np.exp(tables[-1][cycle.phases])
    return np.concatenate(tables)


def _log_factors(ratios: np.ndarray, weights: np.ndarray, cycle: Cycle) -> np.ndarray:
    """Return the logarithm of each phase's mean ratio, over the mean of all.

    It is shrunk as a table of effects is, by how far odd and even periods agree. So one wild month
    is no season.
    """
    cells = (2 * cycle.phases + cycle.periods % 2).ravel()
    sums, totals = (
        np.bincount(cells, one.ravel(), 2 * cycle.size).reshape(-1, 2)
        for one in (ratios * weights, weights)
    )
    mean = sums.sum() / (totals.sum() + TINY) + TINY
    halves = np.log(np.maximum(sums / (totals + TINY) / mean, _LEAST_FACTOR))
    total = totals.sum(1)
    logs = np.log(np.maximum(sums.sum(1) / (total + TINY) / mean, _LEAST_FACTOR))
    paired = totals.prod(1) / (total + TINY)
    logs *= paired > 0
    noise = paired @ np.diff(halves)[:, 0] ** 2 * (1 + 2 / np.sqrt(1 + (paired > 0).sum()))
    return logs * max(1 - noise / (total @ logs**2 + TINY), 0)


def logs_at(table: np.ndarray, cycles: list[Cycle]) -> np.ndarray:
    """Return the sum (n or 1, steps or 1) of the cycles' entries, which lie one after another."""
    total = np.zeros((1, 1))
    done = 0
    for cycle in cycles:
        total = total + table[done + cycle.phases]
        done += cycle.size
    return total
