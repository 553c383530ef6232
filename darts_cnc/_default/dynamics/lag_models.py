"""The three autoregressions of a sample, and the regression that reads them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from darts_cnc._default.dynamics.autoregression import (
    ClusterLags,
    OwnFit,
    OwnRegression,
    Standardised,
    chunk_fits,
    last_errors,
    stable,
    stable_scalar,
)
from darts_cnc._default.dynamics.filter import FilterConstants, Filtered
from darts_cnc._default.dynamics.inputs import UsualRange
from darts_cnc._default.dynamics.regression import DirectRegression
from darts_cnc._default.effects.adjustment import Adjusted, Decomposition
from darts_cnc._default.screening.jumps import Belief, Jumps
from darts_cnc._numerics.arrays import known_medians
from darts_cnc._numerics.records import Floats
from darts_cnc._numerics.regression import LagBatch
from darts_cnc._numerics.scalar import ScalarAR
from darts_cnc._numerics.var import Var

_DEPARTURE_LAGS = 24  # The departures read no more than the nearest so many, a limit on work.
_LED_STEPS = 512  # over which the partners' share is measured, a limit on work
_LED_LIMIT = 2.0  # median errors. Larger ones are cut there, as outliers would hide the share.
# A departure of 1 moves the fast mean by (1 - decay) / (1 - Σ coefficients) in the end. Under this
# limit on that sum, it moves it by no more than 2.
_MOST_PERSISTENCE = (1 + FilterConstants().fast_decay) / 2


def departure_lags(lags: np.ndarray) -> np.ndarray:
    return lags[-_DEPARTURE_LAGS:]


class PanelLags(NamedTuple):
    """The panel's coefficients (H, p) of each autoregression. A cluster's are drawn to them."""

    own: Annotated[Floats, "1 Lags"]
    departures: Annotated[Floats, "1 near"]
    # Of the own lags in the cluster's model, for each step of an output chunk.
    chunk: Annotated[Floats, "Chunk Lags"]


@dataclass(frozen=True)
class LagModels:
    """The fits to the known steps of a sample.

    Without a ``prior``, the sample stands for the panel. Such a fit only teaches, so its cross
    terms take just one robust pass. An envelope stands in for its stability.
    """

    data: Decomposition
    jump_limits: np.ndarray  # (n,)
    belief: Belief
    jumps: Jumps
    past: Adjusted  # without the values that were in doubt
    filtered: Filtered
    prior: PanelLags | None

    @property
    def panel(self) -> PanelLags:
        return PanelLags(self._own.panel, self._departures.panel, self.cluster.own.panel)

    @cached_property
    def series(self) -> Standardised:
        """Return x for the configured output chunk. The filter fills its gaps."""
        values = self.past.values
        batch = self.data.batch
        lagged = batch.lagged(self._missing, np.where(self._missing, self._expected, values))
        series = Standardised.of(lagged, batch.known, centred=True)
        if self._missing.any():  # Before its first value, a series has no fast mean.
            series.lagged.values[np.logical_and.accumulate(self._missing, 1)] = 0
        return series

    @cached_property
    def filled(self) -> np.ndarray:
        return self.series.lagged.values * self.series.scale[:, None] + self.series.mean[:, None]

    @cached_property
    def cluster(self) -> ClusterLags:
        if self.data.batch.ahead[-1] == 0:
            return ClusterLags(self.series, self._own, rough=self.prior is None)
        own = self._fit(self.series.lagged, self.prior and self.prior.chunk)
        return ClusterLags(self.series, own, rough=self.prior is None)

    @cached_property
    def surprises(self) -> np.ndarray:
        """Return each series' mean distance (n,) from its fast mean."""
        known = np.s_[:, : self.data.batch.known]
        counts = np.maximum((~self._missing[known]).sum(1) - 1, 1)
        return np.abs(self.filtered.departures[known]).sum(1) / counts

    def stable_var(self, cross_penalty: float) -> Var:
        var = self.cluster.fit(cross_penalty)
        if var.ahead[-1] == 0 and var.n_edges.max() == 1:  # That is each series' own model.
            return replace(var, coefs=self._own_model.coefs[:, None])
        return stable(var)

    def regression(self, var: Var, periods: np.ndarray, knots: np.ndarray) -> DirectRegression:
        """Return the dynamics around these vector autoregressions, with all weights at zero."""
        n = len(var.mean)
        return DirectRegression(
            var=var,
            innovations=np.zeros((n, len(var.ahead), 0), np.float16),
            own=self._own_model,
            departures=self._departures_model,
            jump_limits=self.jump_limits,
            belief=self.belief,
            usual=self._usual,
            robust=self.data.robust,
            led=self._led(var),
            periods=periods,
            knots=knots,
            weights=np.zeros((len(var.sizes), len(knots), 0)),
        )

    def one_step(self) -> np.ndarray:
        """Return fits (n, T) of x by the lags of its departures. Their errors average zero."""
        series = self._departure_series
        fits = chunk_fits(self._departures_model.as_var(), series.lagged, 0, self.filled.shape[1])
        return self._expected + fits[:, 0] * series.scale[:, None]

    @cached_property
    def _expected(self) -> np.ndarray:
        return self.filtered.fast_means + self.filtered.shapes

    @cached_property
    def _usual(self) -> UsualRange:
        batch = self.data.batch
        means = np.where(self._missing, np.nan, self.filtered.fast_means)[:, : batch.known]
        return UsualRange.of(means, batch.lengths - batch.held_out, self.surprises)

    @cached_property
    def _missing(self) -> np.ndarray:
        return np.isnan(self.past.values)

    @cached_property
    def _one_step_batch(self) -> LagBatch:
        if self.data.batch.ahead[-1] == 0:
            return self.series.lagged
        batch = replace(self.data.batch, ahead=np.arange(1))
        return batch.lagged(self._missing, self.series.lagged.values)

    @cached_property
    def _departure_series(self) -> Standardised:
        lagged = self._one_step_batch
        lagged = replace(lagged, lags=departure_lags(lagged.lags), values=self.filtered.departures)
        return Standardised.of(lagged, self.data.batch.known, centred=False)

    @cached_property
    def _own(self) -> OwnFit:
        return self._fit(self._one_step_batch, self.prior and self.prior.own)

    @cached_property
    def _departures(self) -> OwnFit:
        prior = self.prior and self.prior.departures
        return self._fit(self._departure_series.lagged, prior, centred=False)

    @cached_property
    def _own_model(self) -> ScalarAR:
        model = self.series.scalar_model(self._own)
        return stable_scalar(model, exact=self.prior is not None)

    @cached_property
    def _departures_model(self) -> ScalarAR:
        model = self._departure_series.scalar_model(self._departures)
        return stable_scalar(model, self.prior is not None, _MOST_PERSISTENCE)

    def _fit(self, lagged: LagBatch, prior: np.ndarray | None, centred: bool = True) -> OwnFit:
        regression = OwnRegression(self._known(lagged), centred, self.data.robust)
        return regression.fit(prior)

    def _known(self, lagged: LagBatch) -> LagBatch:
        held_out = self.data.batch.held_out
        return lagged.without_last(held_out) if held_out else lagged

    def _led(self, var: Var) -> np.ndarray:
        """Return the share (n,) of the own lags' squared error that the partners take away."""
        if var.n_edges.max() == 1:
            return np.zeros(len(var.mean))
        lagged = self._known(self.series.lagged)
        alone = last_errors(self.cluster.fit(np.inf), lagged, _LED_STEPS)
        limits = (
            _LED_LIMIT * np.nan_to_num(known_medians(np.where(alone > 0, alone, np.nan)))[:, None]
        )
        alone = np.minimum(alone, limits).sum(1)
        ratios = np.minimum(last_errors(var, lagged, _LED_STEPS), limits).sum(1) / (alone + 1e-300)
        return np.where((var.n_edges > 1) & (alone > 0), 1 - np.minimum(ratios, 1) ** 2, 0)
