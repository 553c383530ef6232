"""The method written by hand with stock Darts: the peer of the batched engine."""

import numpy as np
from darts import concatenate
from darts.models import LinearRegressionModel

from benchmarks.panels import Protocol
from darts_cnc._numerics.graph import metis_labels
from darts_cnc._runtime.runner import Runner


class DartsLoop:
    """It clusters with this package's own code, so that only the fits and forecasts differ."""

    def __init__(self, lags):
        self.lags = lags

    def fit(self, series: list, labels: np.ndarray | None = None) -> "DartsLoop":
        if labels is None:
            coefs = np.array([self._fitted(one).model.coef_ for one in series])
            labels = metis_labels(coefs, max(1, len(series) // 10), 0, Runner(-1))
        self.members = [np.flatnonzero(labels == k) for k in range(labels.max() + 1)]
        self.models = [self._fitted(wide) for wide in self._wide(series)]
        return self

    def predict(self, n: int) -> np.ndarray:
        return self._in_order([model.predict(n).values() for model in self.models])

    def backtest(self, series: list, protocol: Protocol) -> np.ndarray:
        """(series, steps), by Darts' optimised historical forecasts."""
        made = (protocol.backtest(*pair) for pair in zip(self.models, self._wide(series)))
        return self._in_order([np.concatenate([w.values() for w in one]) for one in made])

    def _fitted(self, series):
        return LinearRegressionModel(self.lags, use_static_covariates=False).fit(series)

    def _wide(self, series: list):
        return (concatenate([series[k] for k in rows], axis=1) for rows in self.members)

    def _in_order(self, blocks: list) -> np.ndarray:
        return np.hstack(blocks).T[np.argsort(np.concatenate(self.members))]
