"""What a model of a whole panel holds, and all that a backtest asks of it."""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np
from darts import TimeSeries

from darts_cnc import _darts
from darts_cnc._driver.stage import FittedPanel
from darts_cnc._driver.traits import Traits
from darts_cnc._driver.updating import Refits
from darts_cnc._panel.covariates import KINDS, GivenCovariates
from darts_cnc._runtime.call import RandomState, seed_of


class ModelState(_darts.Cleanable):
    _fitted: FittedPanel | None = None
    _n_jobs = -1
    _draws = 0  # forecasts made without a seed of their own
    _refits: Refits | None = None  # those of the backtest for which this copy refits

    @property
    @abstractmethod
    def _traits(self) -> Traits: ...

    def _for_refit(self, rows: np.ndarray, n_series: int, refits: Refits) -> Self:
        """Return a copy to fit on these of a backtest's series.

        It leaves the warning to the backtest.
        """
        model = copy.copy(self)
        model._refits = refits
        return model

    def _input_length(self, series: list[TimeSeries]) -> int:
        """Return the steps that one sample would take as input, after a fit on these series."""
        return _darts.window_lengths(self)[0]

    def _remembered(self, covariates: GivenCovariates) -> GivenCovariates:
        kept = dict(zip(KINDS, (self.past_covariate_series, self.future_covariate_series)))
        return {kind: kept[kind] if given is None else given for kind, given in covariates.items()}

    def _next_seed(self, random_state: RandomState) -> int:
        if random_state is not None:
            return seed_of(random_state)
        self._draws += 1
        entropy = [seed_of(self.model_params["random_state"]), self._draws]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])
