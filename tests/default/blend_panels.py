"""A panel whose dynamics no linear model can learn, and models for it."""

from typing import ClassVar

import numpy as np
from darts.models import SKLearnModel
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor

from tests import made


def folded(n=12, length=260, linear=(), seed=0):
    """(n, length): a week, plus a noisy tent map, which has no autocorrelation.

    The ``linear`` rows have an autoregression in its place.
    """
    rng = np.random.default_rng(seed)
    x, noise = rng.uniform(-1, 1, (n, length)), rng.standard_normal((n, length))
    is_linear = np.isin(np.arange(n), linear)
    for t in range(1, length):
        tent = (0.95 - 1.9 * np.abs(x[:, t - 1]) + 0.03 * noise[:, t]).clip(-1, 1)
        x[:, t] = np.where(is_linear, -0.6 * x[:, t - 1] + 0.4 * noise[:, t], tent)
    week = np.sin(2 * np.pi * (np.arange(length) + np.arange(n)[:, None]) / 7)
    return 30 + 2 * x + 3 * week


def trees(lags=2, **arguments):
    return SKLearnModel(lags, model=HistGradientBoostingRegressor(max_iter=30), **arguments)


def one_step_errors(model, series, steps=40, **arguments):
    """(series,) the mean absolute errors of the last steps, by a model fitted before them."""
    start = series[0].time_index[-steps]
    found = model.historical_forecasts(series, start=start, retrain=False, **arguments)
    return np.array([made.error(one, actual) for one, actual in zip(found, series)])


class Spy(RegressorMixin, BaseEstimator):
    """It forecasts a constant plus noise, and notes the shape of each table that any copy gets."""

    calls: ClassVar[list] = []

    def __init__(self, constant=0.0, noise=0.0):
        self.constant, self.noise = constant, noise

    def fit(self, X, y):
        self.calls.append(("fit", X.shape))
        self.fitted_ = True
        return self

    def predict(self, X):
        self.calls.append(("predict", X.shape))
        return self.constant + self.noise * np.random.default_rng(0).standard_normal(len(X))
