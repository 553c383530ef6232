"""The last windows of a panel, forecast by a fit that has not seen them, and their scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from darts_cnc._driver.forecasting import Forecaster, check_count, check_request
from darts_cnc._driver.given import given_panel
from darts_cnc._driver.preparing import FitInput, TooShortError
from darts_cnc._driver.stage import FittedPanel, GivenPanel, Request
from darts_cnc._driver.traits import Traits
from darts_cnc._numerics.arrays import ranges
from darts_cnc._panel.covariates import Covariates, read_covariates
from darts_cnc._panel.panel import Panel
from darts_cnc._runtime.call import Call, Caveats

_INTERVAL = 0.1, 0.9
_SAMPLES = 200  # for the interval of a model that gives no quantiles


@dataclass(frozen=True)
class LastWindows:
    """Pairs of a series and an origin. A series has those windows that lie within its span."""

    fitted: FittedPanel
    given: GivenPanel
    panel: Panel
    rows: np.ndarray  # (pairs,) ascending
    origins: np.ndarray  # (pairs,)
    n: int
    call: Call

    @staticmethod
    def of(
        fit: Callable[[FitInput, Call], FittedPanel],
        traits: Traits,
        given: FitInput,
        shape: tuple[int, int],
        call: Call,
    ) -> "LastWindows":
        """Fit on all that precedes so many windows of so many steps, at the end of the panel."""
        windows, n = shape
        layout = given.layout
        panel = given.panel
        check_request(traits, Request(n))
        check_count("windows", windows)
        covariates = {
            kind: read_covariates(one, (layout, panel), kind, Caveats())
            for kind, one in given.covariates.items()
            if one is not None
        }
        lasts = layout.clock.after(layout.clock.last_stamp(panel.ends), panel.ends)
        firsts = lasts - traits.shift - windows * n
        # The warnings of that fit and its scores would be of a history that the user did not give.
        quiet = replace(call, caveats=Caveats())
        try:
            fitted = fit(_before(given, covariates, firsts), quiet)
        except TooShortError as error:
            raise TooShortError(
                f"Too little precedes {windows} windows of {n} steps. Ask for fewer. {error}"
            ) from None
        origins = firsts[:, None] + n * np.arange(windows)
        stops = origins + traits.shift + n
        rows, which = np.nonzero((panel.starts[:, None] < stops) & (stops <= panel.ends[:, None]))
        everyone = np.arange(len(panel))
        read = {k: covariates[k] for k in fitted.covariate_names}
        call.caveats.add(
            "No window of the backtest lies within", np.setdiff1d(everyone, rows), layout.describe
        )
        whole = given_panel(fitted, (layout, panel), dict(read), call.caveats, everyone)
        return LastWindows(fitted, whole, panel, rows, origins[rows, which], n, quiet)

    @property
    def actual(self) -> np.ndarray:
        return self.panel.stretches(self.rows, self.origins + self.fitted.traits.shift, self.n)

    def run(self, request: Request) -> np.ndarray:
        forecaster = Forecaster(self.fitted, self.given, request, self.call)
        return forecaster.run(self.rows, self.origins).astype(float)

    def scores(self, season: int, seed: int) -> pd.DataFrame:
        """Return a row for each series, with NaN where there is nothing to score."""
        actual = self.actual
        low, high = self._interval(seed)
        errors = self.run(Request(self.n, seed=seed))[..., 0] - actual
        covered = np.where(np.isnan(errors + low), np.nan, (low <= actual) & (actual <= high))
        seasons, scales = self._naive_scales(season)
        naive_errors = np.where(np.isnan(errors), np.nan, self._naive(seasons) - actual)
        mae = self._means(np.abs(errors))
        return pd.DataFrame(
            {
                "mae": mae,
                "mase": mae / scales,
                "bias": self._means(errors),
                "coverage": self._means(covered),
                "mase_naive": self._means(np.abs(naive_errors)) / scales,
            }
        )

    def _interval(self, seed: int) -> np.ndarray:
        """Return its ends (2, pairs, n), or NaN for a model of points."""
        if self.fitted.stage.any_quantiles:
            return np.moveaxis(self.run(Request(self.n, parameters=True, levels=_INTERVAL)), 2, 0)
        if self.fitted.traits.probabilistic:
            return np.quantile(self.run(Request(self.n, _SAMPLES, seed=seed)), _INTERVAL, axis=2)
        return np.full((2, len(self.rows), self.n), np.nan)

    def _naive_scales(self, season: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' season, and its mean absolute change over one before the windows.

        A series that has no two values a season apart has a season of one step. What the default
        model sets aside does not count.
        """
        n = len(self.panel)
        ends = self.fitted.identity.ends
        past = self.panel.cut(np.arange(n), self.panel.starts, ends)
        asked = Forecaster(self.fitted, self.given, Request(self.n), self.call)
        asked = asked.with_covariates(asked.covariates(self.rows, self.origins))
        past = self.fitted.stage.believed(asked, past)
        seasonal, plain = (_mean_changes(past, lag) for lag in (season, 1))
        scales = np.where(np.isnan(seasonal), plain, seasonal)
        return np.where(np.isnan(seasonal), 1, season), np.where(scales > 0, scales, np.nan)

    def _naive(self, seasons: np.ndarray) -> np.ndarray:
        """Repeat the last season before each origin. Its gaps are filled as the model's are."""
        own = seasons[self.rows, None]
        back = int(seasons.max())
        last = self.given.history.windows(self.rows, self.origins, back)
        ahead = self.fitted.traits.shift + np.arange(self.n)
        return np.take_along_axis(last, back - own + ahead % own, 1)

    def _means(self, values: np.ndarray) -> np.ndarray:
        return _means_by(self.rows.repeat(self.n), values.ravel(), len(self.panel))


def _before(given: FitInput, covariates: dict[str, Covariates], ends: np.ndarray) -> FitInput:
    """Cut each series before its tick. No fit reads past covariates beyond their series."""
    panel = given.panel
    cut = panel.cut(np.arange(len(panel)), panel.starts, ends)
    return replace(given, panel=cut, covariates=dict(covariates), by_id=given.order)


def _mean_changes(panel: Panel, lag: int) -> np.ndarray:
    counts = np.maximum(panel.lengths - lag, 0)
    earlier = ranges(panel.bounds[:-1], counts)
    rows = np.arange(len(panel)).repeat(counts)
    return _means_by(rows, np.abs(panel.values[earlier + lag] - panel.values[earlier]), len(panel))


def _means_by(rows: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    known = ~np.isnan(values)
    counts = np.bincount(rows[known], minlength=n)
    return np.bincount(rows[known], values[known], n) / np.where(counts > 0, counts, np.nan)
