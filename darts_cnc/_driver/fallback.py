"""Forecasts of series that their cluster's model cannot serve."""

from collections.abc import Iterator

import numpy as np

from darts_cnc._driver.stage import Asked
from darts_cnc._numerics.arrays import groups
from darts_cnc._numerics.scalar import NORMAL_ERRORS, ScalarAR
from darts_cnc._numerics.var import PathErrors, VarStarts, innovation_draws, run_var
from darts_cnc._panel.panel import History, Tail, fit_scalars
from darts_cnc._runtime.runner import Runner, split

_BATCH_VALUES = 1_200_000


def fallback_text(borrows: bool) -> str:
    """Say how such series are forecast, for a warning."""
    return "forecast from their own history" + " and from the series most like them" * borrows


def no_values_text(borrows: bool) -> str:
    if borrows:
        return "No values, and so forecast as launches, from the series most like them"
    return "No values, so the forecast is NaN"


class OwnHistory:
    """By each series' scalar autoregression: that of `fit` if it serves, or one fitted now."""

    def __init__(self, asked: Asked) -> None:
        self.fitted = fitted = asked.fitted
        self.given = asked.given
        self.request = request = asked.request
        self._runner = Runner(asked.call.runner.n_jobs)
        self._rng = np.random.default_rng(request.seed)
        self._n = request.n + fitted.traits.shift

    def forecasts(
        self, rows: np.ndarray, origins: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, batch by batch, some of the pairs of a row and an origin, and their forecasts."""
        history = self.given.history
        known = self.given.known[rows]
        back = -self.fitted.scalar.lags[0]
        available = origins - history.starts[rows]
        stored = (known >= 0) & self.fitted.usable()[known] & (available >= back)
        stored |= isinstance(history, Tail)
        costs = (
            self._n * self.request.num_samples + NORMAL_ERRORS + np.where(stored, back, available)
        )
        for group in groups(stored.astype(int)):
            for which in (group[part] for part in split(costs[group], _BATCH_VALUES)):
                if stored[which[0]]:
                    scalar = self.fitted.scalar.take(known[which])
                    windows = history.windows(rows[which], origins[which], back)
                else:
                    own = self._refitted(rows[which], origins[which])
                    scalar = own.scalar
                    windows = own.windows(np.arange(len(which)), origins[which], back)
                yield which, self._run(scalar, windows)

    def _refitted(self, rows: np.ndarray, origins: np.ndarray) -> History:
        history = self.given.history
        assert isinstance(history, History)
        past = history.raw.cut(rows, history.starts[rows], origins)
        return History.of(past, fit_scalars(past, self.fitted.scalar.lags, self._runner))

    def _run(self, scalar: ScalarAR, windows: np.ndarray) -> np.ndarray:
        request = self.request
        shocks = None
        if request.num_samples > 1:
            draws = innovation_draws(request.seed, request.num_samples, self._n)
            shocks = PathErrors(scalar.normal_errors(self._rng), draws)
        starts = VarStarts(np.arange(len(windows)), windows, self._n)
        return run_var(scalar.as_var(), starts, shocks=shocks)[:, -request.n :]
