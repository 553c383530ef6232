"""A grid search that a stage runs once, to use the winner for all its series or clusters."""

import warnings
from typing import Self

import numpy as np
from darts.utils.serialization import add_safe_globals
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor


class TunedOnce(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Scores a single-output regressor over a grid, by absolute error on the last fifth of rows."""

    def __init__(self, estimator: BaseEstimator, grid: dict[str, list]) -> None:
        self.estimator = estimator
        self.grid = grid

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        rows = np.arange(len(X))
        cut = max(len(X) * 4 // 5, 1)
        search = GridSearchCV(
            MultiOutputRegressor(self.estimator),
            {f"estimator__{name}": values for name, values in self.grid.items()},
            scoring="neg_mean_absolute_error",
            cv=[(rows[:cut], rows[cut:])],
        )
        with warnings.catch_warnings():  # Hundreds of candidates would each say so.
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.best_ = search.fit(X, y.reshape(len(X), -1)).best_estimator_
        self.chosen_ = clone(self.best_.estimator)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.best_.predict(X)


add_safe_globals([TunedOnce])
