"""Answering a request with the default model: points, quantiles, sample paths or explanations."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from darts_cnc._default import model
from darts_cnc._default.dynamics.interface import State
from darts_cnc._default.exogenous import Exogenous, ExogenousReader
from darts_cnc._default.explaining import Responses
from darts_cnc._default.forecast import Forecast
from darts_cnc._default.histories import Histories, Slots
from darts_cnc._default.launches import UncertainLevels
from darts_cnc._default.records import Fit, Prior
from darts_cnc._driver.stage import Explanation, Request
from darts_cnc._driver.traits import Traits
from darts_cnc._panel.covariates import ExogenousSource
from darts_cnc._wrapped.other_model import OtherForecast, OtherModel, Query, teams_of


@dataclass(frozen=True)
class Responder:
    """It holds what is the same for all series, so that a task carries only its own clusters."""

    request: Request
    prior: Prior
    reader: ExogenousReader
    traits: Traits
    length: int  # of a typical history in the whole panel
    other: OtherModel | None

    def from_histories(self, fit: Fit, histories: Histories, slots: Slots) -> np.ndarray:
        context = self.prior.context(histories.past.lengths.max())
        return self.from_state(fit, model.filter(fit, histories, slots, context), histories.source)

    def from_state(
        self, fit: Fit, state: State, source: ExogenousSource, levels: UncertainLevels | None = None
    ) -> np.ndarray:
        """Return (slots, steps, k) what is asked for. Launches have uncertain ``levels``."""
        request = self.request
        exogenous = self.ahead(source, state.origins)
        forecast = model.forecast(fit, state, exogenous, self._other(fit, state, source))
        if request.explanation is not None:
            return self._explained(forecast, request.explanation)
        at = partial(forecast.quantiles, point=self.prior.point, length=self.length)
        if request.parameters:
            wanted = np.array(request.levels or self.traits.quantiles)
            return levels.quantiles(at, wanted) if levels else at(wanted)
        if request.num_samples > 1:
            paths = at(forecast.path_probabilities(request.num_samples, request.seed))
            return levels.paths(paths, request.seed) if levels else paths
        return forecast.points(self.prior.point)

    def ahead(self, source: ExogenousSource, origins: np.ndarray) -> Exogenous:
        """Read the forecast's steps, as far as they are known at its origin."""
        shift = self.traits.shift
        reaches = {kind: self.traits.reach(kind, self.request.n) for kind in self.reader.inputs}
        last_seen = {kind: reach[1] - shift for kind, reach in reaches.items() if reach}
        return self.reader.read(source, origins + shift, self.request.n, last_seen)

    def _explained(self, forecast: Forecast, asked: Explanation) -> np.ndarray:
        covariates = self.reader.covariates()
        explainer = Responses(
            replace(forecast, other=None), self.prior.settings.seasons, covariates
        )
        if asked.table == "effects":
            return explainer.effects().reshape(len(forecast.rows), 1, asked.depth)
        if asked.table == "curve":
            curve = explainer.curve(covariates[asked.covariate], asked.depth // 3)
            return curve.reshape(len(forecast.rows), 1, asked.depth)
        parts = explainer.components(self.prior.point)
        if self.other is None:
            return parts
        points = forecast.points(self.prior.point)
        return np.concatenate([points, parts[..., 1:], points - parts[..., :1]], 2)

    def _other(self, fit: Fit, state: State, source: ExogenousSource) -> OtherForecast | None:
        """Run the other model of a blend, for the teams in which it has a share."""
        if state.context is None or self.other is None or fit.shares is None:
            return None
        if self.request.explanation and self.request.explanation.table != "components":
            return None
        teams = teams_of(fit.dynamics.var.sizes[state.clusters], self.other.constants.most_together)
        sharing = state.present & fit.shares.values[fit.dynamics.var.rows_of(state.clusters)].any(1)
        teams[~(state.present & np.isin(teams, teams[sharing]))] = -1
        query = Query(state.context, state.origins, teams, source)
        return self.other.forecast(query, self.request.n, self.request.options)
