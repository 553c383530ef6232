"""The fitted default model.

history → adjust → dynamics → adjust back → point forecast, or predictive distribution
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from darts_cnc._adjustment.adjustment import Adjustment, KnownParts
from darts_cnc._adjustment.exogenous import Exogenous
from darts_cnc._adjustment.point import Point
from darts_cnc._dynamics.innovations import innovation_draws
from darts_cnc._dynamics.protocol import Dynamics
from darts_cnc._linear.per_series import PerSeries
from darts_cnc._linear.recursion import Starts, chunk_starts
from darts_cnc._linear.scalar import ScalarAR
from darts_cnc._uncertainty.error_model import Cases, ErrorModel, root_link
from darts_cnc._uncertainty.paths import LEAST_PATHS, path_ranks
from darts_cnc._uncertainty.phases import cycles_of


@dataclass(frozen=True)
class Equation(PerSeries):
    """The model of n series, which lie cluster after cluster."""

    shared = ("dynamics",)

    adjustment: Adjustment
    dynamics: Dynamics
    filler: ScalarAR  # of the remainder's gaps
    point: Point
    error_model: ErrorModel | None  # None in the refits of a backtest that wants only points

    def take(self, rows: np.ndarray) -> Self:
        """Keep these clusters. As for the dynamics, ``rows`` are not series."""
        kept = super().take(self.dynamics.var.rows_of(rows))
        return replace(kept, dynamics=self.dynamics.take(rows))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        dynamics = parts[0].dynamics.join([part.dynamics for part in parts])
        return replace(super().join(parts), dynamics=dynamics)


@dataclass(frozen=True)
class ForecastState:
    """Where each slot of a forecast stands. A slot is one series at one origin."""

    starts: Starts  # of the remainder
    origins: np.ndarray  # (slots,)
    baselines: np.ndarray  # (slots,) the trend plus the level
    shapes: np.ndarray  # (slots, .) of the drifts, from the origin on
    missing: np.ndarray  # (slots,) steps since the last value
    negative: np.ndarray  # (slots,) whether a recent value is below zero


class Forecast:
    """All that the equation says of some slots, over the steps of ``exogenous``."""

    def __init__(self, equation: Equation, state: ForecastState, exogenous: Exogenous) -> None:
        self.equation, self.state, self.exogenous = equation, state, exogenous
        self.rows = equation.dynamics.var.rows_of(state.starts.clusters)
        self.adjustment = equation.adjustment.take(self.rows)
        self.point = equation.point.take(self.rows)
        self.floors = np.where(self.point.nonnegative & ~state.negative, 0, -np.inf)

    def points(self) -> np.ndarray:
        """Return the means or medians, of shape (slots, steps, 1)."""
        return self.point.apply(self._centres[..., None])

    def quantiles(self, probabilities: np.ndarray, point: str) -> np.ndarray:
        """Return quantiles (slots, steps, k), for probabilities of that shape or of shape (k,)."""
        assert self.equation.error_model is not None
        model, state = self.equation.error_model.take(self.rows), self.state
        cycles = cycles_of(self.exogenous.dates, model.season)
        cases = Cases(self._centres, cycles, state.starts.windows, state.missing, self.floors)
        link = root_link(self.adjustment.effects.link, self.point.nonnegative)
        found = model.distribution(cases, link)
        found = found.with_means(self.points()[..., 0]) if point == "mean" else found.above_least()
        values = found.quantiles(probabilities)
        values[self._closed] = 0
        return values

    def path_probabilities(self, samples: int, seed: int) -> np.ndarray:
        """Return the probabilities (slots, steps, samples) whose `quantiles` are sample paths."""
        dynamics, starts = self.equation.dynamics, self.state.starts
        chunks = len(chunk_starts(starts.n, chunk := len(dynamics.var.ahead)))
        draws = innovation_draws(seed, max(samples, LEAST_PATHS), chunks, chunk)
        paths = dynamics.forecast(starts, self.state.origins, draws)
        self.adjustment.level.feed_back(paths.swapaxes(1, 2))
        return path_ranks(paths, dynamics.innovations[self.rows, 0], seed)[..., :samples]

    def remainder(self, dynamics: Dynamics, count: int) -> np.ndarray:
        """Return a forecast (slots, 1, count) of the remainder, as `Adjustment` takes it."""
        starts = replace(self.state.starts, n=count)
        return dynamics.forecast(starts, self.state.origins).swapaxes(1, 2)

    def known_parts(self, effects: np.ndarray, shapes: np.ndarray) -> KnownParts:
        """Return what the slots know, for as many steps as these effects (slots, steps) have."""
        ahead = self.equation.dynamics.var.ahead[0] + np.arange(effects.shape[1])
        return KnownParts(
            self.state.baselines[:, None], effects[:, None], shapes[:, None], ahead, self.floors
        )

    @cached_property
    def _closed(self) -> np.ndarray:
        return self.adjustment.effects.closures.closed(self.exogenous)

    @cached_property
    def _centres(self) -> np.ndarray:
        remainder = self.remainder(self.equation.dynamics, self.state.starts.n)
        known = self.known_parts(self.adjustment.effects.total(self.exogenous), self.state.shapes)
        values = self.adjustment.inverse(remainder, known)[:, 0]
        values[self._closed] = 0
        return values
